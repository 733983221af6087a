//! Starting a machine's threads, and taking them down at the end of the run.

use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::Value;

use super::context::{MachineState, Runtime};
use super::event_loop::{self, EventSources};
use super::pause::PausedBy;
use crate::debug::control::{self, Answer};
use crate::debug::gdb::{self, Debuggee};
use crate::ending::Ending;
use crate::error::Error;
use crate::message::say;
use crate::seccomp::Needs;
use crate::threads::Threads;

/// What [`run`] can run.
pub trait Machine: Debuggee + Send + Sync + 'static {
    type State: MachineState;

    fn runtime(&self) -> &Runtime;
    fn state(&self) -> &Mutex<Self::State>;
    /// Serves a request of the control socket.
    fn answer(&self, request: Value) -> Answer;
}

/// The sockets for gdb and for control, bound but not yet served.
pub struct Servers {
    gdb: Option<gdb::Listener>,
    control: Option<control::Server>,
}

impl Servers {
    pub fn bind(gdb: Option<&gdb::Address>, control: Option<&Path>) -> Result<Self, Error> {
        let gdb = gdb.map(gdb::Listener::bind).transpose()?;
        Ok(Self { gdb, control: control.map(control::Server::bind).transpose()? })
    }

    /// What seccomp must allow for them.
    pub fn needs(&self) -> Needs {
        Needs::of_servers(self.gdb.as_ref(), self.control.as_ref())
    }

    fn start<M: Machine>(self, machine: &Arc<M>, threads: &Threads) -> Result<(), Error> {
        if let Some(listener) = self.gdb {
            machine.state().lock().pause(PausedBy::Debugger);
            say!("waiting for gdb: target remote {listener}");
            threads.spawn("gdb", machine, move |machine| gdb::serve(&listener, machine))?;
        }
        if let Some(server) = self.control {
            let (served, finish) = (Arc::clone(machine), Arc::clone(&machine.runtime().finish));
            let answer = move |request| served.answer(request);
            threads.spawn("control", machine, |_| server.serve(finish, answer))?;
        }
        Ok(())
    }
}

/// Returns once the run has ended, and its threads have too or are stuck. With gdb, the machine is
/// paused before `start_cpus` is called.
pub fn run<M: Machine>(
    machine: &Arc<M>,
    servers: Servers,
    sources: EventSources,
    start_cpus: impl FnOnce(&Threads) -> Result<(), Error>,
) -> Result<Ending, Error> {
    let runtime = machine.runtime();
    let threads = Threads::new(&runtime.finish);
    let served = (servers.start(machine, &threads))
        .and_then(|()| start_cpus(&threads))
        .and_then(|()| event_loop::run(runtime, machine.state(), sources));
    if let Err(error) = served {
        runtime.finish.end(Err(error));
    }
    threads.join(|deadline| {
        if let Some(mut state) = machine.state().try_lock_until(deadline) {
            state.kick_all();
        }
        runtime.changed.notify_all();
    });
    runtime.finish.take().expect("the event loop runs until the end")
}

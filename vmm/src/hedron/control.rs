//! What the control socket and gdb's `monitor` can ask of a Hedron machine.

use base64ct::{Base64, Encoding};
use clap::Subcommand;
use hedrun_devices::KeyEvent;
use hypercall_engine::hedron::abi::USER_VECTORS;
use hypercall_engine::hedron::{CpuId, PdId, Vector};
use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::machine::Machine;
use super::state::State;
use super::{listing, report};
use crate::debug::control::Answer;
use crate::ending::Ending;
use crate::recording::Event;
use crate::runtime::{MachineState, PausedBy};
use crate::screen::{self, Format, keystroke};

#[derive(Clone, Subcommand, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Request {
    #[command(flatten)]
    Query(Query),
    #[command(flatten)]
    Action(Action),
}

#[derive(Clone, Copy, Subcommand, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Query {
    /// Show whether the machine runs, and for how long it has
    Status {},
    /// List the protection domains
    Pds {},
    /// List the execution contexts, and what each is doing
    Ecs {},
    /// List the object and port capabilities of all PDs, or of one
    #[command(alias = "caps")]
    Capabilities { pd: Option<u64> },
    /// List the memory mappings of all PDs, or of one
    #[command(alias = "maps")]
    Mappings { pd: Option<u64> },
    /// List the semaphores and their waiters
    #[command(alias = "sms")]
    Semaphores {},
    /// List each CPU's scheduling contexts in the order in which they would run
    Queues {},
    /// Show who waits for whom, with backtraces
    Report {},
    /// Print the capability graph for Graphviz
    Graph {},
    /// The answer is text, or a PNG file in Base64.
    #[command(skip)]
    Screenshot {
        #[serde(default)]
        format: Format,
    },
}

#[derive(Clone, Subcommand, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Action {
    /// Stop all CPUs and the machine's clock
    Pause {},
    /// Go on after a pause
    Resume {},
    /// Raise an interrupt vector, as a device would
    Interrupt {
        vector: u8,
        #[arg(long, default_value_t)]
        #[serde(default)]
        cpu: u16,
    },
    /// Type this text on the PS/2 keyboard, with special keys as a terminal sends them
    Type {
        #[arg(allow_hyphen_values = true)]
        text: String,
    },
    /// Wake the machine from suspend
    Wake {},
    /// End the run with this exit status
    Quit {
        #[arg(default_value_t)]
        #[serde(default)]
        status: u8,
    },
}

impl Request {
    pub fn from_json(request: &Value) -> Result<Self, String> {
        let as_query = Query::deserialize(request).map(Request::Query);
        let as_action = Action::deserialize(request).map(Request::Action);
        match (as_query, as_action) {
            (Ok(request), _) | (_, Ok(request)) => Ok(request),
            (Err(first), Err(second)) => {
                let mut errors = [first, second].map(|error| error.to_string()).into_iter();
                let specific = errors.find(|error| !error.starts_with("unknown variant"));
                Err(specific
                    .unwrap_or_else(|| format!("there is no command {}", request["command"])))
            }
        }
    }
}

pub fn answer(machine: &Machine, request: Request) -> Answer {
    match request {
        Request::Query(query) => look_up(&machine.state.lock(), query),
        Request::Action(action) => act(machine, action).map(|()| Value::Null),
    }
}

fn look_up(state: &State, query: Query) -> Answer {
    let kernel = &state.kernel;
    let pds = |wanted: Option<u64>| {
        let all = kernel.pds().map(|(pd, _)| pd);
        let found: Vec<PdId> = all.filter(|pd| wanted.is_none_or(|id| id == pd.0)).collect();
        match wanted {
            Some(id) if found.is_empty() => Err(format!("there is no PD {id}")),
            _ => Ok(found),
        }
    };
    Ok(match query {
        Query::Status {} => json!({
            "state": match (state.cpus.pause.is_active(), kernel.is_suspended()) {
                (true, _) => "paused",
                (false, true) => "suspended",
                (false, false) => "running",
            },
            "uptime_ns": state.cpus.pause.uptime().as_nanos() as u64,
            "cpus": state.cpus.ids().len(),
            "heap_bytes": kernel.heap_used(),
        }),
        Query::Pds {} => listing::pds(kernel),
        Query::Ecs {} => listing::ecs(&state.view()),
        Query::Capabilities { pd } => listing::capabilities(kernel, &pds(pd)?),
        Query::Mappings { pd } => listing::mappings(kernel, &pds(pd)?),
        Query::Semaphores {} => listing::semaphores(kernel),
        Query::Queues {} => listing::queues(kernel),
        Query::Report {} => report::overview(&state.view()).join("\n").into(),
        Query::Graph {} => listing::graph(kernel).into(),
        Query::Screenshot { format } => match (screen::encode(state.screen(), format)?, format) {
            (text, Format::Txt) => String::from_utf8_lossy(&text).into(),
            (png, Format::Png) => Base64::encode_string(&png).into(),
        },
    })
}

fn act(machine: &Machine, action: Action) -> Result<(), String> {
    let mut state = machine.state.lock();
    match action {
        Action::Pause {} => {
            state.pause(PausedBy::Control);
            machine.wait_until_stopped(&mut state);
        }
        Action::Resume {} => state.unpause(PausedBy::Control),
        Action::Quit { status } => machine.runtime.finish.end(Ok(Ending::Quit(status))),
        _ if state.timeline.is_some() => return affect_timeline(machine, &mut state, &action),
        _ => affect_guest(&mut state, &action)?,
    }
    if let Err(error) = state.apply_pending(&machine.runtime, None) {
        machine.runtime.finish.end(Err(error));
    }
    Ok(())
}

/// A deterministic run stops for it, and logs it.
fn affect_timeline(
    machine: &Machine,
    state: &mut MutexGuard<'_, State>,
    action: &Action,
) -> Result<(), String> {
    state.pause(PausedBy::Input);
    machine.wait_until_stopped(state);
    let result = match state.timeline().is_live() {
        true => affect_guest(state, action),
        false => {
            Err("the guest takes no new input while it repeats what it has done before".into())
        }
    };
    if result.is_ok()
        && let Err(error) = (state.apply_pending(&machine.runtime, None))
            .and_then(|()| state.timeline().add(Event::Control { request: json!(action) }))
    {
        machine.runtime.finish.end(Err(error));
    }
    state.unpause(PausedBy::Input);
    result
}

/// If it fails, it has changed nothing.
pub fn affect_guest(state: &mut State, action: &Action) -> Result<(), String> {
    match *action {
        Action::Interrupt { vector: USER_VECTORS.., .. } => {
            return Err(format!("the highest vector is {}", USER_VECTORS - 1));
        }
        Action::Interrupt { vector: number, cpu } => {
            let vector = Vector { cpu: CpuId(cpu), number };
            if !state.kernel.vectors().any(|(configured, _)| configured == vector) {
                return Err(format!("the guest has not configured {vector}"));
            }
            state.kernel.interrupt(vector);
        }
        Action::Type { ref text } => {
            if !state.pc_mut().0.keyboard_input(&keystrokes(text)?) {
                return Err("the guest has yet to read too many earlier keys".into());
            }
        }
        Action::Wake {} if state.kernel.is_suspended() => state.pc_mut().0.wake_now(),
        Action::Wake {} => return Err("the machine is not suspended".into()),
        Action::Pause {} | Action::Resume {} | Action::Quit { .. } => {}
    }
    Ok(())
}

fn keystrokes(text: &str) -> Result<Vec<KeyEvent>, String> {
    let (mut all, mut done) = (Vec::new(), 0);
    while done < text.len() {
        let (events, length) = keystroke(&text.as_bytes()[done..]);
        if events.is_empty() {
            let key = &text[done..text.ceil_char_boundary(done + length)];
            return Err(format!("a US keyboard has no key for {key:?}"));
        }
        all.extend(events);
        done += length;
    }
    Ok(all)
}

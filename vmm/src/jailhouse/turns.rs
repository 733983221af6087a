//! In a deterministic run, the CPUs' threads pass one turn among them.

use std::time::Duration;

use hypercall_engine::jailhouse::CpuId;
use parking_lot::MutexGuard;

use super::cpu_threads::ThreadState;
use super::machine::Machine;
use super::state::State;
use crate::console::Input;
use crate::error::Error;
use crate::runtime::{MachineState, Turns};

/// How often a machine with nothing to do looks for input.
const IDLE_PERIOD: Duration = Duration::from_millis(5);
const INPUT_PERIOD: Duration = Duration::from_millis(1);
/// The end of the run is signalled too, but not with the lock held.
const RECHECK_PERIOD: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub enum Wait {
    /// Only while others have the turn.
    ForTurn,
    /// For so long, or until a kick.
    Asleep(Option<Duration>),
}

/// Returns once this CPU has the turn, or the run has ended. Only the one that has it may sleep.
pub fn wait(
    machine: &Machine,
    state: &mut MutexGuard<'_, State>,
    cpu: CpuId,
    wait: Wait,
) -> Result<(), Error> {
    let own = state.cpus.ids().position(|id| id == cpu).expect("it is a CPU of this machine");
    if let Wait::Asleep(time) = wait {
        let until =
            time.map(|time| machine.tsc.read().saturating_add(machine.tsc.ticks(time).max(1)));
        turns(state).sleep(until);
    }
    let runtime = &machine.runtime;
    while !runtime.finish.is_reached() {
        if turns(state).current != own {
            runtime.changed.wait_for(state, RECHECK_PERIOD);
            continue;
        }
        let deadline = serve_devices(machine, state)?;
        if turns(state).is_over() {
            let State { cpus, turns: Some((turns, _)), .. } = &mut **state else { break };
            let kicked = cpus
                .ids()
                .enumerate()
                .filter(|(_, id)| matches!(cpus[*id].state, ThreadState::Awake));
            kicked.for_each(|(index, _)| turns.wake(index));
        }
        let is_paused = state.board.pause.is_active() || state.board.pause.only.is_some();
        match (turns(state).next(), turns(state).next_event(deadline)) {
            (Some(next), _) if next == own => break,
            (Some(_), _) => _ = runtime.changed.notify_all(),
            (None, Some(tick)) if !is_paused => {
                turns(state).clock.set(tick);
                MutexGuard::bump(state);
            }
            (None, _) => {
                runtime.changed.wait_for(state, IDLE_PERIOD);
                feed_console(machine, state)?;
            }
        }
    }
    Ok(())
}

pub fn turns(state: &mut State) -> &mut Turns {
    &mut state.turns.as_mut().expect("the run is deterministic").0
}

fn feed_console(machine: &Machine, state: &mut State) -> Result<(), Error> {
    let input: Option<&mut Input> =
        state.turns.as_mut().and_then(|(_, console)| console.input.as_mut());
    state.board.devices.pump(input);
    state.after_device_event(&machine.runtime)
}

/// Returns the tick of their next deadline.
fn serve_devices(machine: &Machine, state: &mut State) -> Result<Option<u64>, Error> {
    let now = state.board.pause.uptime();
    if state.board.devices.take_due(now) {
        state.advance_devices();
        state.after_device_event(&machine.runtime)?;
    }
    if let Some((_, console)) = state.turns.as_mut().filter(|(_, console)| now >= console.due) {
        console.due = now + INPUT_PERIOD;
        feed_console(machine, state)?;
    }
    Ok(state.board.devices.deadline().map(|uptime| machine.tsc.at(uptime)))
}

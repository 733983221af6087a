//! Seeing a request to the hypervisor through, whoever made it.

use std::time::Duration;

use hypercall_engine::jailhouse::config::{Console, MemoryFlags};
use hypercall_engine::jailhouse::{CellId, Change, CpuId, Refusal, Request};
use parking_lot::MutexGuard;

use super::machine::Machine;
use super::patching;
use super::state::State;
use super::turns::{self, Wait};
use crate::ending::Ending;
use crate::error::Error;

/// How often a communication region is looked at for a reply.
const POLL: Duration = Duration::from_micros(500);
/// What a round of the real hypervisor's polling takes. Rounds count only after the grace, since
/// a cell's thread may have to wait for a core.
const ROUND: Duration = Duration::from_nanos(50);
const GRACE: Duration = Duration::from_millis(200);
/// How long hedrun itself waits for a cell that has no timeout.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    Guest(CpuId),
    /// hedrun, in the place of Linux on the root cell's first CPU.
    Driver,
}

/// None if the run ends first, or the caller loses its CPU before its turn.
pub fn call(
    machine: &Machine,
    state: &mut MutexGuard<'_, State>,
    caller: Caller,
    request: Request,
) -> Result<Option<Result<(), Refusal>>, Error> {
    while state.hypervisor.is_busy() && !machine.runtime.finish.is_reached() {
        wait_a_moment(machine, state, caller)?;
    }
    let root = &state.hypervisor.cells()[0];
    let cpu = match caller {
        _ if machine.runtime.finish.is_reached() => None,
        Caller::Guest(cpu) => Some(cpu).filter(|cpu| state.hypervisor.may_run(*cpu)),
        Caller::Driver => root.cpus.first().copied(),
    };
    let Some(cpu) = cpu else { return Ok(None) };
    let target = match request {
        Request::Change(change, id) => Some((change, CellId(id as u32))),
        Request::Create(_) | Request::CreateAt(_) => None,
    };
    let loaded =
        target.and_then(|(_, id)| state.hypervisor.cell(id)).is_some_and(|c| c.is_loadable);
    state.hypervisor.begin(cpu, request);
    let Some(result) = await_result(machine, state, caller)? else { return Ok(None) };

    match (result, target) {
        (Err(_), _) | (_, Some((Change::SetLoadable, _))) => {}
        (_, None) => warn_about_newest_cell(state),
        (_, Some((change, id))) => {
            state.spaces.remove(id);
            let by_root = loaded && change == Change::Start && caller != Caller::Driver;
            if by_root && state.spaces.uses_kvm() {
                let config = &state.hypervisor.cell(id).expect("it has started").config;
                let code = config.regions_with(MemoryFlags::LOADABLE | MemoryFlags::EXECUTE);
                let code: Vec<_> =
                    code.copied().filter(|region| !region.has(MemoryFlags::COMM_REGION)).collect();
                patching::patch_regions(state, &code)?;
            }
        }
    }
    state.follow_configuration();
    state.apply_pending(&machine.runtime)?;
    machine.runtime.changed.notify_all();
    // A cell that has timed out must be gone before the caller goes on, and no CPU may still use the
    // old memory.
    machine.runtime.wait_while(state, State::has_stopping_cpus);
    MutexGuard::unlocked(state, || machine.runtime.flush_output())?;
    Ok(Some(result))
}

fn await_result(
    machine: &Machine,
    state: &mut MutexGuard<'_, State>,
    caller: Caller,
) -> Result<Option<Result<(), Refusal>>, Error> {
    let (mut waiting, mut counted) = (None, 0);
    loop {
        state.apply_pending(&machine.runtime)?;
        machine.runtime.wait_while(state, State::has_stopping_cpus);
        if machine.runtime.finish.is_reached() {
            return Ok(None);
        }
        // hedrun's own patience must run out even if the clock of a deterministic run stands still.
        let pause = &state.board.pause;
        let now = if caller == Caller::Driver { pause.real_uptime() } else { pause.uptime() };
        let awaited = state.hypervisor.awaited().map(|(cell, _)| cell.id);
        if waiting.map(|(cell, _)| cell) != awaited {
            (waiting, counted) = (awaited.map(|cell| (cell, now)), 0);
        }
        let waited = waiting.map_or(Duration::ZERO, |(_, since)| now.saturating_sub(since));
        let rounds = (waited.saturating_sub(GRACE).as_nanos() / ROUND.as_nanos()) as u64;
        // Known before the poll, so that a last reply is not missed.
        let cells = state.hypervisor.cells().iter().skip(1);
        let all_blocked = cells.flat_map(|cell| &cell.cpus).all(|cpu| state.is_blocked(*cpu));

        let State { hypervisor, board, .. } = &mut **state;
        let elapsed = rounds.saturating_sub(std::mem::replace(&mut counted, rounds));
        if let Some(result) = hypervisor.poll(elapsed, board) {
            return Ok(Some(result));
        }
        let Some((cell, _)) = hypervisor.awaited().filter(|(cell, _)| Some(cell.id) == awaited)
        else {
            continue;
        };
        match (cell.config.reply_timeout, caller) {
            (1.., _) if all_blocked => hypervisor.give_up_waiting(board),
            (0, Caller::Driver) if all_blocked || waited > LONGEST_WAIT => {
                let name = cell.to_string();
                hypervisor.give_up_waiting(board);
                state.warn(format_args!(
                    "{name} does not reply, so it has failed. Real Jailhouse would wait for \
                         ever: give the cell JAILHOUSE_CELL_PASSIVE_COMMREG or a .msg_reply_timeout"
                ));
            }
            (0, Caller::Guest(_)) if all_blocked && !board.pause.is_active() => {
                machine.runtime.finish.end(Ok(Ending::Stuck));
            }
            _ => wait_a_moment(machine, state, caller)?,
        }
    }
}

fn wait_a_moment(
    machine: &Machine,
    state: &mut MutexGuard<'_, State>,
    caller: Caller,
) -> Result<(), Error> {
    if let (Caller::Guest(cpu), Some(_)) = (caller, &state.turns) {
        return turns::wait(machine, state, cpu, Wait::Asleep(Some(POLL)));
    }
    machine.runtime.changed.wait_for(state, POLL);
    let is_held = |state: &State| state.board.pause.is_active() && state.hypervisor.is_busy();
    machine.runtime.wait_while(state, is_held);
    Ok(())
}

fn warn_about_newest_cell(state: &mut State) {
    let cell = state.hypervisor.cells().last().expect("there is always the root");
    let mut texts: Vec<_> =
        state.hypervisor.mistakes(cell).iter().map(ToString::to_string).collect();
    let present = state.board.devices.pc().platform().pci_functions;
    let mut real = cell
        .config
        .pci_devices
        .iter()
        .filter(|device| device.has_known_kind() && !device.is_ivshmem());
    if let Some(absent) = real.find(|device| present.iter().all(|at| at.0 != device.bdf().0)) {
        texts.push(format!("hedrun's machine has no PCI device {}", absent.bdf()));
    }
    if cell.config.console.kind == Console::UART_8250 && cell.config.console.flags & 1 != 0 {
        texts.push("its console is a UART in memory, and hedrun has UARTs on ports only".into());
    }
    let name = cell.to_string();
    texts.iter().for_each(|text| state.warn(format_args!("{name}: {text}")));
}

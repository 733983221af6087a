//! Seeing a request to the hypervisor through, whoever made it.

use std::time::Duration;

use hypercall_engine::jailhouse::config::{Console, MemoryFlags};
use hypercall_engine::jailhouse::{CellId, Change, CpuId, Refusal, Request};
use parking_lot::MutexGuard;

use super::Trapping;
use super::board::COM1;
use super::machine::Machine;
use super::state::State;
use crate::ending::Ending;
use crate::error::Error;

/// How often a communication region is looked at for a reply.
const POLL: Duration = Duration::from_micros(500);
/// What a round of the real hypervisor's polling takes. Rounds count only after the grace, since
/// a cell's thread may have to wait for a core.
const ROUND: Duration = Duration::from_nanos(50);
const GRACE: Duration = Duration::from_millis(200);
/// How long hedrun itself waits for a cell that has no timeout.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    Guest(CpuId),
    /// hedrun, in the place of Linux on the root cell's first CPU.
    Driver,
}

impl Machine {
    /// None if the run ends first, or the caller loses its CPU before its turn.
    pub fn manage(
        &self,
        state: &mut MutexGuard<'_, State>,
        caller: Caller,
        request: Request,
    ) -> Result<Option<Result<(), Refusal>>, Error> {
        self.runtime.wait_while(state, |state| state.hypervisor.is_busy());
        let root = &state.hypervisor.cells()[0];
        let cpu = match caller {
            _ if self.runtime.finish.is_reached() => None,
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
        let Some(result) = self.await_result(state, caller)? else { return Ok(None) };

        match (result, target) {
            (Err(_), _) | (_, Some((Change::SetLoadable, _))) => {}
            (_, None) => state.warn_about_newest_cell(),
            (_, Some((change, id))) => {
                state.spaces.remove(&id);
                let by_root = loaded && change == Change::Start && caller != Caller::Driver;
                if by_root && self.trapping == Trapping::Patch {
                    let config = &state.hypervisor.cell(id).expect("it has started").config;
                    let code = config.regions_with(MemoryFlags::LOADABLE | MemoryFlags::EXECUTE);
                    let code: Vec<_> = code
                        .copied()
                        .filter(|region| !region.has(MemoryFlags::COMM_REGION))
                        .collect();
                    state.patch_regions(&code)?;
                }
            }
        }
        state.follow_configuration()?;
        state.apply_pending(&self.runtime)?;
        self.runtime.changed.notify_all();
        // A cell that has timed out must be gone before the caller goes on.
        self.runtime.wait_while(state, State::has_stragglers);
        MutexGuard::unlocked(state, || self.runtime.flush_output())?;
        Ok(Some(result))
    }

    fn await_result(
        &self,
        state: &mut MutexGuard<'_, State>,
        caller: Caller,
    ) -> Result<Option<Result<(), Refusal>>, Error> {
        let (mut waiting, mut counted) = (None, 0);
        loop {
            state.apply_pending(&self.runtime)?;
            self.runtime.wait_while(state, State::has_stragglers);
            if self.runtime.finish.is_reached() {
                return Ok(None);
            }
            let now = state.board.pause.uptime();
            let awaited = state.hypervisor.awaited().map(|(cell, _)| cell.id);
            if waiting.map(|(cell, _)| cell) != awaited {
                (waiting, counted) = (awaited.map(|cell| (cell, now)), 0);
            }
            let waited = waiting.map_or(Duration::ZERO, |(_, since)| now.saturating_sub(since));
            let rounds = (waited.saturating_sub(GRACE).as_nanos() / ROUND.as_nanos()) as u64;
            // Known before the poll, so that a last reply is not missed.
            let cells = state.hypervisor.cells().iter().skip(1);
            let all_rest = cells.flat_map(|cell| &cell.cpus).all(|cpu| state.is_at_rest(*cpu));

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
                (1.., _) if all_rest => hypervisor.give_up_waiting(board),
                (0, Caller::Driver) if all_rest || waited > PATIENCE => {
                    let name = cell.to_string();
                    hypervisor.give_up_waiting(board);
                    state.warn(format_args!(
                        "{name} does not reply, so it has failed. Real Jailhouse would wait for \
                         ever: give the cell JAILHOUSE_CELL_PASSIVE_COMMREG or a .msg_reply_timeout"
                    ));
                }
                (0, Caller::Guest(_)) if all_rest && !board.pause.is_active() => {
                    self.runtime.finish.end(Ok(Ending::Stuck));
                }
                _ => {
                    self.runtime.changed.wait_for(state, POLL);
                    self.runtime.wait_while(state, |state| state.board.pause.is_active());
                }
            }
        }
    }
}

impl State {
    /// Brings the root's memory and the UARTs in line with the cells that exist.
    pub fn follow_configuration(&mut self) -> Result<(), Error> {
        let consoles = self.hypervisor.cells().iter().map(|cell| cell.config.console);
        let on_ports =
            consoles.filter(|console| console.kind == Console::UART_8250 && console.flags & 1 == 0);
        self.board.uarts = on_ports
            .map(|uart| uart.address)
            .filter(|base| (0x100..0xfff9).contains(base) && *base != COM1)
            .collect();
        match self.spaces.get_mut(&CellId::ROOT) {
            Some(space) => space.update(&self.hypervisor.cells()[0], &self.board.memory),
            None => Ok(()),
        }
    }

    fn warn_about_newest_cell(&mut self) {
        let cell = self.hypervisor.cells().last().expect("there is always the root");
        let mut texts: Vec<_> =
            self.hypervisor.mistakes(cell).iter().map(ToString::to_string).collect();
        let present = self.board.devices.pc().platform().pci_functions;
        let mut real = cell.config.pci_devices.iter().filter(|device| !device.is_ivshmem());
        if let Some(absent) = real.find(|device| present.iter().all(|at| at.0 != device.bdf().0)) {
            texts.push(format!("hedrun's machine has no PCI device {}", absent.bdf()));
        }
        if cell.config.console.kind == Console::UART_8250 && cell.config.console.flags & 1 != 0 {
            texts
                .push("its console is a UART in memory, and hedrun has UARTs on ports only".into());
        }
        let name = cell.to_string();
        texts.iter().for_each(|text| self.warn(format_args!("{name}: {text}")));
    }
}

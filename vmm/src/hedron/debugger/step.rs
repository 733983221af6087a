//! Running one instruction under the trap flag, without the guest's noticing.

use hypercall_engine::hedron::abi::{PAGE_SIZE, Registers};
use hypercall_engine::hedron::{Event, Run, Stop};
use iced_x86::Mnemonic;

use super::{Debugger, Step, Target};
use crate::debug::gdb::{Cause, Signal, Watchpoint};
use crate::debug::{Memory, instruction};
use crate::error::Error;
use crate::hedron::address_space::AddressSpace;
use crate::hedron::trap::Trap;
use hedrun_x86::Addressing;

const TRAP_FLAG: u64 = Registers::TRAP_FLAG;

/// How an EC enters user mode.
pub enum Entry {
    Free,
    Single(SingleStep),
    /// Not at all: the machine has stopped.
    Stopped,
}

pub struct SingleStep {
    /// None if the instruction will fault.
    mnemonic: Option<Mnemonic>,
    /// The watchpoint that it touches.
    pub watched: Option<Cause>,
}

impl SingleStep {
    /// A hypercall leaves user mode anyway.
    pub fn registers(&self, run: &Run) -> Registers {
        let flag = if self.mnemonic == Some(Mnemonic::Syscall) { 0 } else { TRAP_FLAG };
        Registers { rflags: run.registers.rflags | flag, ..run.registers }
    }
}

impl Debugger {
    /// `hit_guard` says that this EC's last run ended at a guard.
    pub fn plan_entry(
        &mut self,
        mut target: Target<'_>,
        run: &Run,
        hit_guard: bool,
    ) -> Result<Entry, Error> {
        // The engine may have chosen this EC after the one that has stopped the machine.
        if self.has_stop() {
            return Ok(Entry::Stopped);
        }
        let rip = run.registers.rip;
        let step = self.step.filter(|step| step.ec == run.ec);
        let breakpoint = self.breakpoint(run.pd, rip);
        let cause = match step {
            Some(step) if step.rip != Some(rip) => Some(Cause::Signal(Signal::SIGTRAP)),
            _ => breakpoint
                .filter(|_| {
                    self.may_stop(run.ec)
                        && self.is_meant_for(target.address_space(run.pd), target.symbols, rip)
                })
                .map(Cause::Breakpoint),
        };
        if let Some(cause) = cause {
            self.stop(target.cpus, run.ec, cause);
            return Ok(Entry::Stopped);
        }
        let must_step = step.is_some() || breakpoint.is_some() || hit_guard;
        if !must_step && self.let_run_freely(&mut target, run.pd, rip / PAGE_SIZE)? {
            return Ok(Entry::Free);
        }
        Ok(Entry::Single(self.look_at_step(target.address_space(run.pd), run)))
    }

    pub fn look_at_step(&self, space: AddressSpace<'_>, run: &Run) -> SingleStep {
        let decoded = instruction::decode(&space, run.registers.rip);
        let watchpoints = self.watchpoints(run.pd);
        SingleStep {
            mnemonic: decoded.map(|decoded| decoded.mnemonic()),
            watched: decoded.and_then(|decoded| {
                Watchpoint::first_hit(watchpoints, &run.registers.touches(&decoded))
            }),
        }
    }

    /// Takes the debugger's doing out of a trap.
    pub fn hide_from_guest(
        &mut self,
        target: Target<'_>,
        run: &Run,
        step: Option<&SingleStep>,
        trap: &mut Trap,
    ) {
        let vector = match trap.stop {
            Stop::Exception(Event::Exception { vector, .. }) => Some(vector),
            _ => None,
        };
        let Some(step) = step else {
            // Under the guards, the only `int3` that can run at a breakpoint is ours.
            let before = trap.registers.rip.wrapping_sub(1);
            let is_ours = self.breakpoint(run.pd, before).is_some();
            if vector == Some(Event::BREAKPOINT) && is_ours {
                (trap.registers.rip, trap.stop) = (before, Stop::Interrupted);
            }
            return;
        };
        let is_over = vector == Some(Event::DEBUG) || trap.stop == Stop::Hypercall;
        if run.registers.rflags & TRAP_FLAG == 0 {
            hide_trap_flag(target.address_space(run.pd), step.mnemonic.filter(|_| is_over), trap);
        }
        if is_over {
            self.finish_step(target, run, step);
        }
    }

    /// For an instruction that has been carried out.
    pub fn finish_step(&mut self, target: Target<'_>, run: &Run, step: &SingleStep) {
        let own_step = self.step.as_mut().filter(|step| step.ec == run.ec);
        let was_stepping = own_step.map(|step| *step = Step { ec: run.ec, rip: None }).is_some();
        match step.watched {
            Some(cause) if self.may_stop(run.ec) => self.stop(target.cpus, run.ec, cause),
            // gdb has lifted a breakpoint for this step, and must put it back before others run.
            _ if was_stepping && self.alone.is_some() => {
                self.stop(target.cpus, run.ec, Cause::Signal(Signal::SIGTRAP));
            }
            _ => {}
        }
    }
}

/// `done` is the instruction, if it was carried out.
fn hide_trap_flag(space: AddressSpace<'_>, done: Option<Mnemonic>, trap: &mut Trap) {
    use Mnemonic::{Int1, Iret, Iretd, Iretq, Popf, Popfq, Pushf, Pushfq, Syscall};
    if !matches!(done, Some(Popf | Popfq | Iret | Iretd | Iretq)) {
        trap.registers.rflags &= !TRAP_FLAG;
    }
    if matches!(done, Some(Pushf | Pushfq)) {
        let second_byte = trap.registers.rsp.wrapping_add(1);
        let mut flags = [0];
        if space.read(second_byte, &mut flags) == 1 {
            space.write(second_byte, &[flags[0] & !(TRAP_FLAG >> 8) as u8]);
        }
    }
    if done.is_some_and(|mnemonic| !matches!(mnemonic, Int1 | Syscall)) {
        trap.stop = Stop::Interrupted;
    }
}

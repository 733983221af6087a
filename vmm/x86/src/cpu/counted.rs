//! The dispatcher's loop on an [`InstructionClock`]. It stops at the first instruction that would start
//! beyond the budget.

use hypercall_engine::x86::vmx::{Reason, VmExit};
use iced_x86::{Instruction, Mnemonic};

use super::dispatch::{Dispatcher, Next};
use crate::clock::{DEVICE_ACCESS_TICKS, InstructionClock, SLOW_INSTRUCTION_TICKS};
use crate::interpreter::Stop;

impl Dispatcher<'_, '_> {
    /// A budget of 1 ignores a breakpoint.
    pub fn run_counted(&mut self, clock: &InstructionClock) -> Result<(), Stop> {
        let (start, budget) = (clock.now(), self.budget);
        let time = |this: &Self| start + (budget - this.budget) as u64;
        let (mut next, mut result) = (Next::Again, Ok(()));
        self.is_near_end = budget == 1;
        self.code.expire_unclaimed_pages(self.interpreter.tlb);
        while result.is_ok() {
            next = match next {
                Next::Code(offset) => {
                    let before = self.budget;
                    let next = self.execute(offset);
                    if self.budget < before {
                        clock.set_last_start(time(self) - 1);
                    }
                    next
                }
                _ if self.budget <= 0 => break,
                Next::Again if self.is_near_end || self.needs_interpreter() => {
                    Next::Interpret(None)
                }
                Next::Again => self.start(),
                Next::Interpret(instruction)
                    if self.budget == budget || !self.is_at_breakpoint() =>
                {
                    clock.set(time(self));
                    clock.set_last_start(clock.now());
                    result = self.interpret_counted(instruction);
                    if self.interpreter.bus.wants_pause()
                        || self.interpreter.bus.ram.ram().has_watch_hit()
                    {
                        break;
                    }
                    Next::Again
                }
                Next::Interpret(_) | Next::Breakpoint => {
                    result = Err(Stop::Exit(VmExit::new(Reason::MonitorTrap, 0)));
                    break;
                }
            };
        }
        clock.set(time(self));
        self.code.clock += (budget - self.budget) as u64;
        result
    }

    fn interpret_counted(&mut self, instruction: Option<Instruction>) -> Result<(), Stop> {
        let result = self.interpret(instruction);
        self.budget -= match self.interpreter.take_last_step() {
            None => 0,
            Some(_) if self.interpreter.bus.wants_pause() => DEVICE_ACCESS_TICKS,
            Some(Mnemonic::Rdtsc | Mnemonic::Rdtscp | Mnemonic::Pause) => SLOW_INSTRUCTION_TICKS,
            Some(_) => 1,
        };
        result
    }
}

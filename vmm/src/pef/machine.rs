//! The run loop. The machine has one hardware thread, and runs on one of the host's.

use std::time::Instant;

use hedrun_ppc64::Stop;
use hypercall_engine::pef::abi::{msr, vector};
use hypercall_engine::pef::{Access, Fault, Mode, NormalMemory, Registers, Ultravisor};

use super::dump::{self, MemoryDump, RegisterDump};
use super::hypervisor::BuiltIn;
use super::load::{GUEST_DW0, GUEST_MEMORY, Placement, Program};
use super::platform::{Console, Halt, Platform};
use super::report::{self, Interrupt, Programs};
use super::trace::Trace;
use super::{Hypervisor, Options};
use crate::console::{Input, Output};
use crate::ending::Ending;
use crate::error::Error;
use crate::message::say;
use crate::seccomp::{Needs, confine};
use crate::threads;

/// How many instructions run between two looks at the clock.
const SLICE: u64 = 100_000;
const BRANCH_TO_ITSELF: u32 = 0x4800_0000;

struct Machine {
    registers: Registers,
    normal: NormalMemory,
    ultravisor: Ultravisor,
    console: Console,
    trace: Trace,
    register_dump: Option<RegisterDump>,
    has_own_hypervisor: bool,
    last_interrupt: Option<Interrupt>,
}

pub fn run(options: Options) -> Result<Ending, Error> {
    let started = Instant::now();
    let (mut normal, placement) = options.guest.load()?;
    let (registers, mut built_in, hypervisor) = match options.hypervisor {
        Hypervisor::BuiltIn(misbehaviours) => {
            let registers = Registers::new(vector::SYSTEM_RESET, msr::KERNEL | msr::HV);
            (registers, Some(BuiltIn::new(placement, misbehaviours)), None)
        }
        Hypervisor::Own(program) => {
            let registers = load_hypervisor(&program, &placement, &mut normal);
            (registers, None, Some(program.image))
        }
    };
    let memory_dump = options.dump_memory.map(MemoryDump::create).transpose()?;
    let programs = Programs::new(options.guest.kernel.image, hypervisor);
    let mut machine = Machine {
        registers,
        normal,
        ultravisor: Ultravisor::new(options.ultravisor),
        console: Console {
            input: options.console_input.map(Input::new),
            output: Output::new(options.console_output, options.until),
        },
        trace: Trace::new(programs, started),
        register_dump: options.dump_registers.map(RegisterDump::create).transpose()?,
        has_own_hypervisor: built_in.is_none(),
        last_interrupt: None,
    };

    if options.seccomp {
        confine(Needs::default())?;
    }

    let Options { termination, timeout, finish, .. } = options;
    let due_ending = move || match termination.signal() {
        0 => timeout.is_some_and(|limit| started.elapsed() > limit).then_some(Ending::Timeout),
        signal => Some(Ending::Signal(signal)),
    };
    let run_to_halt = move || loop {
        if let Err(halt) = machine.advance(built_in.as_mut()) {
            break (machine, halt);
        }
        if let Some(outcome) = finish.take().or_else(|| due_ending().map(Ok)) {
            break (machine, outcome.map_or_else(Halt::Failed, Halt::Ended));
        }
    };
    let (mut machine, halt) = match threads::wait_unless_stuck("cpu0", run_to_halt, due_ending)? {
        Ok(halted) => halted,
        Err(ending) => return Ok(ending),
    };
    let ending = machine.conclude(halt);
    options.peek.iter().for_each(|gpa| dump::peek(&machine.normal, *gpa));
    memory_dump.map(|dump| dump.write(&machine.normal)).transpose()?;
    machine.register_dump.map(RegisterDump::close).transpose()?;
    ending
}

fn load_hypervisor(program: &Program, guest: &Placement, normal: &mut NormalMemory) -> Registers {
    normal.write(program.base, &program.bytes).expect("parsing checked that it fits");
    let mut registers = Registers::new(program.entry, msr::KERNEL | msr::HV);
    let facts = [GUEST_MEMORY, guest.memory, guest.entry, guest.fdt, guest.kernel.start, GUEST_DW0];
    registers.gpr[3..][..facts.len()].copy_from_slice(&facts);
    registers
}

impl Machine {
    fn platform(&mut self) -> Platform<'_> {
        let Self { normal, registers, trace, console, ultravisor, .. } = self;
        Platform::new(normal, registers, trace, console, ultravisor)
    }

    fn advance(&mut self, built_in: Option<&mut BuiltIn>) -> Result<(), Halt> {
        let was_hypervisor = self.registers.msr & msr::HV != 0;
        let mut made_return = false;
        match built_in.filter(|_| was_hypervisor) {
            Some(hypervisor) => {
                hypervisor.run(&mut self.platform())?;
                made_return = true;
            }
            None if self.take_timer_interrupt() => {}
            None => {
                let stop = self.run_slice();
                let (pc, outcome) = (self.registers.pc, self.serve(stop));
                self.trace.take(self.ultravisor.records());
                outcome?;
                made_return = stop == Stop::SystemCall { level: 2 } && self.registers.pc != pc;
            }
        }
        // The ultravisor may answer UV_RETURN with its next hypercall.
        let is_hypervisor = self.registers.msr & msr::HV != 0;
        if is_hypervisor && (made_return || !was_hypervisor) {
            let dump = self.register_dump.as_mut();
            dump.map(|dump| dump.write(&self.registers)).transpose().map_err(Halt::Failed)?;
        } else if was_hypervisor && !is_hypervisor && !self.registers.is_secure() {
            self.trace.normal_vm_resumed(&self.registers);
        }
        Ok(())
    }

    /// The deadlines of the decrementer and of the hypervisor's, where they can interrupt.
    fn deadlines(&self) -> [Option<u64>; 2] {
        let Registers { msr, dec_deadline, ref hv, .. } = self.registers;
        let enabled = msr & msr::EE != 0;
        [(dec_deadline, enabled), (hv.hdec_deadline, enabled || msr & msr::HV == 0)]
            .map(|(deadline, on)| (on && Registers::is_armed(deadline)).then_some(deadline))
    }

    fn take_timer_interrupt(&mut self) -> bool {
        let now = self.registers.timebase;
        match self.deadlines().map(|deadline| deadline.is_some_and(|it| it < now)) {
            [_, true] if self.registers.is_secure() => {
                self.ultravisor.interrupt(&mut self.registers, vector::HV_DECREMENTER);
                self.trace.take(self.ultravisor.records());
            }
            [_, true] => self.registers.enter_hypervisor(vector::HV_DECREMENTER),
            [true, _] => self.interrupt(vector::DECREMENTER, 0, "a decrementer interrupt"),
            [false, false] => return false,
        }
        true
    }

    fn run_slice(&mut self) -> Stop {
        let deadlines = self.deadlines().into_iter().flatten().map(|deadline| deadline + 1);
        let end = deadlines.fold(self.registers.timebase + SLICE, u64::min);
        let mut view = self.ultravisor.view(&self.registers, &mut self.normal);
        hedrun_ppc64::run(&mut self.registers, &mut view, end)
    }

    fn serve(&mut self, stop: Stop) -> Result<(), Halt> {
        const TRAP: u64 = 1 << 17;
        const PRIVILEGED: u64 = 1 << 18;
        match stop {
            Stop::Pause if self.spins_for_ever() => {
                return Err(self.stuck("it branches to itself, and no interrupt can come"));
            }
            Stop::Pause => {}
            Stop::SystemCall { level: 2 } => self.platform().enter_ultravisor()?,
            Stop::SystemCall { level: 1 } => self.hypercall()?,
            Stop::SystemCall { .. } => self.interrupt(vector::SYSTEM_CALL, 0, "a system call"),
            Stop::Trap => self.interrupt(vector::PROGRAM, TRAP, "a trap"),
            Stop::Privileged => {
                self.interrupt(vector::PROGRAM, PRIVILEGED, "an instruction above its privilege");
            }
            Stop::Fault(fault) => self.fault(fault)?,
            Stop::Unknown { word } => {
                let (programs, interrupt) = (self.trace.programs(), self.last_interrupt.as_ref());
                let cause = report::unknown_instruction(word, &self.registers, interrupt, programs);
                return Err(self.stuck(cause));
            }
            Stop::UnalignedReservation { address } => {
                return Err(self.stuck(format!("it reserves {address:#x}, which is not aligned")));
            }
            Stop::UnsupportedMode { msr } => {
                return Err(self.stuck(format!(
                    "it sets the MSR to {msr:#x}, and hedrun runs only with SF and LE on and with \
                     IR and DR off"
                )));
            }
        }
        Ok(())
    }

    fn hypercall(&mut self) -> Result<(), Halt> {
        match self.registers.mode() {
            Mode::SecureKernel | Mode::SecureUser => self.ultravisor.hypercall(&mut self.registers),
            // hedrun is the firmware of the user's hypervisor.
            Mode::Hypervisor => {
                let status = self.platform().serve_basic_hypercall()?;
                self.registers.set_status(status);
            }
            Mode::HostUser => self.registers.enter_hypervisor(vector::SYSTEM_CALL),
            Mode::NormalKernel | Mode::NormalUser => {
                self.trace.normal_hypercall(&self.registers);
                self.registers.enter_hypervisor(vector::SYSTEM_CALL);
            }
        }
        Ok(())
    }

    fn fault(&mut self, fault: Fault) -> Result<(), Halt> {
        if self.registers.is_secure() {
            let outcome = self.ultravisor.fault(&mut self.registers, &mut self.normal, fault);
            return outcome.map_err(|_| Halt::Killed);
        }
        if self.registers.msr & msr::HV != 0 || !self.has_own_hypervisor {
            return Err(self.stuck(format!("it makes {fault}")));
        }
        self.trace.normal_fault(&self.registers, fault);
        let vector = self.registers.describe_fault(fault);
        self.registers.enter_hypervisor(vector);
        Ok(())
    }

    fn interrupt(&mut self, vector: u64, cause: u64, name: &'static str) {
        self.last_interrupt = Some(Interrupt { vector, name, pc: self.registers.pc });
        self.registers.enter_kernel(vector, cause);
    }

    fn spins_for_ever(&mut self) -> bool {
        let mut view = self.ultravisor.view(&self.registers, &mut self.normal);
        let word = view.read(self.registers.pc, Access::Fetch).map(u32::from_le_bytes);
        word == Ok(BRANCH_TO_ITSELF) && self.deadlines() == [None; 2]
    }

    fn stuck(&self, cause: impl std::fmt::Display) -> Halt {
        let state = report::state(&self.registers, self.trace.programs());
        Halt::Stuck(format!("{cause}\n{state}"))
    }

    fn conclude(&mut self, halt: Halt) -> Result<Ending, Error> {
        self.trace.close();
        match halt {
            Halt::Ended(Ending::Timeout) => {
                say!("time is up\n{}", report::state(&self.registers, self.trace.programs()));
                Ok(Ending::Timeout)
            }
            Halt::Ended(ending) => Ok(ending),
            Halt::Stuck(report) => {
                let is_hypervisor = self.has_own_hypervisor && self.registers.msr & msr::HV != 0;
                let who = if is_hypervisor { "hypervisor" } else { "guest" };
                say!("the {who} cannot go on: {report}");
                Ok(Ending::Stuck)
            }
            // The trace has said why, and where.
            Halt::Killed => Ok(Ending::Stuck),
            Halt::Failed(error) => Err(error),
        }
    }
}

//! Runs a guest an instruction at a time, as a processor in VMX non-root operation would.
//!
//! All that can cause an exit is done here: segments, paging, events, and the system and integer
//! instructions. The host's processor steps the rest, on a copy of its memory operand.
//!
//! An instruction that faults or exits must have had no effect. The general registers are put back
//! for it; anything else it changes only after its last check.

mod arithmetic;
mod bulk;
mod control_registers;
mod debug;
mod decimal;
mod dispatch;
mod events;
mod far;
mod gather;
mod linear;
mod offload;
mod operands;
mod returns;
mod segments;
mod stack;
mod strings;
mod system;
mod virtual_8086;
mod virtual_apic;

use hypercall_engine::x86::vmx::apic::InterruptStatus;
use hypercall_engine::x86::vmx::{
    Controls, EventChain, EventKind, Interruption, Primary, Reason, VmExit, Vmcs, activity,
};
use hypercall_engine::x86::{CpuState, Features, blocking, dr6, rflags, vector};
use iced_x86::{Instruction, Mnemonic};

use crate::bus::Physical;
use crate::clock::InstructionClock;
use crate::fpu::FpuState;
use crate::host::Stepper;
use crate::operand::mask;
use crate::tlb::Tlb;

#[derive(Clone, Copy)]
pub enum Role {
    Guest,
    /// Ring 3 with this GDT, and no other table. `syscall` exits as `vmcall` would, and so do all
    /// events.
    Thread {
        descriptors: &'static [u64],
    },
}

/// Why a run ended before its budget did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    Exit(VmExit),
    /// The guest is inactive, and nothing but time can change that.
    Asleep,
    /// Why the instruction at RIP cannot be carried out.
    Unsupported(&'static str),
}

/// An exception that the processor raises itself.
#[derive(Clone, Copy, Debug)]
struct Exception {
    vector: u8,
    error_code: u32,
    /// The address of a page fault, or the DR6 bits of a debug exception.
    detail: u64,
}

/// Why an instruction did not complete.
#[derive(Debug)]
enum Fault {
    Exception(Exception),
    /// Not a failure: `int n` and its kin hand over to the delivery of events.
    Software(EventKind, u8),
    Exit(Box<VmExit>),
    /// Another processor changed the operand of a locked instruction.
    Retry,
    Unsupported(&'static str),
}

type Outcome<T = ()> = Result<T, Fault>;

impl Fault {
    const UNDEFINED: Self = Self::with_code(vector::UD, 0);
    const PROTECTION: Self = Self::with_code(vector::GP, 0);

    const fn with_code(vector: u8, error_code: u32) -> Self {
        Self::Exception(Exception { vector, error_code, detail: 0 })
    }

    fn with_selector(vector: u8, selector: u16) -> Self {
        Self::with_code(vector, u32::from(selector & !3))
    }

    fn exit(reason: Reason, qualification: u64) -> Self {
        Self::Exit(Box::new(VmExit::new(reason, qualification)))
    }
}

fn ensure(holds: bool, otherwise: Fault) -> Outcome {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// What is put back when an instruction does not complete.
#[derive(Clone, Copy, Default)]
struct Checkpoint {
    gpr: [u64; 16],
    rip: u64,
    rflags: u64,
}

/// What the present instruction or event leaves to be done at its end.
#[derive(Default)]
struct Aftermath {
    shadow: u32,
    /// It has set RFLAGS.RF itself.
    keeps_resume_flag: bool,
    unblocked_nmi: bool,
    /// The offset of a write to the virtual APIC.
    apic_write: Option<u16>,
    /// The DR6 bits of the data breakpoints that it hit.
    breakpoints: u64,
}

/// What an interpreter works with beside the VMCS.
pub struct Parts<'a> {
    pub role: Role,
    pub fpu: &'a mut FpuState,
    pub bus: Physical<'a>,
    pub tlb: &'a mut Tlb,
    pub stepper: &'a mut Stepper,
    pub has_flushed_tlb: &'a mut bool,
    /// `rep movs` and `rep stos` need not go an element at a time.
    pub copies_whole_pages: bool,
    pub clock: Option<&'a InstructionClock>,
}

pub struct Interpreter<'a> {
    pub cpu: &'a mut CpuState,
    pub controls: &'a Controls,
    features: Features,
    activity: &'a mut u32,
    pub pending_debug: &'a mut u64,
    interrupt_status: &'a mut InterruptStatus,
    event_chain: &'a mut EventChain,
    virtual_apic_page: Option<u64>,
    apic_access_page: Option<u64>,

    role: Role,
    pub fpu: &'a mut FpuState,
    pub bus: Physical<'a>,
    pub tlb: &'a mut Tlb,
    stepper: &'a mut Stepper,
    has_flushed_tlb: &'a mut bool,
    copies_whole_pages: bool,
    pub clock: Option<&'a InstructionClock>,

    /// While it is carried out, RIP is already past it.
    instruction: Instruction,
    checkpoint: Checkpoint,
    aftermath: Aftermath,
    delivering_event: bool,
    /// It has completed, or its exception has been delivered.
    has_stepped: bool,
}

fn exit(reason: Reason) -> Result<(), Stop> {
    Err(Stop::Exit(VmExit::new(reason, 0)))
}

impl<'a> Interpreter<'a> {
    #[inline]
    pub fn new(vmcs: &'a mut Vmcs, parts: Parts<'a>) -> Self {
        let Parts { role, fpu, bus, tlb, stepper, has_flushed_tlb, copies_whole_pages, clock } =
            parts;
        Self {
            cpu: &mut vmcs.cpu,
            controls: &vmcs.controls,
            features: vmcs.features,
            activity: &mut vmcs.activity,
            pending_debug: &mut vmcs.pending_debug,
            interrupt_status: &mut vmcs.interrupt_status,
            event_chain: &mut vmcs.event_chain,
            virtual_apic_page: vmcs.virtual_apic_page,
            apic_access_page: vmcs.apic_access_page,
            role,
            fpu,
            bus,
            tlb,
            stepper,
            has_flushed_tlb,
            copies_whole_pages,
            clock,
            instruction: Instruction::default(),
            checkpoint: Checkpoint::default(),
            aftermath: Aftermath::default(),
            delivering_event: false,
            has_stepped: false,
        }
    }

    pub fn is_thread(&self) -> bool {
        matches!(self.role, Role::Thread { .. })
    }

    /// Whether an event is due as soon as the guest allows interrupts.
    pub fn wants_interrupt(&mut self) -> bool {
        self.controls.has(Primary::INTERRUPT_WINDOW)
            || self.virtual_apic().is_some_and(|apic| apic.has_interrupt())
    }

    fn flag(&self, flag: u64) -> bool {
        self.cpu.rflags & flag != 0
    }

    /// Gives the flags in `which` their values in `values`.
    fn set_flags(&mut self, which: u64, values: u64) {
        self.cpu.rflags = self.cpu.rflags & !which | values & which;
    }

    fn set_flag(&mut self, flag: u64, value: bool) {
        self.set_flags(flag, if value { flag } else { 0 });
    }

    fn save_checkpoint(&mut self) {
        let CpuState { gpr, rip, rflags, .. } = *self.cpu;
        self.checkpoint = Checkpoint { gpr, rip, rflags };
    }

    fn roll_back(&mut self) {
        let Checkpoint { gpr, rip, rflags } = self.checkpoint;
        (self.cpu.gpr, self.cpu.rip, self.cpu.rflags) = (gpr, rip, rflags);
    }

    pub fn enter(&mut self, injection: Interruption) -> Result<(), Stop> {
        let priority = self.virtual_apic().map_or(Ok(()), |mut apic| apic.tpr_changed());
        let is_monitor_trap = injection.kind() == EventKind::Other;
        if injection.is_valid() && !is_monitor_trap {
            self.deliver(injection)?;
        }
        priority.map_err(Stop::Exit)?;
        if injection.is_valid() && (is_monitor_trap || self.controls.has(Primary::MONITOR_TRAP)) {
            return exit(Reason::MonitorTrap);
        }
        Ok(())
    }

    fn monitor_trap(&self) -> Result<(), Stop> {
        if self.controls.has(Primary::MONITOR_TRAP) { exit(Reason::MonitorTrap) } else { Ok(()) }
    }

    /// The events that are due, from the highest priority down.
    pub fn between_instructions(&mut self, timed_out: bool) -> Result<(), Stop> {
        let is_awake = |activity: u32| activity <= activity::HALTED;
        if *self.pending_debug != 0
            && self.cpu.blocking & blocking::MOV_SS == 0
            && is_awake(*self.activity)
        {
            let detail = std::mem::take(self.pending_debug);
            self.raise(Exception { vector: vector::DB, error_code: 0, detail })?;
            self.monitor_trap()?;
        }
        if *self.activity == activity::WAITING_FOR_SIPI {
            return Err(Stop::Asleep);
        }
        if timed_out {
            return exit(Reason::Timer);
        }
        if self.controls.has(Primary::NMI_WINDOW)
            && self.cpu.blocking & (blocking::NMI | blocking::MOV_SS) == 0
        {
            return exit(Reason::NmiWindow);
        }
        if self.flag(rflags::IF)
            && self.cpu.blocking & blocking::SHADOW == 0
            && is_awake(*self.activity)
        {
            if self.controls.has(Primary::INTERRUPT_WINDOW) {
                return exit(Reason::InterruptWindow);
            }
            if let Some(vector) = self.take_virtual_interrupt() {
                self.deliver(Interruption::new(EventKind::Interrupt, vector, None))?;
                self.monitor_trap()?;
            }
        }
        if *self.activity == activity::ACTIVE { Ok(()) } else { Err(Stop::Asleep) }
    }

    /// Runs the instruction at RIP, which the caller may have fetched, and takes the events that are due
    /// after it.
    pub fn step(&mut self, fetched: Option<&Instruction>) -> Result<(), Stop> {
        self.carry_out(fetched)?;
        self.between_instructions(false)
    }

    /// None if the last step has left the guest at its instruction.
    pub fn take_last_step(&mut self) -> Option<Mnemonic> {
        std::mem::take(&mut self.has_stepped).then(|| self.instruction.mnemonic())
    }

    fn carry_out(&mut self, fetched: Option<&Instruction>) -> Result<(), Stop> {
        self.save_checkpoint();
        self.aftermath = Aftermath::default();
        self.instruction = Instruction::default();
        let is_traced = self.flag(rflags::TF);
        match self
            .check_code_breakpoints()
            .and_then(|()| fetched.map_or_else(|| self.fetch(), |instruction| Ok(*instruction)))
            .and_then(|instruction| {
                self.instruction = instruction;
                self.cpu.rip =
                    instruction.next_ip() & mask(if self.cpu.is_64_bit() { 8 } else { 4 });
                self.execute()
            }) {
            Ok(()) => {
                self.cpu.blocking = self.cpu.blocking & !blocking::SHADOW | self.aftermath.shadow;
                if !self.aftermath.keeps_resume_flag {
                    self.cpu.rflags &= !rflags::RF;
                }
                *self.pending_debug |= self.aftermath.breakpoints;
                if is_traced {
                    *self.pending_debug |= dr6::BS;
                }
                self.has_stepped = true;
                self.finish_apic_write()?;
            }
            Err(fault) => {
                self.roll_back();
                match fault {
                    Fault::Exception(exception) => self.raise(exception)?,
                    Fault::Software(kind, vector) => self.raise_by_software(kind, vector)?,
                    Fault::Exit(exit) => return Err(self.exit_before_instruction(*exit)),
                    Fault::Retry => return Ok(()),
                    Fault::Unsupported(why) => return Err(Stop::Unsupported(why)),
                }
                self.has_stepped = true;
            }
        }
        self.monitor_trap()
    }

    fn exit_before_instruction(&mut self, mut exit: VmExit) -> Stop {
        exit.length = self.instruction.len() as u8;
        // RF is saved as a fault would push it. An instruction that exits by itself clears it.
        self.set_flag(rflags::RF, matches!(exit.reason, Reason::EptViolation | Reason::ApicAccess));
        if exit.reason == Reason::EptViolation && self.aftermath.unblocked_nmi {
            exit.qualification |= u64::from(Interruption::NMI_UNBLOCKED);
        }
        Stop::Exit(exit)
    }
}

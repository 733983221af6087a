//! The loop between translated code and the interpreter.

#![expect(unsafe_code, reason = "it runs translated code")]

use hypercall_engine::x86::sreg::{FS, GS};
use hypercall_engine::x86::vmx::{Primary, Reason, Secondary, VmExit};
use hypercall_engine::x86::{blocking, cr0, cr4, dr7, gpr, rflags};
use iced_x86::Instruction;

use super::lookup::Code;
use crate::context::{Caches, SegmentBounds};
use crate::host::{HostFpu, catching_faults};
use crate::interpreter::{Interpreter, Stop};
use crate::mode::{Mode, privilege, segment_ends};
use crate::paging::within_page;
use crate::translator::abi::{self, Entry};
use crate::translator::exits::{Cause, Exit, NO_BLOCK, missed_address};
use crate::tsc;
use crate::unit::Ready;

/// What each of these takes of the budget, in instructions of translated code that take as long.
const INTERPRETER_COST: i32 = 64;
const EXIT_COST: i32 = 32;
const LOOKUP_COST: i32 = 256;

/// What to do next.
pub enum Next {
    /// Go on at this offset in the code, whose checks have been made.
    Code(u32),
    Interpret(Option<Instruction>),
    /// Start afresh at RIP.
    Again,
    Breakpoint,
}

pub struct Dispatcher<'a, 'b> {
    pub interpreter: &'a mut Interpreter<'b>,
    pub code: &'a mut Code,
    pub budget: i32,
    /// On a clock: a block was too long for the budget, so the interpreter does the rest.
    pub is_near_end: bool,
    /// What the guest's state allows. No translated code changes that.
    allowed: Ready,
    /// The units that translated code has asked for since the interpreter last ran.
    units: Ready,
}

impl<'a, 'b> Dispatcher<'a, 'b> {
    pub fn new(interpreter: &'a mut Interpreter<'b>, code: &'a mut Code, budget: u32) -> Self {
        let budget = budget.min(i32::MAX as u32 / 2) as i32;
        Self {
            interpreter,
            code,
            budget,
            is_near_end: false,
            allowed: Ready::empty(),
            units: Ready::empty(),
        }
    }

    pub fn run(&mut self) -> Result<(), Stop> {
        let (budget, mut result) = (self.budget, Ok(()));
        self.code.expire_unclaimed_pages(self.interpreter.tlb);
        while result.is_ok() && self.budget > 0 && !self.interpreter.bus.wants_pause() {
            let mut next =
                if self.needs_interpreter() { Next::Interpret(None) } else { self.start() };
            result = loop {
                match next {
                    Next::Code(offset) => next = self.execute(offset),
                    Next::Again => break Ok(()),
                    Next::Breakpoint => break Err(Stop::Exit(VmExit::new(Reason::MonitorTrap, 0))),
                    Next::Interpret(instruction) => {
                        self.budget -= INTERPRETER_COST;
                        break self.interpret(instruction);
                    }
                }
            };
        }
        self.code.clock += (budget - self.budget) as u64;
        result
    }

    #[inline]
    pub fn interpret(&mut self, instruction: Option<Instruction>) -> Result<(), Stop> {
        // As the interpreter would end it, but sooner.
        if let Some(instruction) = instruction
            && instruction.code() == iced_x86::Code::Syscall
            && self.interpreter.is_thread()
        {
            let length = instruction.len() as u8;
            return Err(Stop::Exit(VmExit { length, ..VmExit::new(Reason::Vmcall, 0) }));
        }
        self.units = Ready::empty();
        self.code.catch_up(self.interpreter);
        self.interpreter.step(instruction.as_ref())
    }

    pub fn is_at_breakpoint(&self) -> bool {
        self.interpreter.is_thread() && self.code.breakpoints.contains(&self.interpreter.cpu.rip)
    }

    /// Whether something has to be looked at after each instruction, or in each access.
    pub fn needs_interpreter(&self) -> bool {
        let Interpreter { cpu, controls, pending_debug, .. } = &*self.interpreter;
        cpu.rflags & rflags::TF != 0
            || cpu.blocking & blocking::SHADOW != 0
            || cpu.debug.dr7 & dr7::ENABLES != 0
            || **pending_debug != 0
            || controls.has(Primary::MONITOR_TRAP)
            || cpu.rflags & rflags::AC != 0 && cpu.cr0 & cr0::AM != 0 && cpu.cpl() == 3
    }

    pub fn start(&mut self) -> Next {
        let wants_interrupt = self.interpreter.wants_interrupt();
        let Interpreter { cpu, controls, .. } = &*self.interpreter;
        let may_mask = cpu.cpl() <= cpu.iopl();
        self.allowed = Ready::usable_units(cpu);
        self.allowed.set(Ready::CLI, may_mask);
        self.allowed.set(Ready::STI, may_mask && !wants_interrupt);
        self.allowed.set(Ready::PAUSE, !controls.has(Primary::PAUSE));
        let may_read_tsc = cpu.cr4 & cr4::TSD == 0 || cpu.cpl() == 0;
        self.allowed.set(Ready::RDTSC, may_read_tsc && !controls.has(Primary::RDTSC));
        self.allowed.set(Ready::RDTSCP, controls.has_secondary(Secondary::ENABLE_RDTSCP));

        let (mode, rip) = (Mode::of(cpu), cpu.rip);
        self.code.catch_up(self.interpreter);
        self.interpreter.tlb.set_mode(mode);
        let caches = &self.interpreter.tlb.context().caches[mode.privilege as usize];
        match caches.jumps[Caches::jump_slot(rip)] {
            0 => self.look_up(|_, _| ()),
            offset => Next::Code(offset),
        }
    }

    /// Finds or makes the block at RIP. `found` is told of it, unless the cache was cleared for it.
    fn look_up(&mut self, found: impl FnOnce(&mut Code, u32)) -> Next {
        if self.is_at_breakpoint() {
            return Next::Breakpoint;
        }
        let is_on_clock = self.interpreter.clock.is_some();
        self.budget -= if is_on_clock { 0 } else { LOOKUP_COST };
        let was_cleared = self.code.make_room(self.interpreter.tlb);
        let Some(block) = self.code.find_block(self.interpreter) else {
            return Next::Interpret(None);
        };
        if !was_cleared {
            found(self.code, block);
        }
        let entries = self.code.cache.block(block).entries;
        Next::Code(if is_on_clock { entries.local } else { entries.body })
    }

    pub fn execute(&mut self, offset: u32) -> Next {
        let Exit { rip, cause, follows_sti, unused } = match self.enter(offset) {
            Ok(exit) => exit,
            Err(target) => {
                self.interpreter.cpu.rip = target;
                return if self.budget > 0 { self.look_up(|_, _| ()) } else { Next::Again };
            }
        };
        self.interpreter.cpu.rip = rip;
        let was_masked = self.interpreter.tlb.context().rflags_before_sti & rflags::IF == 0;
        let refund = if self.interpreter.clock.is_some() { unused.into() } else { 0 };
        self.budget += refund;
        let next = self.serve(cause);
        if matches!((cause, &next), (Cause::TlbMiss { .. } | Cause::NotReady { .. }, Next::Code(_)))
        {
            self.budget -= refund;
        }
        if follows_sti && was_masked && matches!(next, Next::Interpret(_)) {
            self.interpreter.cpu.blocking |= blocking::STI;
        }
        next
    }

    fn serve(&mut self, cause: Cause) -> Next {
        match cause {
            Cause::TlbMiss { access, size, resume } => {
                let (privilege, size) = (privilege(self.interpreter.cpu), size.into());
                let linear = missed_address(self.interpreter.tlb.context(), privilege, access);
                let flushes = self.interpreter.tlb.flushes;
                let is_cached = within_page(linear, size) == size
                    && self.interpreter.cache_page(linear, access);
                // The write may be one to this very block.
                let has_lost_claims = self.code.catch_up(self.interpreter);
                match is_cached && !has_lost_claims && flushes == self.interpreter.tlb.flushes {
                    true => Next::Code(resume),
                    false => Next::Interpret(None),
                }
            }
            Cause::NotReady { wanted, resume } if self.allowed.contains(wanted) => {
                self.units |= wanted;
                Next::Code(resume)
            }
            Cause::NotReady { .. } | Cause::Interpret | Cause::HostFault { .. } => {
                Next::Interpret(None)
            }
            Cause::Budget => {
                self.is_near_end = true;
                Next::Again
            }
            Cause::Decoded(index) => {
                Next::Interpret(Some(self.code.cache.exits.instructions[index as usize]))
            }
            Cause::Changed { block } => {
                self.code.cache.remove_block(block);
                if self.budget > 0 { self.look_up(|_, _| ()) } else { Next::Again }
            }
            Cause::Unlinked { .. } | Cause::Entry { .. } if self.budget <= 0 => Next::Again,
            Cause::Unlinked { jump, page } => {
                self.look_up(|code, block| code.cache.link(jump, page, block))
            }
            Cause::Entry { block: refused } => self.look_up(|code, block| {
                if block != refused {
                    code.cache.unlink(refused);
                }
            }),
        }
    }

    /// The error is the target of an indirect jump that has found no block.
    fn enter(&mut self, offset: u32) -> Result<Exit, u64> {
        let Interpreter { cpu, fpu, tlb, controls, clock, .. } = &mut *self.interpreter;
        let (context, code) = (tlb.context(), self.code.cache.addresses());
        let (loaded, served) = HostFpu::for_units(self.units, fpu);
        context.ready = self.allowed & (served | !Ready::UNITS);
        (context.budget, context.code) = (self.budget, code.start);
        // RF matters only for breakpoints, which are the interpreter's.
        context.rflags = cpu.rflags & !(rflags::ARITHMETIC | rflags::RF);
        context.arithmetic_flags = abi::pack_flags(cpu.rflags);
        context.direction = if cpu.rflags & rflags::DF != 0 { -1 } else { 1 };
        (context.machine_tsc_offset, context.tsc_floor) = (tsc::offset(), tsc::floor());
        context.tsc_offset =
            if controls.has(Primary::TSC_OFFSET) { controls.tsc_offset } else { 0 };
        context.tsc_aux = cpu.msrs.tsc_aux;
        if cpu.is_64_bit() {
            for index in [FS, GS] {
                context.segments[index].base = cpu.segments[index].base;
            }
        } else {
            context.segments = std::array::from_fn(|index| {
                let [read_end, write_end] = segment_ends(cpu, index);
                SegmentBounds { base: cpu.segments[index].base, read_end, write_end }
            });
        }
        if loaded.has_x87() {
            [context.x87_instruction, context.x87_operand] = fpu.x87_pointers();
        }

        let start = code.start + u64::from(offset);
        let mut entry = Entry { gpr: &mut cpu.gpr, code: start, t0: cpu.rip, loaded };
        // SAFETY: offsets come from the cache's blocks, and the contexts are emptied when it is. The TLB
        // points into the CPU's RAM, and is cleared before that goes.
        let run = || unsafe { abi::run(context, &mut entry, fpu) };
        let left = catching_faults(code.clone(), abi::fault_landing(), run);

        let exits = &self.code.cache.exits;
        let exit = match left {
            Ok(NO_BLOCK) => Err(context.temporaries[0]),
            Ok(number) => Ok(exits.all[number as usize]),
            Err(fault) => match exits.of_fault((fault.rip - code.start) as u32) {
                Some(exit) => Ok(exit),
                None => panic!(
                    "exception {} in translated code, at {:02x?}: \
                     the host has no memory left for the guest, or the translation is wrong",
                    fault.vector,
                    self.code.cache.code_at(fault.rip),
                ),
            },
        };
        if let Ok(Exit { cause: Cause::HostFault { is_rax_swapped: true }, .. }) = exit {
            std::mem::swap(&mut cpu.gpr[gpr::RAX], &mut context.arithmetic_flags);
        }
        cpu.rflags = context.rflags | abi::unpack_flags(context.arithmetic_flags);
        self.budget = context.budget - if clock.is_some() { 0 } else { EXIT_COST };
        if loaded.uses_xsave() {
            fpu.saved_by_host();
        }
        if loaded.has_x87() {
            fpu.set_x87_pointers([context.x87_instruction, context.x87_operand]);
        }
        exit
    }
}

//! A program in any mode, on the fast path and in the interpreter. Every stop must be the same, with the
//! same state, and the program then goes on with its next step.

use std::cell::RefCell;
use std::collections::BTreeSet;

use hypercall_engine::rng::Rng;
use hypercall_engine::x86::gpr::{RCX, RSP};
use hypercall_engine::x86::sreg::{CS, SS};
use hypercall_engine::x86::vmx::{Primary, Vmcs};
use hypercall_engine::x86::{CpuState, Segment, cr0, cr4, efer, rflags};
use iced_x86::{Instruction, Mnemonic};

use super::instructions::{flag_cleanup, listing, load_register, preparation, random};
use super::machine::{
    FAST, PAGE, TestMachine, assert_same, fpu_registers, full_page, long_mode, random_bytes,
    random_fpu,
};
use crate::bus::Page;
use crate::cpu::{SMALLEST_FAST_BUDGET, Writers};
use crate::decode::{MAX_LENGTH, decode};
use crate::interpreter::Stop;

/// The code has the first two.
const FRAMES: u64 = 6;
const HLT: u8 = 0xf4;
const MOST_STEPS: usize = 5000;

thread_local! {
    /// They are kept, so that each program also meets the cached code of the one before.
    static MACHINES: RefCell<[TestMachine; 3]> = RefCell::new(
        [Writers::Tracked, Writers::Tracked, Writers::Untracked].map(|it| TestMachine::new(FRAMES, it)),
    );
}

fn pages(code_page: u64, number: u64) -> Option<Page> {
    let data = Page { executable: false, ..full_page(2 + number % (FRAMES - 2)) };
    match (number.wrapping_sub(code_page), number % 16) {
        (frame @ 0..2, _) => Some(full_page(frame)),
        (_, 5) => None,
        (_, 7) => Some(Page { writable: false, ..data }),
        (_, 14) => Some(Page { address: 1 << 30, ..data }),
        _ => Some(data),
    }
}

/// Often near the end of a page.
fn pointer(rng: &mut Rng<'_>) -> u64 {
    let offsets = [64 * rng.below(64), 64 * rng.below(64), rng.below(PAGE), PAGE - rng.below(20)];
    rng.among([0, 1, 2, 3, 3, 4, 6, 13]) * PAGE + rng.among(offsets)
}

/// Its RIP is where the program starts.
fn random_state(rng: &mut Rng<'_>) -> Vmcs {
    let (kind, cpl) = (rng.below(10), rng.among([0, 3]));
    let mut vmcs = long_mode(cpl);
    let cpu = &mut vmcs.cpu;
    cpu.rip = 0x9000 + rng.below(PAGE);
    match kind {
        0..5 => {
            cpu.rip += rng.among([0, 0x1234_0000, 0xffff_ffff_8000_0000, 0x7654_3210_0000]);
            cpu.segments[4..].iter_mut().for_each(|segment| segment.base = rng.below(PAGE));
        }
        5 | 6 => cpu.segments[CS].attributes ^= Segment::LONG | Segment::BIG,
        7 => {
            for segment in &mut cpu.segments {
                (segment.base, segment.limit) =
                    (16 * rng.below(100), 0x3000 + rng.below(0x9000) as u32);
                segment.attributes ^=
                    rng.among([0, 0, 0, Segment::BIG, Segment::READ_WRITE, Segment::CONFORMING]);
            }
            let attributes = rng.among([0x9b, 0x49b, 0x499]) | cpl << 5;
            cpu.segments[CS] = Segment { attributes, limit: 0xbfff, base: 0x10, selector: 8 | cpl };
            cpu.segments[SS].attributes |= Segment::READ_WRITE;
        }
        _ => {
            cpu.segments = [0; 6].map(|_| Segment::virtual_8086(rng.below(100) as u16));
            cpu.segments[CS] = Segment::virtual_8086(1);
            if kind == 8 {
                cpu.cr0 &= !cr0::PE;
                cpu.segments.iter_mut().for_each(|segment| segment.attributes = 0x93);
            } else {
                cpu.rflags |= rflags::VM;
            }
        }
    }
    if kind > 5 {
        cpu.efer &= !(efer::LME | efer::LMA);
    }
    cpu.gpr = [0; 16].map(|_| if rng.one_in(2) { pointer(rng) } else { rng.extreme() });
    cpu.rflags |= rng.word() & (rflags::ARITHMETIC | rflags::IF | rflags::IOPL | rflags::AC);
    cpu.cr0 |= rng.among([0, 0, 0, 0, 0, 0, cr0::TS, cr0::EM, cr0::AM]);
    cpu.cr4 &= !rng.among([0, 0, 0, 0, 0, 0, cr4::OSFXSR, cr4::OSXSAVE, cr4::OSXMMEXCPT]);
    vmcs.controls.primary.set(Primary::INTERRUPT_WINDOW, rng.one_in(20));
    vmcs.controls.primary.set(Primary::PAUSE, rng.one_in(2));
    vmcs
}

struct Program {
    bits: u32,
    start: u64,
    code: Vec<u8>,
    /// Where each step starts. Only there can the program be taken up, or a branch arrive.
    steps: BTreeSet<u64>,
    /// The offsets of the bytes that the program changes.
    patched: Vec<usize>,
}

impl Program {
    fn end(&self) -> u64 {
        self.start + self.code.len() as u64
    }

    fn new(rng: &mut Rng<'_>, cpu: &CpuState) -> Self {
        let bits = cpu.code_bits();
        let mut program = Self {
            bits,
            start: cpu.rip,
            code: Vec::new(),
            steps: BTreeSet::new(),
            patched: Vec::new(),
        };
        for _ in 0..1 + rng.below(40) {
            program.add_step(rng);
        }
        program.steps.insert(program.end());
        program.code.push(HLT);
        program
    }

    fn add_instruction(&mut self, rng: &mut Rng<'_>) {
        self.steps.insert(self.end());
        let (bytes, instruction) = random(rng, self.bits);
        self.code.extend(preparation(rng, self.bits, &instruction, &pointer));
        self.code.extend(bytes);
        self.code.extend(flag_cleanup(rng, &instruction));
    }

    fn add_step(&mut self, rng: &mut Rng<'_>) {
        let (bits, kind, register) = (self.bits, rng.below(24), rng.below(8) as u8);
        self.steps.insert(self.end());
        let word = if bits == 16 { 2 } else { 4 };
        match kind {
            // A conditional jump, `loop` or `jcxz` over the next instruction.
            0..3 => {
                let opcodes = [
                    0x70 + rng.below(16) as u8,
                    0x70 + rng.below(16) as u8,
                    0xe0 + rng.below(4) as u8,
                ];
                self.code.extend([rng.among(opcodes), 0]);
                let from = self.code.len();
                self.add_instruction(rng);
                self.code[from - 1] = (self.code.len() - from) as u8;
            }
            // To the next step: by `jmp`, `call`, `ret`, `ret n`, or through memory.
            3 | 4 => {
                let (jump, push) = (0xe0 | register, 0x50 | register);
                let ways: [&[u8]; 6] = [
                    &[0xff, jump],
                    &[0xff, 0xd0 | register],
                    &[push, 0xc3],
                    &[push, 0xc2, 6, 0],
                    &[0xe8, 0, 0, 0, 0][..1 + word],
                    if bits == 16 { &[0xeb, 0] } else { &[push, 0xff, 0x14, 0x24] },
                ];
                self.code.extend(load_register(bits, RSP, pointer(rng)));
                let way = rng.among(ways);
                let next = self.end() + (load_register(bits, 0, 0).len() + way.len()) as u64;
                let target = if rng.one_in(8) { rng.extreme() } else { next };
                self.code.extend(load_register(bits, register.into(), target));
                self.code.extend(way);
            }
            5 => {
                self.code.extend(load_register(bits, RSP, pointer(rng)));
                let opcode = rng.among([0x50, 0x58]);
                for _ in 0..rng.below(6) {
                    self.code.extend((bits == 64 && rng.one_in(2)).then_some(0x41));
                    self.code.push(opcode | rng.below(8) as u8);
                }
            }
            // mov [rip + 1], cl; mov al, 0
            6 if bits == 64 => {
                self.code.extend([0x88, 0x0d, 1, 0, 0, 0, 0xb0, 0]);
                self.patched.push(self.code.len() - 1);
            }
            // cli, sti, std, cld, pause, stac, clac, lahf, pushf
            7 => {
                let ways: [&[u8]; 9] = [
                    &[0xfa, 0xfb],
                    &[0xfb],
                    &[0xfd],
                    &[0xfc],
                    &[0xf3, 0x90],
                    &[0x0f, 1, 0xcb],
                    &[0x0f, 1, 0xca],
                    &[0x9f],
                    &[0x9c],
                ];
                self.code.extend(rng.among(ways));
            }
            _ => self.add_instruction(rng),
        }
    }

    /// The instruction at RIP, if it is still one of the program's.
    fn instruction(&self, machine: &TestMachine, first: &CpuState) -> Option<Instruction> {
        let cpu = &machine.vmcs.cpu;
        let offset = cpu.rip.checked_sub(self.start)? as usize;
        let own = self.code.get(offset..).filter(|_| cpu.segments[CS] == first.segments[CS])?;
        let instruction = decode(self.bits, cpu.rip, own).ok()?;
        let mut bytes = [0; MAX_LENGTH];
        machine.ram.read(first.linear_rip() % PAGE + offset as u64, &mut bytes);
        let is_own = |at: usize| bytes[at] == own[at] || self.patched.contains(&(offset + at));
        (0..instruction.len()).all(is_own).then_some(instruction)
    }

    /// Returns also the last instruction. None if the program has strayed, or takes too long.
    fn interpret(
        &self,
        machine: &mut TestMachine,
        first: &CpuState,
    ) -> Option<(Stop, Option<Instruction>)> {
        let code_pages = first.linear_rip() / PAGE..first.linear_rip() / PAGE + 2;
        for _ in 0..MOST_STEPS {
            let (instruction, cpu) = (self.instruction(machine, first), machine.vmcs.cpu);
            let is_long_repeat = instruction.is_some_and(|it| it.is_string_instruction())
                && cpu.gpr[RCX] as u32 > 5000;
            if instruction.is_none() && code_pages.contains(&(cpu.linear_rip() / PAGE))
                || is_long_repeat
            {
                return None;
            }
            if let Err(stop) = machine.run(1) {
                return Some((stop, instruction));
            }
            let rip = machine.vmcs.cpu.rip;
            let has_branched = instruction.is_some_and(|it| rip != it.next_ip() && rip != it.ip());
            if has_branched && (self.start..self.end()).contains(&rip) && !self.steps.contains(&rip)
            {
                return None;
            }
        }
        None
    }
}

/// Without what the architecture leaves open.
fn defined_state(machine: &TestMachine, last: Option<Instruction>) -> CpuState {
    use Mnemonic::*;
    let mut cpu = machine.vmcs.cpu;
    if !cpu.is_64_bit() {
        cpu.gpr = cpu.gpr.map(|value| value & 0xffff_ffff);
    }
    // Processors differ in the flags that a fault within a repeated comparison shows.
    let compares = |it: Instruction| {
        matches!(it.mnemonic(), Cmpsb | Cmpsw | Cmpsd | Cmpsq | Scasb | Scasw | Scasd | Scasq)
    };
    // With the trap flag, the stop can come before the flags are defined again.
    if last.is_some_and(|it| compares(it) || it.rflags_undefined() != 0 && cpu.rip != it.ip()) {
        cpu.rflags &= !rflags::ARITHMETIC;
    }
    cpu
}

/// Returns whether the program has run to its end.
pub fn check(rng: &mut Rng<'_>) -> bool {
    MACHINES.with_borrow_mut(|[reference, tracked, untracked]| {
        let fast = if rng.one_in(4) { untracked } else { tracked };
        let first = random_state(rng);
        let program = Program::new(rng, &first.cpu);
        let (data, fpu) = (random_bytes(rng, (FRAMES * PAGE) as usize), random_fpu(rng));
        let linear = first.cpu.linear_rip();
        if linear % PAGE + program.code.len() as u64 + MAX_LENGTH as u64 > 2 * PAGE {
            return false;
        }
        for machine in [&mut *reference, &mut *fast] {
            machine.ram.write(0, &data);
            machine.ram.write(linear % PAGE, &program.code);
            (machine.vmcs, machine.fpu, machine.bus.device) = (first, fpu.clone(), 0);
            machine.bus.pages = Box::new(move |number| pages(linear / PAGE, number));
            machine.bus.version += 1;
        }
        let budget = rng.among([FAST, FAST, SMALLEST_FAST_BUDGET]);
        // Later passes find their blocks translated and linked.
        (0..3).all(|_| run_once(&program, &first.cpu, [reference, fast], budget).is_some())
    })
}

fn run_once(
    program: &Program,
    first: &CpuState,
    [reference, fast]: [&mut TestMachine; 2],
    budget: u32,
) -> Option<()> {
    let mut start = program.start;
    loop {
        let mut resumed = defined_state(reference, None);
        (resumed.rip, resumed.segments[CS], resumed.blocking) = (start, first.segments[CS], 0);
        resumed.rflags = resumed.rflags & !(rflags::TF | rflags::RF | rflags::ARITHMETIC)
            | start & rflags::ARITHMETIC;
        for machine in [&mut *reference, &mut *fast] {
            (machine.vmcs.cpu, machine.vmcs.pending_debug) = (resumed, 0);
        }
        let (expected, last) = program.interpret(reference, first)?;
        let stop = (0..MOST_STEPS).find_map(|_| fast.run(budget).err());

        let text = || {
            let code = listing(program.bits, program.start, &program.code);
            format!("{code}from {resumed:x?}\nto {:x}: {expected:x?}", reference.vmcs.cpu.rip)
        };
        let [ours, theirs] = [&*fast, &*reference].map(|machine| defined_state(machine, last));
        assert_same("stop", [&[(stop, ours.rip)], &[(Some(expected), theirs.rip)]], text);
        assert_same("register", [&ours.gpr, &theirs.gpr], text);
        assert_same("state", [&[ours], &[theirs]], text);
        assert_same(
            "FPU register",
            [&fpu_registers(&fast.fpu, true), &fpu_registers(&reference.fpu, true)],
            text,
        );
        assert_same("byte", [&fast.memory(0..FRAMES), &reference.memory(0..FRAMES)], text);
        assert_same("device", [&[fast.bus.device], &[reference.bus.device]], text);

        let reached =
            Some(theirs.rip).filter(|rip| (start..program.end()).contains(rip)).unwrap_or(start);
        match program.steps.range(reached + 1..).next() {
            Some(next) => start = *next,
            None => return Some(()),
        }
    }
}

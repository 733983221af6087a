//! What hedrun says when code cannot go on.

use std::fmt::Write;

use hypercall_engine::pef::{Mode, Registers};

use crate::debug::SymbolFile;
use crate::debug::{Frame, Memory, Symbols};
use crate::image::Image;

pub struct Programs {
    guest: Symbols,
    /// None for the built-in one.
    hypervisor: Option<Symbols>,
}

/// The mode tells which program runs, so its code need not be compared with memory.
struct Unread;

impl Memory for Unread {
    fn read(&self, _: u64, _: &mut [u8]) -> usize {
        0
    }
}

impl Programs {
    pub fn new(guest: Image, hypervisor: Option<Image>) -> Self {
        let symbols = |image| {
            let mut symbols = Symbols::default();
            symbols.add(SymbolFile::from(image));
            symbols
        };
        Self { guest: symbols(guest), hypervisor: hypervisor.map(symbols) }
    }

    /// None in the built-in hypervisor.
    pub fn locate(&self, mode: Mode, address: u64) -> Option<Frame> {
        let symbols = match mode {
            Mode::Hypervisor | Mode::HostUser => self.hypervisor.as_ref()?,
            _ => &self.guest,
        };
        let place = symbols.locate(address, &Unread);
        Some(place.map_or(Frame::unknown(address), |place| place.frames[0].clone()))
    }

    pub fn describe(&self, mode: Mode, address: u64) -> String {
        match self.locate(mode, address) {
            Some(frame @ Frame { source: Some(_), .. }) => format!("{frame} ({address:#x})"),
            frame => frame.unwrap_or(Frame::unknown(address)).to_string(),
        }
    }
}

pub struct Interrupt {
    pub vector: u64,
    pub name: &'static str,
    pub pc: u64,
}

pub fn unknown_instruction(
    word: u32,
    registers: &Registers,
    last: Option<&Interrupt>,
    programs: &Programs,
) -> String {
    let pc = registers.pc;
    let found = format!("word {word:#010x} at {pc:#x} is not an instruction that hedrun runs");
    match (word >> 26, last.filter(|interrupt| interrupt.vector == pc)) {
        (_, Some(Interrupt { name, pc, .. })) => {
            let site = programs.describe(registers.mode(), *pc);
            format!("{found}. It came there through {name} in {site}, and has no handler")
        }
        (4 | 48..=55 | 57 | 59..=61 | 63, _) => format!(
            "{found}. It is for floating point or vectors: build with `-msoft-float -mno-altivec \
             -mno-vsx`"
        ),
        _ => found,
    }
}

pub fn state(registers: &Registers, programs: &Programs) -> String {
    let Registers { gpr, pc, msr, cr, lr, ctr, xer, srr0, srr1, timebase, .. } = registers;
    let mode = registers.mode();
    let (place, caller) = (programs.describe(mode, *pc), programs.describe(mode, *lr));
    let mut text = format!("  {mode} is in {place}\n  LR is {caller}");
    for (index, value) in gpr.iter().enumerate() {
        let start = if index % 4 == 0 { "\n" } else { "" };
        let _ = write!(text, "{start}  r{index:<3}{value:016x}");
    }
    let _ = write!(text, "\n  msr {msr:016x}  cr  {cr:016x}  ctr {ctr:016x}  xer {xer:016x}");
    let _ = write!(text, "\n  srr0 {srr0:#x}  srr1 {srr1:#x}  tb {timebase}");
    text
}

//! An instruction that the host steps for the interpreter.

use iced_x86::{Instruction, OpKind};

/// The content of a memory operand.
pub struct Operand {
    pub bytes: Vec<u8>,
    /// Kept, so that the instruction's own alignment check works.
    pub page_offset: u64,
    /// For its first page and the next. Touching a page that is not raises #PF.
    pub reachable: [bool; 2],
}

/// An instruction of any mode, with all that it reads and writes but for the FPU.
pub struct Job<'a> {
    pub instruction: Instruction,
    pub gpr: [u64; 16],
    pub rflags: u64,
    pub operand: Option<&'a mut Operand>,
}

impl Job<'_> {
    pub fn is_memory(kind: OpKind) -> bool {
        use OpKind::*;
        matches!(kind, Memory | MemorySegDI | MemorySegEDI | MemorySegRDI)
    }
}

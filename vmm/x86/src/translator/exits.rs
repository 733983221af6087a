//! The places at which translated code leaves, and why.
//!
//! At each of them the guest's state is exactly that before the instruction at [`Exit::rip`].

use std::mem::offset_of;

use iced_x86::Instruction;

use super::assembler::Jump;
use crate::context::{Context, Privilege, TlbEntry};
use crate::operand::Access;
use crate::unit::Ready;

/// The number of the exit that an indirect jump takes if it finds no block. T0 has the target.
pub const NO_BLOCK: u32 = u32::MAX;

#[derive(Clone, Copy, Debug)]
pub enum Cause {
    /// The TLB lacks the page, or the access leaves it. `resume` tries the access again.
    TlbMiss {
        access: Access,
        size: u16,
        resume: u32,
    },
    NotReady {
        wanted: Ready,
        resume: u32,
    },
    /// This time the instruction needs the interpreter.
    Interpret,
    /// It always does. The number is an index into [`Exits::instructions`].
    Decoded(u32),
    /// It has raised an exception on the host, perhaps with its RAX in the host's.
    HostFault {
        is_rax_swapped: bool,
    },
    /// A direct jump from a block of this page, not yet linked to its target.
    Unlinked {
        jump: Jump,
        page: u32,
    },
    /// This block may not start: the budget is used up, or its page is not known to be there.
    Entry {
        block: u32,
    },
    /// On a clock: this block has more instructions than the budget.
    Budget,
    /// This block has found that its source has changed.
    Changed {
        block: u32,
    },
}

#[derive(Clone, Copy, Debug)]
pub struct Exit {
    pub rip: u64,
    pub cause: Cause,
    /// The instruction before was `sti`. See [`Context::rflags_before_sti`].
    pub follows_sti: bool,
    /// How many of the instructions that the block has paid for have not run.
    pub unused: u8,
}

#[derive(Default)]
pub struct Exits {
    pub all: Vec<Exit>,
    pub instructions: Vec<Instruction>,
    /// The offset of each host instruction that can fault, in order, and the number of its exit.
    pub faults: Vec<(u32, u32)>,
}

impl Exits {
    pub fn clear(&mut self) {
        self.all.clear();
        self.instructions.clear();
        self.faults.clear();
    }

    pub fn of_fault(&self, offset: u32) -> Option<Exit> {
        let index = self.faults.binary_search_by_key(&offset, |fault| fault.0).ok()?;
        Some(self.all[self.faults[index].1 as usize])
    }
}

/// Where in an entry the page for this access is.
pub fn page_offset(access: Access) -> usize {
    if access == Access::Write { offset_of!(TlbEntry, write) } else { offset_of!(TlbEntry, read) }
}

/// The linear address of a [`Cause::TlbMiss`], from what the check has left in the temporaries.
pub fn missed_address(context: &Context, privilege: Privilege, access: Access) -> u64 {
    let [difference, slot] = context.temporaries;
    let entry = &context.caches[privilege as usize].tlb[slot as usize / size_of::<TlbEntry>()];
    difference.wrapping_add(if access == Access::Write { entry.write } else { entry.read })
}

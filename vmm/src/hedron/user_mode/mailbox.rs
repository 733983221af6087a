//! The two pages through which one PD's ECs on one CPU talk to the poller. The guest may change
//! them at any moment, so each value is copied once and any value must do.

use hypercall_engine::hedron::abi::{PAGE_SIZE, Registers};
use zerocopy::IntoBytes;

use hedrun_memory::Ram;
use hedrun_x86::FpuState;

pub const PAGES: usize = 2;

// Offsets in bytes.
pub const STATE: u64 = 0;
/// These two hold the offset of an [`FpuSlot`].
pub const SAVE_TO: u64 = 8;
pub const RESTORE_FROM: u64 = 16;
pub const WORDS: u64 = 0x40;

// Indices of words, after 15 general registers. The last five are a frame for `iretq`.
pub const FS_BASE: usize = 15;
pub const GS_BASE: usize = 16;
pub const RIP: usize = 17;
pub const CS: usize = 18;
pub const RFLAGS: usize = 19;
pub const RSP: usize = 20;
pub const SS: usize = 21;

/// The state while a request waits.
pub const POSTED: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// For a stub that comes from another PD.
    Wait = 0,
    /// Load the registers.
    Resume = 2,
    /// Exchange the FPU state first.
    SwitchEc,
    /// Hand in the FPU state, and go on with the next PD's mailbox.
    SwitchPd,
    /// Leave KVM.
    Leave,
}

/// A place for `xsave`. With two, a pair of ECs can take turns without the poller copying a state.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FpuSlot {
    First = 0x100,
    Second = PAGE_SIZE as isize,
}

/// Its frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mailbox(pub [u64; PAGES]);

/// Defines both ways between registers and words. The stub fills in the selector itself.
macro_rules! words {
    ($($before:ident)*, $($after:ident)*) => {
        fn to_words(registers: &Registers) -> [u64; SS] {
            [$(registers.$before,)* 0, $(registers.$after,)*]
        }

        fn from_words([$($before,)* _, $($after,)*]: [u64; SS]) -> Registers {
            Registers { $($before,)* $($after,)* cs: Registers::SYSRET_CS }
        }
    };
}

words!(rax rcx rdx rbx rbp rsi rdi r8 r9 r10 r11 r12 r13 r14 r15 fs_base gs_base rip, rflags rsp);

impl Mailbox {
    fn address(self, offset: u64) -> u64 {
        self.0[(offset / PAGE_SIZE) as usize] * PAGE_SIZE + offset % PAGE_SIZE
    }

    pub fn state_address(self) -> u64 {
        self.address(STATE)
    }

    pub fn is_posted(ram: &Ram, state_address: u64) -> bool {
        ram.read_u64(state_address) as u32 == POSTED
    }

    /// None unless the processor would accept its segment bases.
    pub fn request(self, ram: &Ram) -> Option<Registers> {
        let mut words = [0; SS];
        ram.read(self.address(WORDS), words.as_mut_bytes());
        let mut registers = from_words(words);
        registers.rip = registers.rcx;
        registers.has_valid_bases().then_some(registers)
    }

    pub fn set_registers(self, ram: &Ram, registers: &Registers) {
        ram.write(self.address(WORDS), to_words(registers).as_bytes());
    }

    pub fn answer(self, ram: &Ram, answer: Answer) {
        ram.store_u64(self.state_address(), answer as u64);
    }

    /// `role` is [`SAVE_TO`] or [`RESTORE_FROM`].
    pub fn choose_slot(self, ram: &Ram, role: u64, slot: FpuSlot) {
        ram.store_u64(self.address(role), slot as u64);
    }

    pub fn take_fpu(self, ram: &Ram, slot: FpuSlot, state: &mut FpuState, components: u64) {
        let start = self.address(slot as u64);
        state.take_from_guest(components, |offset, bytes| ram.read(start + offset, bytes));
    }

    pub fn set_fpu(self, ram: &Ram, slot: FpuSlot, state: &FpuState) {
        let start = self.address(slot as u64);
        state.give_to_guest(|offset, bytes| ram.write(start + offset, bytes));
    }
}

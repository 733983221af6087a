//! The rounds of `rep movs` and `rep stos` that lie within one page, all at once.

#![expect(unsafe_code, reason = "the host's own string instruction gets overlaps right")]

use std::arch::asm;

use hedrun_memory::Claim;
use hypercall_engine::x86::gpr::{RAX, RCX};
use hypercall_engine::x86::{cr0, dr7, rflags};

use super::Interpreter;
use super::linear::Place;
use crate::operand::{Access, mask};
use crate::paging::{PAGE_SIZE, within_page};

impl Interpreter<'_> {
    /// Changes no register. Returns how many rounds it has done: none unless they are plain.
    pub(super) fn copy_within_page(&mut self, width: usize) -> u64 {
        let is_plain = self.copies_whole_pages
            && !self.is_register(0)
            && !self.flag(rflags::DF)
            && (self.cpu.cpl() < 3 || !self.flag(rflags::AC) || self.cpu.cr0 & cr0::AM == 0)
            && self.cpu.debug.dr7 & dr7::ENABLES == 0
            && !self.something_follows_each_round();
        is_plain.then(|| self.try_copy(width)).flatten().unwrap_or(0)
    }

    fn try_copy(&mut self, width: usize) -> Option<u64> {
        let (size, has_source) = (self.instruction.memory_size().size(), !self.is_register(1));
        let mut count = self.gpr(RCX, width).min(PAGE_SIZE) as usize;
        for operand in 0..=u32::from(has_source) {
            let (segment, offset) = self.address(operand);
            let before_wrapping = (mask(width) - offset).min(PAGE_SIZE) as usize + 1;
            count = count.min(within_page(self.linear(segment, offset), before_wrapping) / size);
        }
        let bytes = Some(count * size).filter(|_| count > 1)?;
        let source =
            if has_source { self.in_ram(1, bytes, Access::Read)?.1 } else { std::ptr::null_mut() };
        let (address, target) = self.in_ram(0, bytes, Access::Write)?;
        self.bus.ram.claim(address, Claim::Write);
        self.bus.ram.ram().before_write(address, bytes);

        macro_rules! repeat {
            ($instruction:literal) => {
                // SAFETY: both ranges lie within frames of guest RAM, into which Rust holds no
                // reference, and the host's direction flag is clear.
                unsafe {
                    asm!(
                        $instruction,
                        inout("rdi") target => _,
                        inout("rsi") source => _,
                        inout("rcx") count => _,
                        in("rax") self.cpu.gpr[RAX],
                        options(nostack, preserves_flags),
                    )
                }
            };
        }
        match (has_source, size) {
            (true, 1) => repeat!("rep movsb"),
            (true, 2) => repeat!("rep movsw"),
            (true, 4) => repeat!("rep movsd"),
            (true, _) => repeat!("rep movsq"),
            (false, 1) => repeat!("rep stosb"),
            (false, 2) => repeat!("rep stosw"),
            (false, 4) => repeat!("rep stosd"),
            (false, _) => repeat!("rep stosq"),
        }
        Some(count as u64)
    }

    /// The host-physical and the host address of an operand that stays within its page.
    fn in_ram(&mut self, operand: u32, size: usize, access: Access) -> Option<(u64, *mut u8)> {
        let Place::Memory(address) = self.operand_span(operand, 0, size, access).ok()?.first else {
            return None;
        };
        let frame = self.bus.ram.frame_pointer(address)?;
        Some((address, frame.wrapping_add((address % PAGE_SIZE) as usize)))
    }
}

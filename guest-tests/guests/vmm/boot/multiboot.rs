//! Loads a kernel as the Multiboot specification 0.6.96 has it.

use hedron_rt::vcpu::{Segment, VcpuState};

use super::bytes::{Result, copy, number, part, store};
use super::elf::Elf;
use crate::memory::{HIGH_MEMORY, LOW_MEMORY_END};

pub const RAM_SIZE: u64 = 64 << 20;

const LOADER_MAGIC: u64 = 0x2bad_b002;
/// Where the kernel finds its information structure.
const INFO: u64 = 0x8000;
const MEMORY_MAP: u64 = INFO + 0x100;
const COMMAND_LINE: u64 = INFO + 0x200;
const LONGEST_COMMAND_LINE: usize = 0x4000;
/// Where a BIOS leaves the port of COM1.
const BIOS_COM1: u64 = 0x400;

const HEADER_MAGIC: u64 = 0x1bad_b002;
/// In the header's flags: it names the addresses itself.
const HAS_ADDRESSES: u64 = 1 << 16;

/// The offset of the Multiboot header.
pub fn find_header(file: &[u8]) -> Option<u64> {
    (0..8192).step_by(4).find(|offset| {
        let words = [0, 4, 8].map(|field| number(file, offset + field, 4).unwrap_or(1));
        words[0] == HEADER_MAGIC && words.iter().sum::<u64>() as u32 == 0
    })
}

pub fn load(
    file: &[u8],
    header: u64,
    command_line: &[u8],
    ram: &mut [u8],
    state: &VcpuState,
) -> Result<()> {
    const NO_ADDRESSES: &str = "it is no ELF file, and its Multiboot header has no addresses";
    let entry = match number(file, header + 4, 4)? & HAS_ADDRESSES {
        0 => Elf::new(file).ok_or(NO_ADDRESSES)?.load(ram)?,
        _ => load_flat(file, header, ram)?,
    };
    if command_line.len() > LONGEST_COMMAND_LINE {
        return Err("its command line is too long");
    }
    copy(ram, COMMAND_LINE, command_line, command_line.len() as u64 + 1)?;
    describe_machine(ram);
    state.rip.set(entry);
    state.rax.set(LOADER_MAGIC);
    state.rbx.set(INFO);
    state.cr0.set(0x11);
    state.cs.set(Segment::flat(0x08, 0xc9b));
    state.set_data_segments(Segment::flat(0x10, 0xc93));
    Ok(())
}

fn load_flat(file: &[u8], header: u64, ram: &mut [u8]) -> Result<u64> {
    const OUT_OF_ORDER: &str = "the addresses in its Multiboot header are out of order";
    let field = |index: u64| number(file, header + 12 + 4 * index, 4);
    let start = field(1)?;
    let offset = field(0)?
        .checked_sub(start)
        .and_then(|before| header.checked_sub(before))
        .ok_or(OUT_OF_ORDER)?;
    let size = match field(2)? {
        0 => file.len() as u64 - offset,
        end => end.checked_sub(start).ok_or(OUT_OF_ORDER)?,
    };
    copy(ram, start, part(file, offset, size)?, field(3)?.saturating_sub(start).max(size))?;
    field(4)
}

fn describe_machine(ram: &mut [u8]) {
    const HAS_SIZES_COMMAND_LINE_AND_MAP: u64 = 0x45;
    const AVAILABLE: u64 = 1;
    let mut put = |address, words: &[u64]| store(ram, address, 4, words);
    let high_size = RAM_SIZE - HIGH_MEMORY;
    put(
        INFO,
        &[HAS_SIZES_COMMAND_LINE_AND_MAP, LOW_MEMORY_END >> 10, high_size >> 10, 0, COMMAND_LINE],
    );
    put(INFO + 44, &[48, MEMORY_MAP]);
    put(MEMORY_MAP, &[20, 0, 0, LOW_MEMORY_END, 0, AVAILABLE]);
    put(MEMORY_MAP + 24, &[20, HIGH_MEMORY, 0, high_size, 0, AVAILABLE]);
    put(BIOS_COM1, &[0x3f8, 0, 0, 0]);
}

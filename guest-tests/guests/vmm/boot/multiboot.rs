//! Loads a kernel as the Multiboot specification 0.6.96 has it.

use crate::memory::RAM_SIZE;

pub const LOADER_MAGIC: u64 = 0x2bad_b002;
/// Where the kernel finds its information structure.
pub const INFO: u64 = 0x8000;
const MEMORY_MAP: u64 = INFO + 0x100;
const COMMAND_LINE: u64 = INFO + 0x200;
const LONGEST_COMMAND_LINE: usize = 0x4000;
const LOW_MEMORY_END: u64 = 0x9_fc00;
const HIGH_MEMORY: u64 = 0x10_0000;
/// Where a BIOS leaves the port of COM1.
const BIOS_COM1: u64 = 0x400;

const HEADER_MAGIC: u64 = 0x1bad_b002;
/// In the header's flags: it names the addresses itself.
const HAS_ADDRESSES: u64 = 1 << 16;

type Result<T> = core::result::Result<T, &'static str>;

const CUT_SHORT: &str = "the file is cut short";

fn part(file: &[u8], offset: u64, size: u64) -> Result<&[u8]> {
    file.get(offset as usize..).and_then(|rest| rest.get(..size as usize)).ok_or(CUT_SHORT)
}

fn number(file: &[u8], offset: u64, size: u64) -> Result<u64> {
    Ok(part(file, offset, size)?.iter().rfold(0, |value, byte| value << 8 | u64::from(*byte)))
}

fn copy(ram: &mut [u8], address: u64, bytes: &[u8], size: u64) -> Result<()> {
    let place = ram.get_mut(address as usize..).and_then(|rest| rest.get_mut(..size as usize));
    let (filled, rest) = place
        .and_then(|place| place.split_at_mut_checked(bytes.len()))
        .ok_or("a segment does not fit in the guest's memory")?;
    filled.copy_from_slice(bytes);
    rest.fill(0);
    Ok(())
}

/// Returns the entry point.
pub fn load(file: &[u8], command_line: &[u8], ram: &mut [u8]) -> Result<u64> {
    let is_header = |offset: &u64| {
        let words = [0, 4, 8].map(|field| number(file, offset + field, 4).unwrap_or(1));
        words[0] == HEADER_MAGIC && words.iter().sum::<u64>() as u32 == 0
    };
    let header = (0..8192).step_by(4).find(is_header).ok_or("it has no Multiboot header")?;
    let entry = match number(file, header + 4, 4)? & HAS_ADDRESSES {
        0 => load_elf(file, ram)?,
        _ => load_flat(file, header, ram)?,
    };
    if command_line.len() > LONGEST_COMMAND_LINE {
        return Err("its command line is too long");
    }
    copy(ram, COMMAND_LINE, command_line, command_line.len() as u64 + 1)?;
    describe_machine(ram);
    Ok(entry)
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

fn load_elf(file: &[u8], ram: &mut [u8]) -> Result<u64> {
    const LOAD: u64 = 1;
    let word = match part(file, 0, 5)? {
        b"\x7fELF\x01" => 4,
        b"\x7fELF\x02" => 8,
        _ => return Err("it is no ELF file, and its Multiboot header has no addresses"),
    };
    let (mut entry, table) = (number(file, 24, word)?, number(file, 24 + word, word)?);
    let (stride, count) = (number(file, 30 + 3 * word, 2)?, number(file, 32 + 3 * word, 2)?);
    let linked_entry = entry;
    for index in 0..count {
        let header = part(file, table.saturating_add(index * stride), stride)?;
        let field = |index| number(header, index * word, word);
        if number(header, 0, 4)? == LOAD {
            let (linked, physical, size) = (field(2)?, field(3)?, field(5)?);
            copy(ram, physical, part(file, field(1)?, field(4)?)?, size)?;
            if linked_entry.wrapping_sub(linked) < size {
                entry = physical + linked_entry.wrapping_sub(linked);
            }
        }
    }
    Ok(entry)
}

fn describe_machine(ram: &mut [u8]) {
    const HAS_SIZES_COMMAND_LINE_AND_MAP: u64 = 0x45;
    const AVAILABLE: u64 = 1;
    let mut put = |address: u64, words: &[u64]| {
        for (bytes, word) in ram[address as usize..].chunks_mut(4).zip(words) {
            bytes.copy_from_slice(&(*word as u32).to_le_bytes());
        }
    };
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

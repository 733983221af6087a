//! Any bytes as the ELF file of a roottask, and as that of a POWER guest.

use hypercall_engine::fuzzing::boot_in_each_dialect;
use hypercall_engine::hedron::abi::PAGE_SIZE;
use object::elf::{EM_PPC64, EM_X86_64};

use super::assert_printable;
use crate::hedron::read_roottask;
use crate::image::Image;
use crate::pef::Program;

const FILE_FRAME: u64 = 0x2000;
const POWER_MEMORY: u64 = 1 << 20;

pub fn check(input: &[u8]) {
    let image = || Image::from_bytes("program", input.into());
    match read_roottask(&image()) {
        Ok(program) => {
            let file = FILE_FRAME..FILE_FRAME + (input.len() as u64).div_ceil(PAGE_SIZE);
            boot_in_each_dialect(&program.at(FILE_FRAME * PAGE_SIZE, 0x100), file);
        }
        Err(error) => assert_printable(error),
    }
    match Program::parse(image(), POWER_MEMORY, "") {
        Ok(Program { base, bytes, end, entry, .. }) => {
            let measured = base..base + bytes.len() as u64;
            assert!(measured.end <= end && end <= POWER_MEMORY);
            assert!(measured.contains(&entry) && entry.is_multiple_of(4));
        }
        Err(error) => assert_printable(error),
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    const HEADER: u64 = 64;
    const SEGMENT: u64 = 56;
    let file = |machine: u16, segments: u64| {
        let segment = |index: u64| {
            let address = 0x1_0000 + 0x2000 * index + 8 * index;
            [(4 + index % 4) << 32 | 1, 8 * index, address, address, 32, 32, 8]
        };
        let ident = u64::from_le_bytes(*b"\x7fELF\x02\x01\x01\0");
        let kind = 1 << 32 | u64::from(machine) << 16 | 2;
        let header = [ident, 0, kind, 0x1_0000, HEADER, 0, SEGMENT << 48 | HEADER << 32, segments];
        let words = header.into_iter().chain((0..segments).flat_map(segment));
        words.flat_map(u64::to_le_bytes).collect::<Vec<_>>()
    };
    let small = [EM_X86_64, EM_PPC64].map(|machine| [1, 4].map(|count| file(machine.0, count)));
    let mut seeds = small.concat();
    seeds.push([file(EM_X86_64.0, 3), vec![0; 3 * PAGE_SIZE as usize]].concat());
    seeds
}

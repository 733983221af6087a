//! Names and backtraces from a damaged ELF file. The input is a list of changes to a real guest,
//! since changes to a whole file would seldom hit its small tables.

use std::ops::Range;
use std::sync::LazyLock;

use hedrun_guests::HELLO;
use object::read::elf::{ElfFile64, FileHeader};
use object::{LittleEndian as LE, Object, ObjectSection};

use super::assert_printable;
use crate::debug::{Backtrace, Memory, StackTop, Symbols, call_site};
use crate::image::Image;

const STACK: Range<u64> = 0x7000_0000..0x7000_0100;

struct Guest {
    /// The offsets of the headers, and of each section that is read.
    parts: Vec<Range<u64>>,
    code: Range<u64>,
}

static GUEST: LazyLock<Guest> = LazyLock::new(|| {
    let file = ElfFile64::<LE>::parse(HELLO).unwrap();
    let sections = file.sections().filter_map(|section| section.file_range());
    let headers = [0..64, 64..64 + 4 * 56, file.elf_header().e_shoff(LE)..HELLO.len() as u64];
    let parts = sections.map(|(start, size)| start..start + size).chain(headers);
    let text = file.section_by_name(".text").unwrap();
    let code = text.address()..text.address() + text.size();
    Guest { parts: parts.filter(|part| !part.is_empty()).collect(), code }
});

/// A stack of return addresses. No code can be read, so the file counts as the running one.
struct Stack(u64);

impl Stack {
    fn code_address(&self, index: u64) -> u64 {
        GUEST.code.start + (self.0 + 97 * index) % (GUEST.code.end - GUEST.code.start)
    }
}

impl Memory for Stack {
    fn read(&self, address: u64, bytes: &mut [u8]) -> usize {
        let (true, Ok(word)) = (STACK.contains(&address), <&mut [u8; 8]>::try_from(bytes)) else {
            return 0;
        };
        *word = self.code_address((address - STACK.start) / 8).to_le_bytes();
        8
    }
}

pub fn check(input: &[u8]) {
    let Some((place, changes)) = input.split_first_chunk() else { return };
    let mut file = HELLO.to_vec();
    for &[part, low, high, byte] in changes.as_chunks().0 {
        let part = &GUEST.parts[usize::from(part) % GUEST.parts.len()];
        let offset = u64::from(u16::from_le_bytes([low, high])) % (part.end - part.start);
        file[(part.start + offset) as usize] = byte;
    }
    let mut symbols = Symbols::default();
    symbols.add(Image::from_bytes("guest", file).into());
    let stack = Stack(u16::from_le_bytes(*place).into());
    for index in 0..4 {
        let top = StackTop { rip: stack.code_address(index), rsp: STACK.start, rbp: STACK.start };
        let found = symbols.locate(top.rip, &stack);
        assert!(found.is_some() || !changes.is_empty(), "the unchanged guest has names");
        if let Some(place) = found {
            assert!(!place.frames.is_empty());
            assert!(place.function_start.is_none_or(|start| start <= top.rip));
        }
        assert_printable(call_site(top, &symbols, &stack));
        Backtrace::take(top, &symbols, &stack).0.iter().for_each(assert_printable);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let changes = (0..GUEST.parts.len() as u8).map(|part| vec![part, 1, part, 8, 0, 0xff]);
    changes.chain([vec![0, 0]]).collect()
}

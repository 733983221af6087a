//! ELF files of 32 and 64 bits.

use super::bytes::{Result, copy, number, part};

const LOAD: u64 = 1;
const NOTE: u64 = 4;

#[derive(Clone, Copy)]
pub struct Elf<'a> {
    file: &'a [u8],
    /// The size of an address.
    word: u64,
}

struct Segment<'a> {
    bytes: &'a [u8],
    linked: u64,
    physical: u64,
    size: u64,
}

impl<'a> Elf<'a> {
    pub fn new(file: &'a [u8]) -> Option<Self> {
        match file.get(..5)? {
            b"\x7fELF\x01" => Some(Self { file, word: 4 }),
            b"\x7fELF\x02" => Some(Self { file, word: 8 }),
            _ => None,
        }
    }

    pub fn is_64_bit(self) -> bool {
        self.word == 8
    }

    fn each_segment(
        self,
        kind: u64,
        mut visit: impl FnMut(Segment<'a>) -> Result<()>,
    ) -> Result<()> {
        let Self { file, word } = self;
        let table = number(file, 24 + word, word)?;
        let (stride, count) = (number(file, 30 + 3 * word, 2)?, number(file, 32 + 3 * word, 2)?);
        for index in 0..count {
            let header = part(file, table.saturating_add(index * stride), stride)?;
            let field = |index| number(header, index * word, word);
            if number(header, 0, 4)? == kind {
                let bytes = part(file, field(1)?, field(4)?)?;
                visit(Segment { bytes, linked: field(2)?, physical: field(3)?, size: field(5)? })?;
            }
        }
        Ok(())
    }

    /// Returns the physical address of the entry point.
    pub fn load(self, ram: &mut [u8]) -> Result<u64> {
        let linked_entry = number(self.file, 24, self.word)?;
        let mut entry = linked_entry;
        self.each_segment(LOAD, |Segment { bytes, linked, physical, size }| {
            copy(ram, physical, bytes, size)?;
            if linked_entry.wrapping_sub(linked) < size {
                entry = physical + linked_entry.wrapping_sub(linked);
            }
            Ok(())
        })?;
        Ok(entry)
    }

    /// The physical address after the highest segment.
    pub fn end(self) -> Result<u64> {
        let mut end = 0;
        self.each_segment(LOAD, |segment| {
            end = end.max(segment.physical.saturating_add(segment.size));
            Ok(())
        })?;
        Ok(end)
    }

    /// `owner` ends with its NUL. The search ends at the first note that is damaged.
    pub fn has_note_of(self, owner: &[u8]) -> bool {
        let mut found = false;
        let _ = self.each_segment(NOTE, |Segment { bytes, .. }| {
            let mut offset = 0;
            while offset < bytes.len() as u64 {
                let (name, content) = (number(bytes, offset, 4)?, number(bytes, offset + 4, 4)?);
                found |= part(bytes, offset + 12, name)? == owner;
                offset += 12 + name.next_multiple_of(4) + content.next_multiple_of(4);
            }
            Ok(())
        });
        found
    }
}

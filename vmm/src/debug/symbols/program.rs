//! What one ELF file tells of its code. A stripped or damaged file only means fewer names.

use std::borrow::Cow;
use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use addr2line::Context;
use gimli::{Dwarf, RunTimeEndian};
use hypercall_engine::hedron::abi::USER_END;
use object::{
    Architecture, Object, ObjectSection, ObjectSegment, ObjectSymbol, ReadCache, SectionKind,
};

use super::unwind::{Reader, UnwindTables};
use super::{Frame, Place};
use crate::debug::Memory;
use crate::image::Image;

/// How many bytes around an address tell one program from another.
const FINGERPRINT: u64 = 32;
const PAGES_COMPARED: usize = 8;
const PAGE: u64 = 4096;
/// Headers can name the same bytes many times, or claim any size after decompression. So all that
/// is taken from a file may be this many times its size.
const MOST_GROWTH: u64 = 32;

struct Budget(Cell<u64>);

impl Budget {
    fn spend(&self, bytes: u64) -> bool {
        self.0.get().checked_sub(bytes).map(|left| self.0.set(left)).is_some()
    }
}

struct Code {
    addresses: Range<u64>,
    /// Empty in a file that has only debug information.
    bytes: Vec<u8>,
}

struct Symbol {
    addresses: Range<u64>,
    name: String,
}

pub struct Program {
    /// Of x86-64.
    pub is_for_user_space: bool,
    code: Vec<Code>,
    /// Sorted.
    symbols: Vec<Symbol>,
    lines: Option<Context<Reader>>,
    tables: UnwindTables,
}

impl Program {
    pub fn is_readable(image: &Image) -> bool {
        image.reader().is_ok_and(|reader| object::File::parse(&ReadCache::new(reader)).is_ok())
    }

    /// The code and the unwind tables are always those of `image`.
    pub fn read(image: &Image, debug: Option<&Image>) -> Option<Self> {
        let program = Self::read_one(image)?;
        Some(match debug.and_then(Self::read_one) {
            Some(Self { symbols, lines, .. }) => Self { symbols, lines, ..program },
            None => program,
        })
    }

    fn read_one(image: &Image) -> Option<Self> {
        let cache = ReadCache::new(image.reader().ok()?);
        let file = object::File::parse(&cache).ok()?;
        let endian =
            if file.is_little_endian() { RunTimeEndian::Little } else { RunTimeEndian::Big };
        let budget = Budget(image.size().saturating_mul(MOST_GROWTH).into());
        let section = |name: &str| {
            let section = file.section_by_name(name);
            let data = section.as_ref().and_then(|section| {
                let size = section.compressed_file_range().ok()?.uncompressed_size;
                budget.spend(size).then(|| section.uncompressed_data().ok())?
            });
            let reader = Reader::new(data.unwrap_or_default().into(), endian);
            (reader, section.map_or(0, |section| section.address()))
        };
        let dwarf = Dwarf::load(|id| Ok::<_, gimli::Error>(section(id.name()).0));
        Some(Self {
            is_for_user_space: file.architecture() == Architecture::X86_64
                && file.entry() < USER_END,
            code: code(&file, &budget),
            symbols: symbols(&file, &budget),
            lines: dwarf.and_then(Context::from_dwarf).ok(),
            tables: UnwindTables::new(section(".eh_frame"), section(".debug_frame").0),
        })
    }

    /// A few bytes may differ, since programs patch themselves.
    pub fn is_at(&self, address: u64, offset: u64, memory: &dyn Memory) -> bool {
        let own = address.wrapping_sub(offset);
        let Some(code) = self.code.iter().find(|code| code.addresses.contains(&own)) else {
            return false;
        };
        let start = (own - own % FINGERPRINT).max(code.addresses.start);
        let expected =
            code.bytes.get((start - code.addresses.start) as usize..).unwrap_or_default();
        let mut seen = [0; FINGERPRINT as usize];
        let length = memory.read(start.wrapping_add(offset), &mut seen).min(expected.len());
        seen[..length].iter().zip(expected).filter(|(a, b)| a != b).count() <= length / 4
    }

    pub fn code_from(&self, address: u64) -> Option<&[u8]> {
        let code = self.code.iter().find(|code| code.addresses.contains(&address))?;
        code.bytes.get((address - code.addresses.start) as usize..)
    }

    /// Its code in pieces, each up to the end of its page.
    fn pages(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.code.iter().flat_map(|code| {
            let (mut address, mut rest) = (code.addresses.start, &code.bytes[..]);
            std::iter::from_fn(move || {
                let length = rest.len().min((PAGE - address % PAGE) as usize);
                let piece = (address, rest.split_off(..length)?);
                address = address.wrapping_add(length as u64);
                (length > 0).then_some(piece)
            })
        })
    }

    /// Where a library must be for `address` to be in it.
    pub fn find_offset(&self, address: u64, memory: &dyn Memory) -> Option<u64> {
        let (page, mut seen) = (address - address % PAGE, [0; PAGE as usize]);
        let length = memory.read(page, &mut seen);
        let is_same = |bytes: &[u8]| {
            (address % PAGE) < bytes.len() as u64 && seen[..length].starts_with(bytes)
        };
        self.pages()
            .find(|(own, bytes)| own % PAGE == 0 && is_same(bytes))
            .map(|(own, _)| page.wrapping_sub(own))
    }

    /// Whether some pages of its code are in `memory`, and no others in their place.
    pub fn is_loaded(&self, offset: u64, memory: &dyn Memory) -> bool {
        let mut seen = [0; PAGE as usize];
        let mut present = self.pages().filter_map(|(own, bytes)| {
            let length = memory.read(own.wrapping_add(offset), &mut seen[..bytes.len()]);
            (length > 0).then(|| seen[..length] == *bytes)
        });
        present.next() == Some(true) && present.take(PAGES_COMPARED).all(|is_same| is_same)
    }

    pub fn place(&self, address: u64, offset: u64) -> Place {
        let own = address.wrapping_sub(offset);
        let before = &self.symbols[..self.symbols.partition_point(|s| s.addresses.start <= own)];
        let symbol = before.last().filter(|symbol| symbol.addresses.contains(&own));
        let mut frames = self.inlined_frames(own, address).unwrap_or_default();
        if frames.is_empty() {
            frames.push(Frame::unknown(address));
        }
        // With line tables alone, only the symbol has the function's whole path.
        if let Some((symbol, outermost)) = symbol.zip(frames.last_mut()) {
            outermost.function = Some(demangle(&symbol.name));
        }
        let function_start = symbol.map(|symbol| symbol.addresses.start.wrapping_add(offset));
        Place { frames, function_start, unwind: self.tables.at(own) }
    }

    fn inlined_frames(&self, own: u64, address: u64) -> Option<Vec<Frame>> {
        let mut found = self.lines.as_ref()?.find_frames(own).skip_all_loads().ok()?;
        let mut frames = Vec::new();
        while let Some(frame) = found.next().ok()? {
            let function = frame.function.and_then(|name| Some(demangle(&name.raw_name().ok()?)));
            let source = frame.location.and_then(|at| Some((at.file?.into(), at.line?)));
            frames.push(Frame { address, function, source });
        }
        Some(frames)
    }
}

fn demangle(name: &str) -> Arc<str> {
    addr2line::demangle_auto(Cow::Borrowed(name), None).into()
}

fn code<'a>(file: &impl Object<'a>, budget: &Budget) -> Vec<Code> {
    let executable = file.segments().filter(|segment| segment.permissions().executable());
    let code =
        executable.filter(|segment| budget.spend(segment.file_range().1)).map(|segment| Code {
            addresses: segment.address()..segment.address().saturating_add(segment.size()),
            bytes: segment.data().unwrap_or_default().into(),
        });
    code.collect()
}

fn symbols<'a>(file: &impl Object<'a>, budget: &Budget) -> Vec<Symbol> {
    let named = file.symbols().filter_map(|symbol| Some((symbol.name().ok()?, symbol)));
    let named = named.take_while(|(name, _)| budget.spend(name.len() as u64));
    let code_symbols = named.filter(|(name, _)| !name.is_empty()).filter_map(|(name, symbol)| {
        let section = file.section_by_index(symbol.section_index()?).ok()?;
        // Assembly labels have no size, and reach to the next symbol.
        let end = match symbol.size() {
            0 => section.address().saturating_add(section.size()),
            size => symbol.address().saturating_add(size),
        };
        (section.kind() == SectionKind::Text || symbol.kind() == object::SymbolKind::Text)
            .then(|| Symbol { addresses: symbol.address()..end, name: name.into() })
    });
    let mut symbols: Vec<_> = code_symbols.collect();
    symbols.sort_by_key(|symbol| symbol.addresses.start);
    symbols
}

#[cfg(test)]
mod tests {
    use hedrun_guests::HELLO;

    use super::*;

    const SEGMENTS_OFFSET: usize = 32;
    const SEGMENT_COUNT: usize = 56;

    fn put(file: &mut [u8], offset: usize, bytes: &[u8]) {
        file[offset..][..bytes.len()].copy_from_slice(bytes);
    }

    /// Appends new contents for a section, and returns the offset of its header.
    fn replace_section(file: &mut Vec<u8>, name: &str, contents: &[u8]) -> usize {
        let index = object::File::parse(HELLO).unwrap().section_by_name(name).unwrap().index();
        let header = usize::from_le_bytes(*HELLO[40..].first_chunk().unwrap()) + 64 * index.0;
        let place = [file.len(), contents.len()].map(usize::to_le_bytes);
        put(file, header + 24, place.as_flattened());
        file.extend(contents);
        header
    }

    fn read(file: &[u8]) -> Program {
        Program::read(&Image::from_bytes("file", file.into()), None).unwrap()
    }

    #[test]
    fn segments_that_all_hold_the_whole_file_are_not_all_copied() {
        let mut file = HELLO.to_vec();
        put(&mut file, SEGMENTS_OFFSET, &HELLO.len().to_le_bytes());
        put(&mut file, SEGMENT_COUNT, &500u16.to_le_bytes());
        let executable = [5 << 32 | 1, 0, 0, 0, HELLO.len(), HELLO.len(), 1];
        file.extend(executable.map(usize::to_le_bytes).as_flattened().repeat(500));
        let copied: usize = read(&file).code.iter().map(|code| code.bytes.len()).sum();
        assert!((1..=MOST_GROWTH as usize * file.len()).contains(&copied), "{copied}");
    }

    #[test]
    fn symbols_that_share_one_long_name_are_not_all_copied() {
        let mut file = HELLO.to_vec();
        let function = [1 << 48 | 2 << 32, 0, 1].map(u64::to_le_bytes);
        replace_section(&mut file, ".symtab", &function.as_flattened().repeat(10_000));
        replace_section(&mut file, ".strtab", &[&[b'a'; 4000][..], &[0]].concat());
        let copied: usize = read(&file).symbols.iter().map(|symbol| symbol.name.len()).sum();
        assert!((1..=MOST_GROWTH as usize * file.len()).contains(&copied), "{copied}");
    }

    #[test]
    fn a_section_is_decompressed_only_to_a_plausible_size() {
        const COMPRESSED: u64 = 0x800;
        const ZSTD: usize = 2;
        const RUN: usize = 1 << 17;
        let has_lines = |runs: usize| {
            let mut section = [ZSTD, runs * RUN, 1].map(usize::to_le_bytes).concat();
            section.extend([0x28, 0xb5, 0x2f, 0xfd, 0, 0x38]);
            for run in 1..=runs {
                let block = RUN << 3 | 2 | usize::from(run == runs);
                section.extend(block.to_le_bytes()[..3].iter().chain(&[0xff]));
            }
            let mut file = HELLO.to_vec();
            let header = replace_section(&mut file, ".debug_info", &section);
            put(&mut file, header + 8, &COMPRESSED.to_le_bytes());
            read(&file).lines.is_some()
        };
        // Its bytes are no DWARF, so only a section that is left out gives no error.
        assert_eq!([has_lines(1), has_lines(100)], [false, true]);
    }
}

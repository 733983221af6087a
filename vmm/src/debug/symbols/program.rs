//! What one ELF file tells of its code. A stripped or damaged file only means fewer names.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use addr2line::Context;
use gimli::{Dwarf, EndianArcSlice, RunTimeEndian};
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, ReadCache, SectionKind};

use super::unwind::UnwindTables;
use super::{Frame, Place};
use crate::debug::Memory;
use crate::image::Image;

pub type Reader = EndianArcSlice<RunTimeEndian>;

/// How many bytes around an address tell one program from another.
const FINGERPRINT: u64 = 32;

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
    code: Vec<Code>,
    /// Sorted.
    symbols: Vec<Symbol>,
    lines: Option<Context<Reader>>,
    tables: UnwindTables,
}

impl Program {
    pub fn read(image: &Image) -> Option<Self> {
        let cache = ReadCache::new(image.reader().ok()?);
        let file = object::File::parse(&cache).ok()?;
        let endian =
            if file.is_little_endian() { RunTimeEndian::Little } else { RunTimeEndian::Big };
        let section = |name: &str| {
            let section = file.section_by_name(name);
            let data = section.as_ref().and_then(|section| section.uncompressed_data().ok());
            let reader = Reader::new(data.unwrap_or_default().into(), endian);
            (reader, section.map_or(0, |section| section.address()))
        };
        let dwarf = Dwarf::load(|id| Ok::<_, gimli::Error>(section(id.name()).0));
        Some(Self {
            code: code(&file),
            symbols: symbols(&file),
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

fn code<'a>(file: &impl Object<'a>) -> Vec<Code> {
    let executable = file.segments().filter(|segment| segment.permissions().executable());
    let code = executable.map(|segment| Code {
        addresses: segment.address()..segment.address().saturating_add(segment.size()),
        bytes: segment.data().unwrap_or_default().into(),
    });
    code.collect()
}

fn symbols<'a>(file: &impl Object<'a>) -> Vec<Symbol> {
    let code_symbols = file.symbols().filter_map(|symbol| {
        let section = file.section_by_index(symbol.section_index()?).ok()?;
        let name = symbol.name().ok().filter(|name| !name.is_empty())?;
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

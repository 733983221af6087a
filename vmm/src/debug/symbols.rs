//! From addresses to the names of functions.

use std::cell::OnceCell;
use std::ops::Range;

use object::read::elf::ElfFile64;
use object::{LittleEndian, Object, ObjectSection, ObjectSymbol, ReadCache, SectionKind};

use crate::image::Image;
use crate::message::Printable;

/// Reads the file only when the first name is needed, which keeps it out of start-up.
pub struct Symbols {
    image: Image,
    sorted: OnceCell<Vec<Symbol>>,
}

struct Symbol {
    addresses: Range<u64>,
    name: String,
}

impl Symbols {
    pub fn new(image: Image) -> Self {
        Self { image, sorted: OnceCell::new() }
    }

    /// For example `main+0x1c (0x401234)`, or the bare address.
    pub fn describe(&self, address: u64) -> String {
        let symbols = self.sorted.get_or_init(|| read(&self.image).unwrap_or_default());
        let before = &symbols[..symbols.partition_point(|s| s.addresses.start <= address)];
        match before.last().filter(|symbol| symbol.addresses.contains(&address)) {
            Some(Symbol { addresses, name }) => {
                let name = format!("{:#}", rustc_demangle::demangle(name));
                format!("{}+{:#x} ({address:#x})", Printable(name), address - addresses.start)
            }
            None => format!("{address:#x}"),
        }
    }
}

/// A stripped or damaged symbol table only means fewer names.
fn read(image: &Image) -> Option<Vec<Symbol>> {
    let cache = ReadCache::new(image.reader().ok()?);
    let file = ElfFile64::<LittleEndian, _>::parse(&cache).ok()?;
    let code_symbol = |symbol: object::read::elf::ElfSymbol64<'_, '_, _, _>| {
        let section = file.section_by_index(symbol.section_index()?).ok()?;
        let name = symbol.name().ok().filter(|name| !name.is_empty())?;
        // Assembly labels have no size, and reach to the next symbol.
        let end = match symbol.size() {
            0 => section.address().saturating_add(section.size()),
            size => symbol.address().saturating_add(size),
        };
        (section.kind() == SectionKind::Text)
            .then(|| Symbol { addresses: symbol.address()..end, name: name.into() })
    };
    let mut symbols: Vec<_> = file.symbols().filter_map(code_symbol).collect();
    symbols.sort_by_key(|symbol| symbol.addresses.start);
    Some(symbols)
}

//! From a ppc64le ELF file to the bytes that lie in memory.

use std::io::Read;

use object::LittleEndian as LE;
use object::elf::{self, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};

use crate::error::Error;
use crate::image::Image;
use crate::pef::error::{ElfProblem, PefError};
use crate::size::Size;

/// With translation off, the top four bits of an address are ignored.
const ADDRESS_BITS: u64 = u64::MAX >> 4;

pub struct Program {
    /// For its name and its symbols.
    pub image: Image,
    pub base: u64,
    /// From `base` to the last byte that comes from the file. This is what is measured.
    pub bytes: Vec<u8>,
    /// Past `.bss`.
    pub end: u64,
    pub entry: u64,
}

impl Program {
    /// `advice` says what to do if the program reaches past `limit`.
    pub fn parse(image: Image, limit: u64, advice: &'static str) -> Result<Self, Error> {
        const LARGEST_FILE: u64 = 4 << 30;
        let mut file = Vec::new();
        let read = |limit, file: &mut Vec<u8>| {
            file.clear();
            image.reader()?.take(limit).read_to_end(file).map_err(|error| image.error(error))
        };
        // A disk image that was named by mistake need not be read whole.
        read(4, &mut file)?;
        if file == elf::ELFMAG {
            read(LARGEST_FILE, &mut file)?;
        }
        match flatten(&file, limit, advice) {
            Ok((base, bytes, end, entry)) => Ok(Self { image, base, bytes, end, entry }),
            Err(problem) => Err(PefError::Elf { file: image.to_string(), problem }.into()),
        }
    }
}

/// Returns the base, the bytes, the end and the entry point.
fn flatten(
    file: &[u8],
    limit: u64,
    advice: &'static str,
) -> Result<(u64, Vec<u8>, u64, u64), ElfProblem> {
    let header = header(file)?;
    let headers = header.program_headers(LE, file);
    let headers = headers.map_err(|_| ElfProblem::Damaged("its program headers"))?;
    let mut loaded: Vec<_> =
        headers.iter().filter(|it| it.p_type(LE) == elf::PT_LOAD && it.p_memsz(LE) > 0).collect();
    loaded.sort_by_key(|segment| segment.p_paddr(LE) & ADDRESS_BITS);

    let base = loaded.first().ok_or(ElfProblem::NoSegment)?.p_paddr(LE) & ADDRESS_BITS;
    let (mut bytes, mut end, mut entry) = (Vec::new(), base, None);
    for segment in loaded {
        let (address, size) = (segment.p_paddr(LE) & ADDRESS_BITS, segment.p_memsz(LE));
        let data = segment.data(LE, file).ok().filter(|data| data.len() as u64 <= size);
        let data = data.ok_or(ElfProblem::Damaged("a segment"))?;
        if address < end {
            return Err(ElfProblem::Overlap(address));
        }
        end = address.saturating_add(size);
        if end > limit {
            return Err(ElfProblem::TooHigh { address, limit: Size(limit), advice });
        }
        if !data.is_empty() {
            bytes.resize((address - base) as usize, 0);
            bytes.extend(data);
        }
        let offset = header.e_entry(LE).wrapping_sub(segment.p_vaddr(LE));
        entry = entry.or((offset < data.len() as u64).then(|| address + offset));
    }
    let entry = entry.filter(|entry| entry.is_multiple_of(4));
    Ok((base, bytes, end, entry.ok_or(ElfProblem::BadEntry(header.e_entry(LE)))?))
}

fn header(file: &[u8]) -> Result<&FileHeader64<LE>, ElfProblem> {
    const CLASS_64_LITTLE_ENDIAN: [u8; 2] = [2, 1];
    let ident = file.strip_prefix(&elf::ELFMAG).ok_or(ElfProblem::NotElf)?;
    if ident.first_chunk().is_some_and(|kind| *kind != CLASS_64_LITTLE_ENDIAN) {
        return Err(ElfProblem::OtherArchitecture);
    }
    let header = FileHeader64::<LE>::parse(file).map_err(|_| ElfProblem::Damaged("its header"))?;
    if header.e_machine(LE) != elf::EM_PPC64 {
        Err(ElfProblem::OtherArchitecture)
    } else if header.e_type(LE) != elf::ET_EXEC {
        Err(ElfProblem::NotExecutable)
    } else {
        Ok(header)
    }
}

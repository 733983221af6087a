//! The real kernel's rules for a roottask, with the explanations that it does not give.

use std::io::Read;

use hypercall_engine::hedron::abi::{PAGE_SIZE, ROOT_UTCB_ADDRESS, Rights};
use hypercall_engine::hedron::{Roottask, Segment};
use object::elf::{self, FileHeader64, ProgramHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian as LE, ReadCache};
use rangemap::RangeSet;
use thiserror::Error;

use super::BootError;
use crate::error::Error;
use crate::image::Image;
use crate::message::say;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum Problem {
    #[error("it is empty")]
    Empty,
    #[error("it is not an ELF file")]
    NotElf,
    #[error("it is a 32-bit ELF file. Build it for x86-64")]
    Not64Bit,
    #[error("it is an ELF file for another architecture. Build it for x86-64")]
    OtherArchitecture,
    #[error(
        "it is position-independent (PIE, ELF type ET_DYN). Link it with `-static -no-pie`, or \
         in Rust with `-C relocation-model=static`"
    )]
    PositionIndependent,
    #[error("it is not a linked executable (ELF type ET_EXEC)")]
    NotExecutable,
    #[error("it is truncated or damaged: its {0} cannot be read")]
    Damaged(&'static str),
    #[error("it has no loadable segment")]
    NoSegment,
    #[error("segment {index} at {address:#x} {problem}")]
    Segment { index: usize, address: u64, problem: SegmentProblem },
}

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum SegmentProblem {
    #[error(
        "has {memory_size:#x} bytes in memory and {file_size:#x} in the file, but Hedron loads \
         no .bss (it says \"Bad ELF\"). In the linker script, put .bss into .data: \
         `.data : {{ *(.data .data.*) *(.bss .bss.*) *(COMMON) BYTE(0) }}`"
    )]
    Bss { file_size: u64, memory_size: u64 },
    #[error(
        "is misaligned: Hedron maps segments in place, so the address and the file offset \
         ({offset:#x}) must agree modulo 4096 (it says \"Bad ELF\"). In the linker script, start \
         each segment with `. = ALIGN(4096);`, and link with `-z max-page-size=4096` and without \
         `-n` or `-N`"
    )]
    Misaligned { offset: u64 },
    #[error("runs past the end of the file, which is truncated at {file_size} bytes")]
    Truncated { file_size: u64 },
    #[error(
        "does not end below {ROOT_UTCB_ADDRESS:#x}, where the UTCB and the HIP are. Link the \
         roottask at a lower address"
    )]
    TooHigh,
}

/// Its segments' frames count from the start of the file.
#[derive(Debug, PartialEq, Eq)]
pub struct Program {
    entry: u64,
    segments: Vec<Segment>,
    /// The first segment whose last page the kernel leaves out, and that page's address.
    lost_page: Option<(usize, u64)>,
}

impl Program {
    /// The roottask, once its file lies at this physical address.
    pub fn at(mut self, address: u64, hip_frame: u64) -> Roottask {
        for segment in &mut self.segments {
            segment.first_frame += address / PAGE_SIZE;
        }
        Roottask { entry: self.entry, segments: self.segments, hip_frame }
    }
}

/// Without the warning of [`parse`].
pub fn read(image: &Image) -> Result<Program, Error> {
    let mut start = Vec::new();
    image.reader()?.take(20).read_to_end(&mut start).map_err(|error| image.error(error))?;
    let data = ReadCache::new(image.reader()?);
    let program = identify(&start).and_then(|()| read_program(&data, image.size()));
    Ok(program.map_err(|problem| BootError::Elf { file: image.to_string(), problem })?)
}

pub fn parse(image: &Image) -> Result<Program, Error> {
    let program = read(image)?;
    if let Some((index, address)) = program.lost_page {
        say!(
            "warning: segment {index} of {image} does not start on a page boundary, so Hedron \
             leaves out its last page, at {address:#x}. In the linker script, start each segment \
             with `. = ALIGN(4096);`"
        );
    }
    Ok(program)
}

/// Tells apart the files that the 64-bit parser would reject alike.
fn identify(start: &[u8]) -> Result<(), Problem> {
    match start {
        [] => Err(Problem::Empty),
        [0x7f, b'E', b'L', b'F', rest @ ..] => match rest {
            [1, ..] => Err(Problem::Not64Bit),
            [2, 2, ..] => Err(Problem::OtherArchitecture),
            _ => Ok(()),
        },
        _ => Err(Problem::NotElf),
    }
}

fn read_program<'a>(data: impl object::ReadRef<'a>, file_size: u64) -> Result<Program, Problem> {
    let header = FileHeader64::<LE>::parse(data).map_err(|_| Problem::Damaged("ELF header"))?;
    if header.e_machine(LE) != elf::EM_X86_64 {
        return Err(Problem::OtherArchitecture);
    }
    match header.e_type(LE) {
        elf::ET_EXEC => {}
        elf::ET_DYN => return Err(Problem::PositionIndependent),
        _ => return Err(Problem::NotExecutable),
    }
    let headers =
        header.program_headers(LE, data).map_err(|_| Problem::Damaged("program headers"))?;
    let mut segments = Vec::new();
    let mut ends = Vec::new();
    for (index, header) in headers.iter().enumerate() {
        if header.p_type(LE) != elf::PT_LOAD {
            continue;
        }
        let address = header.p_vaddr(LE);
        let segment = read_segment(header, file_size).map_err(|problem| Problem::Segment {
            index,
            address,
            problem,
        })?;
        if let Some(segment) = segment {
            ends.push((index, (address + header.p_filesz(LE) - 1) / PAGE_SIZE));
            segments.push(segment);
        }
    }
    if segments.is_empty() {
        return Err(Problem::NoSegment);
    }
    let mapped: RangeSet<_> = segments.iter().map(|segment| segment.pages.clone()).collect();
    let lost = ends.into_iter().find(|(_, page)| !mapped.contains(page));
    let lost_page = lost.map(|(index, page)| (index, page * PAGE_SIZE));
    Ok(Program { entry: header.e_entry(LE), segments, lost_page })
}

/// None for a segment that maps nothing.
fn read_segment(
    header: &ProgramHeader64<LE>,
    file_size: u64,
) -> Result<Option<Segment>, SegmentProblem> {
    let (address, offset, size) = (header.p_vaddr(LE), header.p_offset(LE), header.p_filesz(LE));
    if size != header.p_memsz(LE) {
        return Err(SegmentProblem::Bss { file_size: size, memory_size: header.p_memsz(LE) });
    }
    if address % PAGE_SIZE != offset % PAGE_SIZE {
        return Err(SegmentProblem::Misaligned { offset });
    }
    let flags = header.p_flags(LE);
    let rights =
        [(elf::PF_R, Rights::READ), (elf::PF_W, Rights::WRITE), (elf::PF_X, Rights::EXECUTE)]
            .into_iter()
            .filter(|(flag, _)| flags & *flag == *flag)
            .fold(Rights::NONE, |rights, (_, right)| rights.with(right));
    if size == 0 || rights.is_empty() {
        return Ok(None);
    }
    if offset.saturating_add(size) > file_size {
        return Err(SegmentProblem::Truncated { file_size });
    }
    if address.saturating_add(size) > ROOT_UTCB_ADDRESS {
        return Err(SegmentProblem::TooHigh);
    }
    // Like the real kernel, this does not count the offset into the first page.
    let first = address / PAGE_SIZE;
    let pages = first..first + size.div_ceil(PAGE_SIZE);
    Ok(Some(Segment { pages, first_frame: offset / PAGE_SIZE, rights }))
}

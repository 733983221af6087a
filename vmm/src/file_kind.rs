//! Files that users give to the wrong command, and the command that takes each.

use std::io::Read;
use std::path::Path;

use crate::image::Image;
use crate::message::Printable;

const ISO_SIGNATURE: std::ops::Range<usize> = 0x8001..0x8006;
/// The magic number of each version of Multiboot, and the words that its checksum covers.
const MULTIBOOT_HEADERS: [(u32, usize); 2] = [(0x1bad_b002, 3), (0xe852_50d6, 4)];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Iso,
    Gzip,
    Xz,
    /// It has a Multiboot header, and is no 64-bit program for the lower half.
    Kernel,
    Elf,
    Text,
}

impl FileKind {
    /// None also if the file cannot be read.
    pub fn of(image: &Image) -> Option<Self> {
        let mut start = Vec::new();
        image.reader().ok()?.take(ISO_SIGNATURE.end as u64).read_to_end(&mut start).ok()?;
        match &start[..] {
            [0x1f, 0x8b, 8, ..] => Some(Self::Gzip),
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Some(Self::Xz),
            [0x7f, b'E', b'L', b'F', ..] if is_kernel(&start) => Some(Self::Kernel),
            [0x7f, b'E', b'L', b'F', ..] => Some(Self::Elf),
            _ if start.get(ISO_SIGNATURE) == Some(b"CD001") => Some(Self::Iso),
            _ => (start.contains(&b'\n') && !start.contains(&0)).then_some(Self::Text),
        }
    }

    /// Says what the file is, and what to do, if `hedrun run` cannot take it. `next` is the first module.
    pub fn advice_for_run(self, path: &Path, next: Option<&Path>) -> Option<String> {
        let file = quoted(path);
        Some(match self {
            Self::Kernel => {
                let roottask = next.map_or("ROOTTASK".into(), quoted);
                format!(
                    "it is a Multiboot kernel, such as Hedron. No kernel is needed, because hedrun \
                     takes its place. Run: hedrun run {roottask}"
                )
            }
            Self::Gzip | Self::Xz => {
                let (format, program) =
                    if self == Self::Gzip { ("gzip", "zcat") } else { ("xz", "xzcat") };
                format!(
                    "it is compressed with {format}. Run: {program} < {file} > unpacked.elf && hedrun \
                     run unpacked.elf"
                )
            }
            Self::Text => format!(
                "it is not an ELF file, but text. If it is a GRUB configuration or a novaboot script, \
                 run: hedrun boot {file}"
            ),
            Self::Iso => iso_advice(&file),
            Self::Elf => return None,
        })
    }

    /// The same for `hedrun boot`.
    pub fn advice_for_boot(self, path: &Path) -> Option<String> {
        match self {
            Self::Elf => Some(format!("it is an ELF file. Run: hedrun run {}", quoted(path))),
            Self::Text => None,
            _ => self.advice_for_run(path, None),
        }
    }
}

fn iso_advice(file: &str) -> String {
    format!(
        "it is an ISO image. Run: xorriso -osirrox on -indev {file} -extract / iso && hedrun boot \
         iso/boot/grub/grub.cfg"
    )
}

fn quoted(path: &Path) -> String {
    let text = Printable(path.display()).to_string();
    shlex::try_quote(&text).map_or(text.clone(), String::from)
}

fn is_kernel(start: &[u8]) -> bool {
    const CLASS: usize = 4;
    const LAST_BYTE_OF_ENTRY: usize = 31;
    const FIRST_SEGMENTS_TOP_BYTES: [usize; 3] = [64 + 23, 120 + 23, 176 + 23];
    let words: Vec<_> = start.as_chunks().0.iter().map(|word| u32::from_le_bytes(*word)).collect();
    let has_header = MULTIBOOT_HEADERS.into_iter().any(|(magic, length)| {
        let sum = |header: &[u32]| header.iter().fold(0u32, |sum, word| sum.wrapping_add(*word));
        words.windows(length).any(|header| header[0] == magic && sum(header) == 0)
    });
    let mut top_bytes = FIRST_SEGMENTS_TOP_BYTES.into_iter().chain([LAST_BYTE_OF_ENTRY]);
    has_header && (start[CLASS] == 1 || top_bytes.any(|at| start.get(at) == Some(&0xff)))
}

//! From addresses to functions, source lines and the way to the caller.

mod files;
mod program;
mod unwind;

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt;
use std::path::{self, PathBuf};
use std::sync::Arc;

pub use files::SymbolFile;
use program::Program;
pub use unwind::{Base, Unwind};

use super::Memory;

use crate::message::Printable;

const PLACES_REMEMBERED: usize = 4096;

/// One function at an address, which may have been inlined into another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Frame {
    pub address: u64,
    pub function: Option<Arc<str>>,
    pub source: Option<(Arc<str>, u32)>,
}

impl Frame {
    pub fn unknown(address: u64) -> Self {
        Self { address, function: None, source: None }
    }
}

impl fmt::Display for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(function) = &self.function {
            write!(f, "{} at ", Printable(function))?;
        }
        match &self.source {
            Some((file, line)) => write!(f, "{}:{line}", Printable(file)),
            None => write!(f, "{:#x}", self.address),
        }
    }
}

/// All that a file tells of one address.
pub struct Place {
    /// Innermost first, and never empty.
    pub frames: Vec<Frame>,
    pub function_start: Option<u64>,
    pub unwind: Option<Unwind>,
}

/// One of the files of [`Symbols`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProgramId(usize);

struct File {
    source: SymbolFile,
    /// Absolute. None if the image is not as it is on disk.
    path: Option<PathBuf>,
    program: OnceCell<Option<Program>>,
}

impl File {
    fn program(&self) -> Option<&Program> {
        let SymbolFile { image, debug, .. } = &self.source;
        self.program.get_or_init(|| Program::read(image, debug.as_ref())).as_ref()
    }

    fn is_loaded(&self, memory: &dyn Memory) -> bool {
        let offset = self.source.offset;
        offset.is_some_and(|offset| self.program().is_some_and(|it| it.is_loaded(offset, memory)))
    }
}

/// Reads its files only when the first name is needed, which keeps them out of start-up.
#[derive(Default)]
pub struct Symbols {
    files: Vec<File>,
    /// By the index of the file, its offset, and the address.
    places: RefCell<HashMap<(usize, u64, u64), Arc<Place>>>,
}

impl Symbols {
    /// A file that is no ELF file is ignored. Of two that fit an address, the earlier one wins.
    pub fn add(&mut self, source: SymbolFile) {
        let image = &source.image;
        let path = path::absolute(image.path()).ok().filter(|_| image.bytes_in_memory().is_none());
        self.files.push(File { source, path, program: OnceCell::new() });
    }

    /// Several programs may use one address, so this takes the file whose code is in `memory`.
    pub fn locate(&self, address: u64, memory: &dyn Memory) -> Option<Arc<Place>> {
        self.files.iter().enumerate().find_map(|(index, file)| {
            let program = file.program()?;
            let offset = file.source.offset.or_else(|| program.find_offset(address, memory))?;
            program.is_at(address, offset, memory).then(|| {
                let mut places = self.places.borrow_mut();
                if places.len() == PLACES_REMEMBERED {
                    places.clear();
                }
                let look_up = || Arc::new(program.place(address, offset));
                Arc::clone(places.entry((index, offset, address)).or_insert_with(look_up))
            })
        })
    }

    /// The file whose code is in `memory`.
    pub fn program_in(&self, memory: &dyn Memory) -> Option<ProgramId> {
        self.files.iter().position(|file| file.is_loaded(memory)).map(ProgramId)
    }

    pub fn name(&self, program: ProgramId) -> &OsStr {
        self.files[program.0].source.image.path().file_name().unwrap_or_default()
    }

    /// The x86-64 programs for user space that run where they are linked, and are not in `memory`.
    pub fn other_programs(&self, memory: &dyn Memory) -> Vec<(ProgramId, PathBuf)> {
        let is_other = |file: &File| {
            file.source.offset == Some(0)
                && file.program().is_some_and(|program| program.is_for_user_space)
                && !file.is_loaded(memory)
        };
        let others = self.files.iter().enumerate().filter(|(_, file)| is_other(file));
        others.filter_map(|(index, file)| Some((ProgramId(index), file.path.clone()?))).collect()
    }

    /// Returns how many bytes it could read.
    pub fn read_code(&self, program: ProgramId, address: u64, bytes: &mut [u8]) -> usize {
        let code = self.files[program.0].program().and_then(|it| it.code_from(address));
        bytes.iter_mut().zip(code.unwrap_or_default()).map(|(to, from)| *to = *from).count()
    }
}

//! From addresses to functions, source lines and the way to the caller.

mod files;
mod program;
mod unwind;

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fmt;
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

struct File {
    source: SymbolFile,
    program: OnceCell<Option<Program>>,
}

impl File {
    fn program(&self) -> Option<&Program> {
        let SymbolFile { image, debug, .. } = &self.source;
        self.program.get_or_init(|| Program::read(image, debug.as_ref())).as_ref()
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
        self.files.push(File { source, program: OnceCell::new() });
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

    /// The name of the file whose code is in `memory`.
    pub fn program_in(&self, memory: &dyn Memory) -> Option<&OsStr> {
        let is_loaded = |file: &&File| {
            let offset = file.source.offset;
            offset
                .is_some_and(|offset| file.program().is_some_and(|it| it.is_loaded(offset, memory)))
        };
        self.files.iter().find(is_loaded)?.source.image.path().file_name()
    }
}

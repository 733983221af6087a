//! From addresses to functions, source lines and the way to the caller.

mod program;
mod unwind;

use std::cell::{OnceCell, RefCell};
use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;

use program::Program;
pub use unwind::{Base, Unwind};

use super::Memory;
use crate::image::Image;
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
    image: Image,
    /// What to add to the file's addresses.
    offset: u64,
    program: OnceCell<Option<Program>>,
}

/// Reads its files only when the first name is needed, which keeps them out of start-up.
#[derive(Default)]
pub struct Symbols {
    files: Vec<File>,
    /// By the index of the file, and the address.
    places: RefCell<HashMap<(usize, u64), Arc<Place>>>,
}

impl Symbols {
    /// A file that is no ELF file is ignored. Of two that fit an address, the earlier one wins.
    pub fn add(&mut self, image: Image, offset: u64) {
        self.files.push(File { image, offset, program: OnceCell::new() });
    }

    /// Whether [`add`](Self::add) would find code in this file.
    pub fn can_read(image: &Image) -> bool {
        Program::read(image).is_some()
    }

    /// Several programs may use one address, so this takes the file whose code is in `memory`.
    pub fn locate(&self, address: u64, memory: &dyn Memory) -> Option<Arc<Place>> {
        self.files.iter().enumerate().find_map(|(index, file)| {
            let program = file.program.get_or_init(|| Program::read(&file.image)).as_ref()?;
            program.is_at(address, file.offset, memory).then(|| {
                let mut places = self.places.borrow_mut();
                if places.len() == PLACES_REMEMBERED {
                    places.clear();
                }
                let look_up = || Arc::new(program.place(address, file.offset));
                Arc::clone(places.entry((index, address)).or_insert_with(look_up))
            })
        })
    }
}

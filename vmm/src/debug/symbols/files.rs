//! What `--symbols` names: a file, or a folder of them.

use std::path::Path;
use std::{fs, io};

use super::program::Program;
use crate::error::{Context, Error};
use crate::image::Image;
use crate::message::Printable;

const LARGEST: u64 = 1 << 30;
const DEBUG_SUFFIX: &str = "debug";

pub struct SymbolFile {
    pub image: Image,
    /// The file beside it that has its debug information.
    pub debug: Option<Image>,
    /// What to add to the file's addresses. None for a library that may be anywhere.
    pub offset: Option<u64>,
}

impl From<Image> for SymbolFile {
    fn from(image: Image) -> Self {
        Self { image, debug: None, offset: Some(0) }
    }
}

impl SymbolFile {
    /// Each text is `FILE`, `FILE@OFFSET` or `FOLDER`.
    pub fn open_all(texts: &[impl AsRef<Path>]) -> Result<Vec<Self>, Error> {
        let mut files = Vec::new();
        for text in texts.iter().map(AsRef::as_ref) {
            if text.is_dir() {
                files.extend(Self::open_folder(text)?);
            } else {
                files.push(Self::open_one(text)?);
            }
        }
        Ok(files)
    }

    fn open(path: &Path, offset: Option<u64>) -> Result<Self, Error> {
        let debug = Some(path.with_added_extension(DEBUG_SUFFIX)).filter(|path| path.is_file());
        let debug = debug.map(|path| Image::open(&path, LARGEST)).transpose()?;
        Ok(Self { image: Image::open(path, LARGEST)?, debug, offset })
    }

    fn open_one(text: &Path) -> Result<Self, Error> {
        let with_offset = text.to_str().filter(|_| !text.exists()).and_then(|text| {
            let (path, offset) = text.rsplit_once('@')?;
            Some((Path::new(path), u64::from_str_radix(offset.trim_start_matches("0x"), 16).ok()?))
        });
        let (path, offset) = with_offset.unwrap_or((text, 0));
        let file = Self::open(path, Some(offset))?;
        if !Program::is_readable(&file.image) {
            let problem = io::Error::other("it is not an ELF file, or a damaged one");
            return Err(file.image.error(problem).into());
        }
        Ok(file)
    }

    /// Files that turn out not to be ELF files are passed over.
    fn open_folder(folder: &Path) -> Result<Vec<Self>, Error> {
        let list =
            || fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<io::Result<_>>();
        let mut paths: Vec<_> =
            list().cannot(format_args!("list {}", Printable(folder.display())))?;
        paths.retain(|path| path.is_file() && path.extension().is_none_or(|it| it != DEBUG_SUFFIX));
        paths.sort();
        let is_library = |path: &Path| path.extension().is_some_and(|it| it == "so");
        paths.iter().map(|path| Self::open(path, (!is_library(path)).then_some(0))).collect()
    }
}

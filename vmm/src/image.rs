//! Files that are loaded into a guest.

use std::fmt;
use std::fs::File;
use std::io::{self, Cursor, Read, Seek};
use std::path::{Path, PathBuf};

use thiserror::Error;

use crate::message::Printable;

#[derive(Debug, Error)]
#[error("cannot read {}: {source}", Printable(path.display()))]
pub struct ImageError {
    path: PathBuf,
    source: io::Error,
}

pub trait ReadSeek: Read + Seek {}

impl<T: Read + Seek> ReadSeek for T {}

pub struct Image {
    path: PathBuf,
    size: u64,
    content: Content,
}

enum Content {
    File(File),
    Bytes(Vec<u8>),
}

impl Image {
    /// A pipe is read at once, up to a little more than `limit`, so that its size is known.
    pub fn open(path: &Path, limit: u64) -> Result<Self, ImageError> {
        let open = || {
            let file = File::open(path)?;
            let metadata = file.metadata()?;
            if metadata.is_file() {
                return Ok(Self {
                    path: path.into(),
                    size: metadata.len(),
                    content: Content::File(file),
                });
            }
            let mut bytes = Vec::new();
            file.take(limit + 1).read_to_end(&mut bytes)?;
            Ok(Self::from_bytes(path, bytes))
        };
        open().map_err(|source| ImageError { path: path.into(), source })
    }

    pub fn from_bytes(name: impl Into<PathBuf>, bytes: Vec<u8>) -> Self {
        Self { path: name.into(), size: bytes.len() as u64, content: Content::Bytes(bytes) }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// None if it is read from its file.
    pub fn bytes_in_memory(&self) -> Option<&[u8]> {
        if let Content::Bytes(bytes) = &self.content { Some(bytes) } else { None }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Starts at the beginning. Readers of one file share a position, so use one at a time.
    pub fn reader(&self) -> Result<Box<dyn ReadSeek + '_>, ImageError> {
        let mut reader: Box<dyn ReadSeek> = match &self.content {
            Content::File(file) => Box::new(file),
            Content::Bytes(bytes) => Box::new(Cursor::new(bytes)),
        };
        reader.rewind().map_err(|source| self.error(source))?;
        Ok(reader)
    }

    /// At most [`Self::size`] bytes, even if the file has grown.
    pub fn read_all(&self) -> Result<Vec<u8>, ImageError> {
        let (mut reader, mut bytes) = (self.reader()?.take(self.size), Vec::new());
        // A buffer that grew would leave copies of a key behind.
        let room = bytes.try_reserve_exact(self.size as usize).map_err(io::Error::from);
        room.and_then(|()| reader.read_to_end(&mut bytes)).map_err(|error| self.error(error))?;
        Ok(bytes)
    }

    pub fn error(&self, source: io::Error) -> ImageError {
        ImageError { path: self.path.clone(), source }
    }
}

impl fmt::Display for Image {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(self.path.display()).fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_finds_no_memory_is_an_error() {
        let image = Image { size: 1 << 60, ..Image::from_bytes("huge", Vec::new()) };
        assert_eq!(image.read_all().unwrap_err().to_string(), "cannot read huge: out of memory");
    }
}

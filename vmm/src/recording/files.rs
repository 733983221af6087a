//! How a recording names its input files.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use base64ct::{Base64, Encoding};
use flate2::Compression;
use flate2::read::GzDecoder;
use flate2::write::GzEncoder;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::error::{Context, Error};
use crate::image::Image;
use crate::message::Printable;

/// A string if the bytes are UTF-8, and else an array.
#[derive(Clone, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Text {
    Utf8(String),
    Bytes(Vec<u8>),
}

impl Text {
    pub fn new(bytes: &[u8]) -> Self {
        str::from_utf8(bytes)
            .map_or_else(|_| Self::Bytes(bytes.into()), |text| Self::Utf8(text.into()))
    }

    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Utf8(text) => text.as_bytes(),
            Self::Bytes(bytes) => bytes,
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct RecordedFile {
    path: Text,
    sha256: String,
    /// What is in no file as it is, such as the content of a pipe: gzip, in Base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    content: Option<String>,
}

fn sha256(mut reader: impl Read) -> io::Result<String> {
    let (mut hash, mut buffer) = (Sha256::new(), vec![0; 1 << 16]);
    while let length @ 1.. = reader.read(&mut buffer)? {
        hash.update(&buffer[..length]);
    }
    Ok(hash.finalize().iter().map(|byte| format!("{byte:02x}")).collect())
}

/// Opening a pipe would wait for its writer, and a character device may never end.
fn sha256_of_file(path: &Path) -> Result<String, Error> {
    let hash = || {
        let kind = path.metadata()?.file_type();
        if !kind.is_file() && !std::os::unix::fs::FileTypeExt::is_block_device(&kind) {
            return Err(io::Error::other("it is neither a file nor a block device"));
        }
        sha256(File::open(path)?)
    };
    hash().cannot(format_args!("read {}", Printable(path.display())))
}

impl RecordedFile {
    pub fn of_path(path: &Path) -> Result<Self, Error> {
        Ok(Self {
            path: Text::new(path.as_os_str().as_bytes()),
            sha256: sha256_of_file(path)?,
            content: None,
        })
    }

    pub fn of_image(image: &Image) -> Result<Self, Error> {
        let Some(bytes) = image.bytes_in_memory() else { return Self::of_path(image.path()) };
        let pack = || {
            let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
            packer.write_all(bytes)?;
            io::Result::Ok((sha256(bytes)?, Some(Base64::encode_string(&packer.finish()?))))
        };
        let (sha256, content) = pack().map_err(|error| image.error(error))?;
        Ok(Self { path: Text::new(image.path().as_os_str().as_bytes()), sha256, content })
    }

    fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(self.path.bytes()))
    }

    /// At its own path, or else by its name beside the recording. The content must be the same.
    pub fn find(&self, recording: &Path) -> Result<PathBuf, Error> {
        let beside = recording.with_file_name(self.path().file_name().unwrap_or_default());
        let mut problem = "is missing. Put it there, or beside the recording";
        for path in [self.path(), &beside].into_iter().filter(|path| path.exists()) {
            if sha256_of_file(path)? == self.sha256 {
                return Ok(path.into());
            }
            problem = "has changed since the recording was made";
        }
        Err(Error::Input(format!("{} {problem}", Printable(self.path().display())).into()))
    }

    /// Of at most a little more than `limit` bytes.
    pub fn open(&self, recording: &Path, limit: u64) -> Result<Image, Error> {
        let Some(content) = &self.content else {
            return Ok(Image::open(&self.find(recording)?, limit)?);
        };
        let unpack = || {
            let (packed, mut bytes) = (
                Base64::decode_vec(content).map_err(|error| io::Error::other(error.to_string()))?,
                Vec::new(),
            );
            GzDecoder::new(&packed[..]).take(limit + 1).read_to_end(&mut bytes)?;
            io::Result::Ok(Image::from_bytes(self.path(), bytes))
        };
        unpack()
            .cannot(format_args!("unpack {} from the recording", Printable(self.path().display())))
    }
}

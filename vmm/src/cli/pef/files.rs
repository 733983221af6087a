//! Reading the files that `hedrun pef` is given.

use std::path::Path;

use hypercall_engine::pef::esm::{self, KeyError, MAX_BLOB_SIZE, MachineKey, PublicKey};
use zeroize::Zeroizing;

use crate::error::Error;
use crate::image::Image;
use crate::message::Printable;
use crate::pef::{PefError, Program};
use crate::size::Size;

const LARGEST_KEY_FILE: u64 = 64 << 10;
const LARGEST_PIPED_PROGRAM: u64 = 256 << 20;

pub fn name(path: &Path) -> String {
    Printable(path.display()).to_string()
}

pub fn read(path: &Path, limit: u64, what: &'static str) -> Result<Vec<u8>, Error> {
    let image = Image::open(path, limit)?;
    if image.size() > limit {
        return Err(PefError::TooLarge { file: name(path), limit: Size(limit), what }.into());
    }
    Ok(image.read_all()?)
}

pub fn program(path: &Path, limit: u64, advice: &'static str) -> Result<Program, Error> {
    Program::parse(Image::open(path, LARGEST_PIPED_PROGRAM)?, limit, advice)
}

pub fn machine_key(path: &Path) -> Result<MachineKey, Error> {
    key(path, MachineKey::from_file)
}

pub fn public_key(path: &Path) -> Result<PublicKey, Error> {
    key(path, PublicKey::from_file)
}

fn key<Key>(path: &Path, parse: fn(&[u8]) -> Result<Key, KeyError>) -> Result<Key, Error> {
    let bytes = Zeroizing::new(read(path, LARGEST_KEY_FILE, "a key")?);
    Ok(parse(&bytes).map_err(|problem| PefError::Key { file: name(path), problem })?)
}

pub fn blob(path: &Path) -> Result<Vec<u8>, Error> {
    let bytes = read(path, MAX_BLOB_SIZE, "an ESM blob")?;
    esm::check_blob(&bytes).map_err(|problem| PefError::Blob { file: name(path), problem })?;
    Ok(bytes)
}

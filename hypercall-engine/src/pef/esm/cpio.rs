//! The archive at the front of an initrd in which an ESM blob can travel.

use super::TREE_MAGIC;

const HEADER_SIZE: usize = 110;
const FILE_SIZE_FIELD: usize = 54;
const NAME_SIZE_FIELD: usize = 94;

/// Returns the blob, and the offset at which the initrd proper starts.
pub fn find_blob(initrd: &[u8]) -> Option<(&[u8], usize)> {
    let (mut offset, mut blob) = (0, None);
    loop {
        let header = initrd.get(offset..)?.get(..HEADER_SIZE)?;
        if !header.starts_with(b"070701") {
            return None;
        }
        let field =
            |at: usize| usize::from_str_radix(str::from_utf8(&header[at..][..8]).ok()?, 16).ok();
        let name = initrd[offset + HEADER_SIZE..].get(..field(NAME_SIZE_FIELD)?)?;
        let start = (offset + HEADER_SIZE + name.len()).next_multiple_of(4);
        let contents = initrd.get(start..)?.get(..field(FILE_SIZE_FIELD)?)?;
        offset = (start + contents.len()).next_multiple_of(4);
        if name == b"TRAILER!!!\0" {
            let padding = initrd.get(offset..)?.iter().take_while(|byte| **byte == 0).count();
            return Some((blob?, offset + padding));
        }
        let path = name.strip_prefix(b"./").unwrap_or(name);
        if path.starts_with(b"opt/ibm/pef/") && contents.starts_with(&TREE_MAGIC) {
            blob.get_or_insert(contents);
        }
    }
}

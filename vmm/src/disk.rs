//! Raw images as the disks of a guest.

use std::fs::{File, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use hedrun_devices::{SECTOR_SIZE, Storage};

use crate::error::{Context, Error};
use crate::message::{Printable, ReportLimit, say};
use crate::size::Size;

const SECTOR: u64 = SECTOR_SIZE as u64;
const LARGEST: Size = Size(2 << 40);
const WARNINGS: u64 = 5;

pub struct Disk {
    path: PathBuf,
    image: File,
    size: u64,
    /// None if writes go to the image.
    overlay: Option<Overlay>,
    /// After a failed flush, Linux may have dropped the data and yet let the next one succeed.
    has_lost_writes: bool,
    warnings: ReportLimit,
    /// Set at each write.
    pub is_written: Arc<AtomicBool>,
}

/// A file without a name, which has each written sector at its own offset.
struct Overlay {
    file: File,
    /// A bit for each sector. Only the pages that are touched take memory.
    written: Vec<u8>,
}

impl Overlay {
    fn has(&self, sector: u64) -> bool {
        self.written[sector as usize / 8] >> (sector % 8) & 1 != 0
    }
}

impl Disk {
    /// Unless `writes_image`, what the guest writes lasts for this run alone.
    pub fn open(path: &Path, writes_image: bool) -> Result<Self, Error> {
        let (image, size) = open_image(path, writes_image)
            .cannot(format_args!("use {} as a disk", Printable(path.display())))?;
        let overlay = (!writes_image).then(|| {
            let written = vec![0; size.div_ceil(8 * SECTOR) as usize];
            tempfile::tempfile().map(|file| Overlay { file, written })
        });
        let overlay = overlay.transpose().cannot("create a temporary file for a disk's changes")?;
        crate::signals::survive_file_size_limit();
        let warnings = ReportLimit::without_trace(WARNINGS, "errors of this disk");
        Ok(Self {
            path: path.into(),
            image,
            size,
            overlay,
            has_lost_writes: false,
            warnings,
            is_written: Arc::default(),
        })
    }

    fn warn_of(&mut self, action: &str, result: io::Result<()>) -> io::Result<()> {
        result.inspect_err(|error| {
            if self.warnings.take() {
                let path = Printable(self.path.display());
                say!("warning: cannot {action} {path}, so the guest gets an I/O error: {error}");
            }
        })
    }

    fn read_sectors(&self, first: u64, data: &mut [u8]) -> io::Result<()> {
        // The image may end within its last sector.
        let present = data.len().min((self.size - first * SECTOR) as usize);
        data[present..].fill(0);
        self.image.read_exact_at(&mut data[..present], first * SECTOR)?;
        let Some(overlay) = &self.overlay else { return Ok(()) };
        (data.chunks_mut(SECTOR_SIZE).zip(first..).filter(|(_, sector)| overlay.has(*sector)))
            .try_for_each(|(bytes, sector)| overlay.file.read_exact_at(bytes, sector * SECTOR))
    }
}

fn open_image(path: &Path, is_written: bool) -> io::Result<(File, u64)> {
    // Opening a pipe would wait for its writer.
    let kind = path.metadata()?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return Err(io::Error::other("it is neither a file nor a block device"));
    }
    let mut image = File::options().read(true).write(is_written).open(path)?;
    let locked = if is_written { image.try_lock() } else { image.try_lock_shared() };
    if let Err(TryLockError::WouldBlock) = locked {
        return Err(io::Error::other(
            "it is in use as a disk already, and --write-disks needs it alone",
        ));
    }
    let (size, mut magic) = (image.seek(SeekFrom::End(0))?, [0; 4]);
    image.read_at(&mut magic, 0)?;
    let problem = match size {
        0 => "it is empty. `truncate -s 64M FILE` makes a blank disk".into(),
        _ if size > LARGEST.0 => format!("it is larger than {LARGEST}"),
        _ if &magic == b"QFI\xfb" => {
            "it is a qcow2 image. `qemu-img convert -O raw FILE NEW` makes a raw one".into()
        }
        _ => return Ok((image, size)),
    };
    Err(io::Error::other(problem))
}

impl Storage for Disk {
    fn sectors(&self) -> u64 {
        self.size.div_ceil(SECTOR)
    }

    fn read(&mut self, first: u64, data: &mut [u8]) -> io::Result<()> {
        let result = self.read_sectors(first, data);
        self.warn_of("read", result)
    }

    fn write(&mut self, first: u64, data: &[u8]) -> io::Result<()> {
        self.is_written.store(true, Relaxed);
        let (start, end) = (first * SECTOR, first * SECTOR + data.len() as u64);
        let Some(Overlay { file, written }) = &mut self.overlay else {
            let result = self.image.write_all_at(data, start);
            return self.warn_of("write to", result).map(|()| self.size = self.size.max(end));
        };
        let result = file.write_all_at(data, start).map(|()| {
            (first..end / SECTOR)
                .for_each(|sector| written[sector as usize / 8] |= 1 << (sector % 8))
        });
        self.warn_of("use the temporary directory for the changes to", result)
    }

    fn flush(&mut self) -> io::Result<()> {
        let result = match self.overlay {
            Some(_) => Ok(()),
            None if self.has_lost_writes => Err(io::Error::other("an earlier flush has failed")),
            None => self.image.sync_data(),
        };
        self.has_lost_writes |= result.is_err();
        self.warn_of("flush", result)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_image_changes_only_on_request_and_may_end_within_a_sector() {
        for writes_image in [false, true] {
            let image = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&image, [1; 1025]).unwrap();
            let (mut disk, mut seen) = (Disk::open(image.path(), writes_image).unwrap(), [9; 1536]);
            disk.write(1, &[2; 512]).and_then(|()| disk.flush()).unwrap();
            disk.read(0, &mut seen).unwrap();
            assert_eq!(
                (disk.sectors(), &seen[..]),
                (3, &[&[1; 512][..], &[2; 512], &[1], &[0; 511]].concat()[..])
            );
            assert_eq!(std::fs::read(&image).unwrap()[512], if writes_image { 2 } else { 1 });
            assert_eq!(Disk::open(image.path(), false).is_err(), writes_image);
        }
    }
}

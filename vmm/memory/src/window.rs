//! A stretch of host addresses in which parts of RAM appear a second time.

#![expect(unsafe_code, reason = "it rearranges the process's own mappings")]

use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use vm_memory::MmapRegion;
use vm_memory::mmap::MmapRegionBuilder;

use super::Region;

const RESERVED: i32 = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;

/// Only KVM accesses it. What is not shown is protected.
pub struct Window(Arc<MmapRegion>);

fn checked(address: *mut c_void) -> io::Result<*mut c_void> {
    if address == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(address) }
}

/// The start and the size of these offsets. Panics if they leave the mapping.
fn part(mapping: &MmapRegion, offsets: Range<u64>) -> (*mut c_void, usize) {
    assert!(offsets.start <= offsets.end && offsets.end <= mapping.size() as u64);
    (
        mapping.as_ptr().wrapping_add(offsets.start as usize).cast(),
        (offsets.end - offsets.start) as usize,
    )
}

impl Window {
    pub fn new(size: u64) -> io::Result<Self> {
        let builder = MmapRegionBuilder::new(size as usize).with_mmap_prot(libc::PROT_NONE);
        Ok(Self(Arc::new(builder.with_mmap_flags(RESERVED).build().map_err(io::Error::other)?)))
    }

    /// For a slot at this guest-physical address.
    pub fn region(&self, address: u64) -> Region {
        Region { address, mapping: Arc::clone(&self.0) }
    }

    /// When this returns, no guest can reach what was at these offsets.
    pub fn hide(&self, offsets: Range<u64>) -> io::Result<()> {
        let (start, size) = part(&self.0, offsets);
        // SAFETY: the range lies within our own mapping, into which Rust holds no reference.
        checked(unsafe {
            libc::mmap(start, size, libc::PROT_NONE, RESERVED | libc::MAP_FIXED, -1, 0)
        })
        .map(drop)
    }

    /// Makes the `source` offsets of a region of [`Ram`](super::Ram) appear at `offset`.
    pub fn show(
        &self,
        offset: u64,
        ram: &Region,
        source: Range<u64>,
        writable: bool,
    ) -> io::Result<()> {
        let (source, size) = part(&ram.mapping, source);
        let (target, _) = part(&self.0, offset..offset + size as u64);
        // SAFETY: with an old size of 0, `mremap` maps shared memory again and leaves the original
        // alone. The copy gets its rights before it replaces a part of our own mapping.
        unsafe {
            let copy = checked(libc::mremap(source, 0, size, libc::MREMAP_MAYMOVE))?;
            let moved = if writable || libc::mprotect(copy, size, libc::PROT_READ) == 0 {
                checked(libc::mremap(
                    copy,
                    size,
                    size,
                    libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED,
                    target,
                ))
            } else {
                Err(io::Error::last_os_error())
            };
            if moved.is_err() {
                libc::munmap(copy, size);
            }
            moved.map(drop)
        }
    }
}

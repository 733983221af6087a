//! Pages of the process's own address space.

use std::ffi::{c_int, c_void};
use std::{io, ptr};

const GUARD_SIZE: usize = 2 * 4096;

/// Unmapped when it is dropped.
pub struct Mapping {
    whole: *mut u8,
    whole_size: usize,
    guard_size: usize,
}

// SAFETY: it owns its pages, and hands out only raw pointers.
unsafe impl Send for Mapping {}

fn checked(address: *mut c_void) -> io::Result<*mut u8> {
    if address == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(address.cast()) }
}

impl Mapping {
    fn anonymous(size: usize, protection: c_int, sharing: c_int) -> io::Result<Self> {
        let flags = sharing | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE;
        // SAFETY: a new mapping at an address of the kernel's choice disturbs nothing.
        let whole =
            checked(unsafe { libc::mmap(ptr::null_mut(), size, protection, flags, -1, 0) })?;
        Ok(Self { whole, whole_size: size, guard_size: 0 })
    }

    /// Zeroed and writable, with two pages on each side that fault.
    pub fn between_guards(size: usize) -> io::Result<Self> {
        let mut mapping =
            Self::anonymous(size + 2 * GUARD_SIZE, libc::PROT_NONE, libc::MAP_PRIVATE)?;
        mapping.guard_size = GUARD_SIZE;
        mapping.protect(libc::PROT_READ | libc::PROT_WRITE)?;
        Ok(mapping)
    }

    /// The same memory twice: writable, and executable.
    pub(super) fn for_code(size: usize) -> io::Result<[Self; 2]> {
        let writable = Self::anonymous(size, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_SHARED)?;
        // SAFETY: with an old size of 0, `mremap` maps shared memory again and leaves the original alone.
        let again = unsafe { libc::mremap(writable.whole.cast(), 0, size, libc::MREMAP_MAYMOVE) };
        let executable = Self { whole: checked(again)?, whole_size: size, guard_size: 0 };
        executable.protect(libc::PROT_READ | libc::PROT_EXEC)?;
        Ok([writable, executable])
    }

    fn protect(&self, protection: c_int) -> io::Result<()> {
        // SAFETY: the pages are ours, and nothing refers to them yet.
        match unsafe { libc::mprotect(self.start().cast(), self.size(), protection) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub fn start(&self) -> *mut u8 {
        self.whole.wrapping_add(self.guard_size)
    }

    pub fn size(&self) -> usize {
        self.whole_size - 2 * self.guard_size
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the pages are ours, and whoever has pointers into them owns `self`.
        unsafe { libc::munmap(self.whole.cast(), self.whole_size) };
    }
}

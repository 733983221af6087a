//! The machine's RAM.
//!
//! This crate is internal to hedrun. Any release may change it.

mod address;
mod coherence;
mod cpu_ram;
mod journal;
mod window;

use std::arch::asm;
use std::io::{self, Read};
use std::ops::Range;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

pub use address::{GuestPhysical, GuestVirtual, HostPhysical};
use coherence::Claims;
pub use coherence::{Claim, Revoked};
pub use cpu_ram::CpuRam;
use journal::Journal;
pub use journal::OldFrames;
use parking_lot::Mutex;
use vm_memory::mmap::MmapRegionBuilder;
use vm_memory::{
    Address, AtomicInteger, Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap,
    GuestMemoryRegion, GuestRegionMmap, MmapRegion, VolatileMemory, VolatileSlice,
};
pub use window::Window;

const OWN_ADDRESS: &str = "hedrun placed this address in RAM itself";

/// Clones share the memory. A page takes host memory only once it is touched.
///
/// Methods that start with `try_` are for addresses that come from a guest. A write returns only
/// once no software CPU can run the old bytes.
#[derive(Clone, Default)]
pub struct Ram {
    regions: Arc<GuestMemoryMmap>,
    /// Made for the first software CPU.
    claims: Arc<OnceLock<Arc<Claims>>>,
    /// Made for a debugger.
    journal: Arc<OnceLock<Mutex<Journal>>>,
}

/// A piece of host memory at a guest-physical address. It keeps the memory mapped.
#[derive(Clone)]
pub struct Region {
    pub address: u64,
    pub mapping: Arc<MmapRegion>,
}

impl Ram {
    /// The ranges must be sorted, page-aligned and apart.
    pub fn new(ranges: &[Range<u64>]) -> io::Result<Self> {
        let region = |range: &Range<u64>| {
            // Shared, so that `drop_translations` keeps the content.
            let mapping = MmapRegionBuilder::new((range.end - range.start) as usize)
                .with_mmap_prot(libc::PROT_READ | libc::PROT_WRITE)
                .with_mmap_flags(libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE)
                .build()
                .map_err(io::Error::other)?;
            GuestRegionMmap::new(mapping, GuestAddress(range.start))
                .ok_or(io::Error::from(io::ErrorKind::InvalidInput))
        };
        let regions = ranges.iter().map(region).collect::<io::Result<_>>()?;
        Ok(Self::over(GuestMemoryMmap::from_regions(regions).map_err(io::Error::other)?))
    }

    /// Over memory that is mapped already. None if there is none, or if regions overlap.
    pub fn of(regions: impl IntoIterator<Item = Region>) -> Option<Self> {
        let place = |r: Region| GuestRegionMmap::with_arc(r.mapping, GuestAddress(r.address));
        let mut regions = regions.into_iter().map(place).collect::<Option<Vec<_>>>()?;
        regions.sort_by_key(GuestMemoryRegion::start_addr);
        Some(Self::over(GuestMemoryMmap::from_regions(regions).ok()?))
    }

    fn over(regions: GuestMemoryMmap) -> Self {
        Self { regions: Arc::new(regions), claims: Arc::default(), journal: Arc::default() }
    }

    fn claims(&self) -> io::Result<Arc<Claims>> {
        if let Some(claims) = self.claims.get() {
            return Ok(Arc::clone(claims));
        }
        let ranges = self.regions().map(|r| r.address..r.address + r.mapping.size() as u64);
        let claims = Arc::new(Claims::new(ranges)?);
        Ok(Arc::clone(self.claims.get_or_init(|| claims)))
    }

    /// To be called after each change of these bytes, which must lie in RAM. The methods here do.
    #[inline]
    pub fn written(&self, address: u64, size: usize) {
        if let Some(claims) = self.claims.get() {
            claims.written(address, size);
        }
    }

    /// Whether one is a clone of the other.
    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.regions, &other.regions)
    }

    pub fn regions(&self) -> impl Iterator<Item = Region> {
        self.regions
            .iter()
            .map(|r| Region { address: r.start_addr().raw_value(), mapping: r.get_mmap() })
    }

    pub fn contains(&self, address: u64) -> bool {
        self.regions.address_in_range(GuestAddress(address))
    }

    pub fn try_read(&self, address: u64, bytes: &mut [u8]) -> Option<()> {
        match self.within_region(address, bytes.len()) {
            Some(slice) => _ = slice.copy_to(bytes),
            None => self.regions.read_slice(bytes, GuestAddress(address)).ok()?,
        }
        Some(())
    }

    pub fn try_write(&self, address: u64, bytes: &[u8]) -> Option<()> {
        self.before_write(address, bytes.len());
        match self.within_region(address, bytes.len()) {
            Some(slice) => slice.copy_from(bytes),
            None => self.regions.write_slice(bytes, GuestAddress(address)).ok()?,
        }
        self.written(address, bytes.len());
        Some(())
    }

    /// There are few regions, so this is several times faster than vm-memory's own search.
    #[inline]
    fn within_region(&self, address: u64, size: usize) -> Option<VolatileSlice<'_>> {
        let region =
            self.regions.iter().find(|region| address <= region.last_addr().raw_value())?;
        let offset = address.checked_sub(region.start_addr().raw_value())?;
        VolatileMemory::get_slice(&**region, offset as usize, size).ok()
    }

    pub fn read(&self, address: u64, bytes: &mut [u8]) {
        self.try_read(address, bytes).expect(OWN_ADDRESS);
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        self.try_write(address, bytes).expect(OWN_ADDRESS);
    }

    pub fn read_u64(&self, address: u64) -> u64 {
        self.atomic(address, |word: &AtomicU64| word.load(Ordering::SeqCst))
    }

    /// Earlier writes are seen first.
    pub fn store_u64(&self, address: u64, value: u64) {
        self.before_write(address, 8);
        self.atomic(address, |word: &AtomicU64| word.store(value, Ordering::Release));
        self.written(address, 8);
    }

    pub fn swap_u64(&self, address: u64, value: u64) -> u64 {
        self.before_write(address, 8);
        let old = self.atomic(address, |word: &AtomicU64| word.swap(value, Ordering::SeqCst));
        self.written(address, 8);
        old
    }

    pub fn fetch_or(&self, address: u64, bits: u8) -> u8 {
        self.before_write(address, 1);
        let old = self.atomic(address, |byte: &AtomicU8| byte.fetch_or(bits, Ordering::SeqCst));
        self.written(address, 1);
        old
    }

    /// Atomically writes `new` if the memory holds `old`, and tells whether it did. None unless the
    /// bytes lie in RAM and within 16 aligned bytes.
    pub fn try_exchange(&self, address: u64, old: &[u8], new: &[u8]) -> Option<bool> {
        self.exchange(address, old, new).inspect(|_| self.written(address, new.len()))
    }

    #[expect(unsafe_code, reason = "there is no stable atomic of 16 bytes")]
    fn exchange(&self, address: u64, old: &[u8], new: &[u8]) -> Option<bool> {
        self.before_write(address, new.len());
        let part = address as usize % 16..address as usize % 16 + old.len();
        let block = self.regions.get_slice(GuestAddress(address & !15), 16).ok()?;
        let mut held = [0; 16];
        block.copy_to(&mut held);
        held.get_mut(part.clone())?.copy_from_slice(old);
        loop {
            let mut wanted = held;
            wanted[part.clone()].copy_from_slice(new);
            let [expected, wanted] = [held, wanted].map(u128::from_le_bytes);
            // SAFETY: the block is mapped and aligned, and every processor with XSAVE has
            // the instruction.
            let found =
                unsafe { exchange_16(block.ptr_guard_mut().as_ptr().cast(), expected, wanted) };
            held = found.to_le_bytes();
            if found == expected || held[part.clone()] != *old {
                return Some(found == expected);
            }
        }
    }

    fn atomic<A: AtomicInteger, T>(&self, address: u64, access: impl FnOnce(&A) -> T) -> T {
        let slice = self.within_region(address, size_of::<A>()).expect(OWN_ADDRESS);
        access(slice.get_atomic_ref(0).expect("hedrun aligned this address itself"))
    }

    /// Copies `size` bytes in. Pages of zeroes stay untouched, so the range must be unused.
    pub fn load(&self, address: u64, size: u64, mut source: impl Read) -> io::Result<()> {
        let mut buffer = [0; 1 << 16];
        for offset in (0..size).step_by(buffer.len()) {
            let chunk = &mut buffer[..(size - offset).min(1 << 16) as usize];
            source.read_exact(chunk)?;
            if chunk.iter().any(|byte| *byte != 0) {
                self.write(address + offset, chunk);
            }
        }
        Ok(())
    }

    /// Makes every CPU forget the translations that end in this range, which must lie in one
    /// region. When the host's own mapping of a page goes, KVM drops its entries for the page and
    /// flushes the TLBs before the call returns.
    #[expect(unsafe_code, reason = "madvise has no safe wrapper")]
    pub fn drop_translations(&self, range: Range<u64>) -> io::Result<()> {
        let size = (range.end - range.start) as usize;
        let slice =
            self.regions.get_slice(GuestAddress(range.start), size).map_err(io::Error::other)?;
        // SAFETY: the range lies within a shared mapping that we own. For such a mapping,
        // MADV_DONTNEED changes no content.
        match unsafe {
            libc::madvise(slice.ptr_guard_mut().as_ptr().cast(), size, libc::MADV_DONTNEED)
        } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// Returns what was there. The intrinsic for this needs libatomic in an unoptimised build.
///
/// # Safety
///
/// `place` must be aligned and valid for writes.
#[expect(unsafe_code, reason = "there is no stable atomic of 16 bytes")]
unsafe fn exchange_16(place: *mut u128, old: u128, new: u128) -> u128 {
    let (mut low, mut high) = (old as u64, (old >> 64) as u64);
    // SAFETY: the caller's promise. rbx belongs to the compiler, and is put back.
    unsafe {
        asm!(
            "xchg rsi, rbx",
            "lock cmpxchg16b [rdi]",
            "mov rbx, rsi",
            in("rdi") place,
            inout("rsi") new as u64 => _,
            in("rcx") (new >> 64) as u64,
            inout("rax") low,
            inout("rdx") high,
            options(nostack),
        );
    }
    u128::from(high) << 64 | u128::from(low)
}

//! Decides whether a VM is the one that was sealed. It reads secure memory only, where the
//! hypervisor can no longer change a page.

use std::ops::Range;

use rsa::rand_core::CryptoRng;

use super::blob::{self, Contents, Digest, Files, MAX_BLOB_SIZE};
use super::tree::{TreeError, stated_size};
use super::{BootInfo, MachineKey, cpio};
use crate::pef::abi::{PAGE_ORDER, vector};
use crate::pef::memory::{SecureMemory, pages_of, within_page};
use crate::pef::svm::Svm;
use crate::pef::{EntryFailure, Part};

const MAX_TREE_SIZE: u64 = 1 << 20;

pub enum Halt {
    /// Fetch these pages, of which the first is missing, and verify again.
    Missing(Part, Range<u64>),
    Failed(EntryFailure),
}

impl<T: Into<EntryFailure>> From<T> for Halt {
    fn from(failure: T) -> Self {
        Self::Failed(failure.into())
    }
}

/// The pages that the hypervisor has handed over so far.
pub struct Fetched<'a> {
    pub svm: &'a Svm,
    pub secure: &'a SecureMemory,
}

impl Fetched<'_> {
    fn require(&self, part: Part, bytes: &Range<u64>) -> Result<(), Halt> {
        let pages = pages_of(bytes);
        if let Some(gap) = self.svm.first_gap(pages.clone()) {
            return Err(EntryFailure::OutsideSlots { part, gpa: gap << PAGE_ORDER }.into());
        }
        let mut missing = pages.clone().filter(|gfn| self.svm.frame(*gfn).is_none());
        let Some(first) = missing.next() else { return Ok(()) };
        let (needed, available) = (1 + missing.count() as u64, self.secure.available());
        if needed > available {
            return Err(EntryFailure::NoSecureMemory { needed, available }.into());
        }
        Err(Halt::Missing(part, first..pages.end))
    }

    fn read(&self, part: Part, bytes: &Range<u64>) -> Result<Vec<u8>, Halt> {
        self.require(part, bytes)?;
        let pieces = pages_of(bytes).filter_map(|gfn| {
            Some(&self.secure.bytes(self.svm.frame(gfn)?)[within_page(bytes, gfn)])
        });
        Ok(pieces.collect::<Vec<_>>().concat())
    }

    fn read_at_most(&self, part: Part, bytes: &Range<u64>, limit: u64) -> Result<Vec<u8>, Halt> {
        match bytes.end - bytes.start {
            size if size > limit => Err(EntryFailure::TooLarge { part, size, limit }.into()),
            _ => self.read(part, bytes),
        }
    }

    /// A part must be there if and only if it was sealed.
    fn compare(
        &self,
        part: Part,
        bytes: Option<&Range<u64>>,
        sealed: Option<Digest>,
    ) -> Result<(), Halt> {
        let actual = bytes.map(|bytes| self.read(part, bytes)).transpose()?;
        match actual.as_deref().map(blob::digest) == sealed {
            true => Ok(()),
            false => Err(EntryFailure::Mismatch(part).into()),
        }
    }
}

pub struct Verified {
    pub kernel: u64,
    pub fdt: u64,
    pub measured: Vec<Range<u64>>,
    /// Replaces the hypervisor's tree. It holds only what was measured, and the memory slots.
    pub tree: Vec<u8>,
    pub files: Files,
}

pub struct Verifier {
    kernel: u64,
    fdt: u64,
    /// Kept between attempts, which saves RSA operations.
    opened: Option<(BootInfo, Contents)>,
}

impl Verifier {
    pub fn new(kernel: u64, fdt: u64) -> Self {
        Self { kernel, fdt, opened: None }
    }

    pub fn verify(
        &mut self,
        memory: &Fetched<'_>,
        key: &MachineKey,
        random: &mut impl CryptoRng,
    ) -> Result<Verified, Halt> {
        let (base, fdt) = (self.kernel, self.fdt);
        let (boot, sealed) = match &mut self.opened {
            Some(opened) => opened,
            empty => empty.insert(open(memory, fdt, key, random)?),
        };
        if let Some(sealed) = sealed.kernel_base.filter(|sealed| *sealed != base) {
            return Err(EntryFailure::Moved { actual: base, sealed }.into());
        }
        if blob::digest(&boot.bootargs) != sealed.bootargs {
            return Err(EntryFailure::Mismatch(Part::Bootargs).into());
        }
        let kernel = base..base.saturating_add(sealed.kernel_size);
        let parts = [
            (Part::Rtas, boot.rtas.as_ref(), sealed.rtas),
            (Part::Initrd, boot.initrd.as_ref(), sealed.initrd),
            (Part::Kernel, Some(&kernel), Some(sealed.kernel)),
        ];
        let present = parts.iter().filter_map(|(part, bytes, _)| Some((*part, (*bytes)?.clone())));
        let mut regions: Vec<_> = present.collect();
        let measured = regions.iter().map(|(_, bytes)| bytes.clone()).collect();

        let slots = memory.svm.slots.values();
        let slots = slots.map(|pages| pages.start << PAGE_ORDER..pages.end << PAGE_ORDER).collect();
        let tree = BootInfo { memory: slots, blob: None, ..boot.clone() }.to_tree();
        regions.push((Part::DeviceTree, fdt..fdt + tree.len() as u64));
        regions.iter().try_for_each(|(part, bytes)| memory.require(*part, bytes))?;
        check_overlaps(regions)?;

        parts
            .into_iter()
            .try_for_each(|(part, bytes, sealed)| memory.compare(part, bytes, sealed))?;
        Ok(Verified { kernel: base, fdt, measured, tree, files: std::mem::take(&mut sealed.files) })
    }
}

/// In what this returns, the initrd is without the blob's archive.
fn open(
    memory: &Fetched<'_>,
    fdt: u64,
    key: &MachineKey,
    random: &mut impl CryptoRng,
) -> Result<(BootInfo, Contents), Halt> {
    let size = stated_size(&memory.read(Part::DeviceTree, &(fdt..fdt + 8))?);
    let size = size.ok_or(TreeError::Missing("magic"))?;
    let tree = memory.read_at_most(Part::DeviceTree, &(fdt..fdt + size), MAX_TREE_SIZE)?;
    let mut boot = BootInfo::parse(&tree)?;
    let blob = match (&boot.blob, &mut boot.initrd) {
        (Some(bytes), _) => memory.read_at_most(Part::Blob, bytes, MAX_BLOB_SIZE)?,
        (None, Some(initrd)) => {
            let bytes = memory.read(Part::Initrd, initrd)?;
            let (blob, archive_size) = cpio::find_blob(&bytes).ok_or(EntryFailure::NoBlob)?;
            initrd.start += archive_size as u64;
            blob.into()
        }
        (None, None) => return Err(EntryFailure::NoBlob.into()),
    };
    Ok((boot, blob::open(&blob, key, random)?))
}

/// Only the kernel may lie where an interrupt would execute it.
fn check_overlaps(mut regions: Vec<(Part, Range<u64>)>) -> Result<(), EntryFailure> {
    regions.push((Part::Vectors, 0..vector::END));
    for (index, (part, bytes)) in regions.iter().enumerate() {
        for (other, other_bytes) in &regions[index + 1..] {
            let overlap = bytes.start.max(other_bytes.start) < bytes.end.min(other_bytes.end);
            if overlap && (*part, *other) != (Part::Kernel, Part::Vectors) {
                return Err(EntryFailure::Overlap(*part, *other));
            }
        }
    }
    Ok(())
}

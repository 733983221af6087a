//! Copies of address spaces, which software CPUs read without the machine's lock.
//!
//! A CPU holds a copy's read lock while it runs guest code. So once an update has had the write lock,
//! no CPU uses the old mappings: each looks at the version before it runs again.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use hedrun_x86::Page;
use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights};
use hypercall_engine::hedron::{AddressSpace, Kernel, Mapping, PdId, Table};
use parking_lot::RwLock;
use rustc_hash::FxHashMap;

/// Versions are never used twice, so a CPU cannot take a new PD for an old one.
fn new_version() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// `number` must lie in the mapping.
pub fn page_of(mapping: &Mapping, number: u64) -> Page {
    Page {
        address: (mapping.first_frame + (number - mapping.pages.start)) * PAGE_SIZE,
        writable: mapping.rights.contains(Rights::WRITE),
        executable: mapping.rights.contains(Rights::EXECUTE),
    }
}

pub struct Mirror {
    pub mappings: AddressSpace,
    pub version: u64,
    pub pd: PdId,
    pub table: Table,
}

impl Mirror {
    pub fn new(kernel: &Kernel, pd: PdId, table: Table) -> Self {
        let mut mirror =
            Self { mappings: AddressSpace::default(), version: new_version(), pd, table };
        mirror.update(kernel, 0..u64::MAX);
        mirror
    }

    pub fn update(&mut self, kernel: &Kernel, pages: Range<u64>) {
        // No CPU remembers that a page was missing.
        if self.mappings.within(pages.clone()).next().is_some() {
            self.version = new_version();
        }
        let mappings: Vec<_> = kernel.mappings(self.pd, self.table, pages.clone()).collect();
        self.mappings.replace(pages, &mappings);
    }
}

impl AsRef<Mirror> for Mirror {
    fn as_ref(&self) -> &Mirror {
        self
    }
}

/// Those of the PDs whose threads have run on a software CPU.
#[derive(Default)]
pub struct Mirrors(FxHashMap<PdId, Arc<RwLock<Mirror>>>);

impl Mirrors {
    pub fn of(&mut self, kernel: &Kernel, pd: PdId) -> &Arc<RwLock<Mirror>> {
        let new = || Arc::new(RwLock::new(Mirror::new(kernel, pd, Table::Host)));
        self.0.entry(pd).or_insert_with(new)
    }

    /// Returns once no thread uses the old mappings.
    pub fn update(&mut self, kernel: &Kernel, pd: PdId, pages: Range<u64>) {
        if let Some(mirror) = self.0.get(&pd) {
            mirror.write().update(kernel, pages);
        }
    }

    pub fn forget(&mut self, pd: PdId) {
        self.0.remove(&pd);
    }
}

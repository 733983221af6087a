//! The bound on kernel memory. Each thing is charged what it takes of the heap of Hedron 7.0.

use std::ops::Range;

use super::abi::{PAGE_SIZE, Space};
use super::objects::{PageIn, Pd};
use super::space::{Grant, PageTable};
use super::{Kernel, Object, PdId, Refusal, Table};

/// In bytes. An object's cost leaves out its first capability.
pub mod cost {
    use super::PAGE_SIZE;

    /// With its port bitmaps, the roots of its tables and its copy of the kernel's.
    pub const PD: u64 = 14 * PAGE_SIZE + 226;
    /// With its UTCB and its FPU state.
    pub const EC: u64 = PAGE_SIZE + 1463;
    /// What a vCPU takes beyond a thread.
    pub const VCPU: u64 = 3 * PAGE_SIZE;
    pub const SC: u64 = 82;
    pub const PT: u64 = 49;
    pub const SM: u64 = 49;
    pub const KP: u64 = PAGE_SIZE + 49;
    pub const CAPABILITY: u64 = 146;
    /// What a run of pages takes of the host's memory. The real kernel has no such thing.
    pub const RUN: u64 = 64;
}

const SELECTORS_IN_A_PAGE: u64 = 512;
const PAGES_IN_A_TABLE: u64 = 512;

/// What a PD has of the heap: the objects that it has made, its capabilities and its tables.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Holdings {
    pub bytes: u64,
    pub pds: u64,
    pub ecs: u64,
    pub other_objects: u64,
    pub capabilities: u64,
    pub page_tables: u64,
}

impl Pd {
    pub(super) fn bytes_of_tables(&self) -> u64 {
        self.count_of_page_tables() * PAGE_SIZE + self.selector_bytes
    }

    fn count_of_page_tables(&self) -> u64 {
        self.page_tables.iter().map(|tables| tables.count()).sum()
    }

    /// For the page that the selector is in, and the table that maps that.
    pub(super) fn cost_of_selector(&self, selector: u64) -> u64 {
        let page = selector / SELECTORS_IN_A_PAGE;
        if self.selector_pages.contains(&page) {
            return 0;
        }
        let first = page - page % PAGES_IN_A_TABLE;
        let has_table = self.selector_pages.range(first..first + PAGES_IN_A_TABLE).next().is_some();
        if has_table { PAGE_SIZE } else { 2 * PAGE_SIZE }
    }
}

/// The physical pages behind UTCBs and kernel pages.
#[derive(Clone)]
pub struct Frames {
    untouched: Range<u64>,
    freed: Vec<u64>,
}

impl Frames {
    pub fn new(frames: Range<u64>) -> Self {
        Self { untouched: frames, freed: Vec::new() }
    }

    pub fn free(&mut self, frame: u64) {
        self.freed.push(frame);
    }
}

impl Kernel {
    pub fn heap_used(&self) -> u64 {
        self.pds.count() * cost::PD
            + self.ecs.count() * cost::EC
            + self.scs.count() * cost::SC
            + self.pts.count() * cost::PT
            + self.sms.count() * cost::SM
            + self.kps.count() * cost::KP
            + self.derivations.count() * self.capability_cost()
            + self.further_heap
    }

    /// For each PD but the hypervisor's. An object whose first capability is gone counts for none.
    pub fn holdings(&self) -> impl Iterator<Item = (PdId, Holdings)> {
        self.pds.iter().filter(|(id, _)| *id != PdId::HYPERVISOR).map(|(id, pd)| {
            let (bytes, page_tables) = (pd.bytes_of_tables(), pd.count_of_page_tables());
            let mut held = Holdings { bytes, page_tables, ..Holdings::default() };
            for key in pd.objects.all().chain(pd.ports.all()).chain(pd.memory.all()) {
                let entry = &self.derivations[key];
                let (count, bytes) = match (entry.parent, entry.grant) {
                    (None, Grant::Object(Object::Pd(_))) => (&mut held.pds, cost::PD),
                    (None, Grant::Object(Object::Ec(_) | Object::Vcpu(_))) => {
                        (&mut held.ecs, cost::EC)
                    }
                    (None, Grant::Object(Object::Kp(_))) => (&mut held.other_objects, cost::KP),
                    (None, Grant::Object(_)) => (&mut held.other_objects, cost::SM),
                    _ => (&mut held.capabilities, 0),
                };
                *count += 1;
                held.bytes += bytes + self.capability_cost();
            }
            (id, held)
        })
    }

    /// Of a new capability there.
    pub(super) fn cost_of_entry(&self, pd: PdId, space: Space, base: u64) -> u64 {
        let page = if space == Space::Objects { self.pds[pd].cost_of_selector(base) } else { 0 };
        self.capability_cost() + page
    }

    pub(super) fn charge_for_selector(&mut self, pd: PdId, selector: u64) {
        let pd = &mut self.pds[pd];
        if let bytes @ 1.. = pd.cost_of_selector(selector) {
            pd.selector_pages.insert(selector / SELECTORS_IN_A_PAGE);
            pd.selector_bytes += bytes;
            self.further_heap += bytes;
        }
    }

    /// Of the page tables that a mapping there lacks.
    pub(super) fn cost_of_page(&self, PageIn { pd, page }: PageIn, table: Table) -> u64 {
        let present = &self.pds[pd].page_tables[table as usize];
        PageTable::above(&(page..page + 1)).filter(|it| !present.has(it)).count() as u64 * PAGE_SIZE
    }

    /// Frees the page tables within `pages`, and adds the new ones.
    pub(super) fn change_page_tables(
        &mut self,
        pd: PdId,
        table: Table,
        pages: &Range<u64>,
        new: impl IntoIterator<Item = PageTable>,
    ) {
        let Some(pd) = self.pds.get_mut(pd) else { return };
        let tables = &mut pd.page_tables[table as usize];
        self.further_heap -= tables.count() * PAGE_SIZE;
        tables.free_within(pages);
        tables.add(new);
        self.further_heap += tables.count() * PAGE_SIZE;
    }

    /// Page tables alone would let a guest have runs for eight times the heap's size.
    pub(super) fn check_room_for_runs(&self, runs: u64) -> Result<(), Refusal> {
        let most = self.config.heap_size / cost::RUN;
        if self.mapping_count + runs > most { Err(Refusal::TooManyRuns { most }) } else { Ok(()) }
    }

    /// Revoking a capability for memory can split a run and must not fail. So where there are such
    /// capabilities, they pay in advance for a run in each table.
    pub(super) fn capability_cost(&self) -> u64 {
        cost::CAPABILITY + if self.rules.memory_capabilities { 3 * cost::RUN } else { 0 }
    }

    /// Quota is the nearer bound where there is one. Its pages hold more than Hedron's do.
    pub(super) fn heap_limit(&self) -> u64 {
        self.config.heap_size * if self.rules.has_genode_extensions { 8 } else { 1 }
    }

    /// How many allocations hypercalls have asked for.
    pub fn allocations(&self) -> u64 {
        self.allocations
    }

    /// Checks that `bytes` more will fit. Each call counts as one allocation.
    pub(super) fn reserve(&mut self, bytes: u64) -> Result<(), Refusal> {
        self.allocations += 1;
        if self.config.fail_allocation.is_some_and(|nth| nth.get() == self.allocations) {
            return Err(Refusal::InjectedFailure { allocation: self.allocations });
        }
        if self.heap_used() + bytes > self.heap_limit() {
            return Err(Refusal::HeapFull { size: self.config.heap_size });
        }
        Ok(())
    }

    pub(super) fn allocate_zeroed_frame(&mut self) -> Result<u64, Refusal> {
        if let Some(frame) = self.frames.freed.pop() {
            self.host.write(frame * PAGE_SIZE, &[0; PAGE_SIZE as usize]);
            return Ok(frame);
        }
        let Range { start, end } = self.config.kernel_frames;
        self.frames.untouched.next().ok_or(Refusal::OutOfFrames { frames: end - start })
    }
}

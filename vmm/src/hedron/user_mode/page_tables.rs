//! Hardware page tables, as a cache of the address spaces that the engine keeps.
//!
//! A last-level table is built on the first fault in its 2 MiB, and mirrors them exactly from then
//! on. The format is that of "4-Level Paging and 5-Level Paging" in Intel's manual, volume 3A. In
//! the VM that ECs run in, guest-physical addresses equal the machine's.
//!
//! **Invariant:** when a method returns, no CPU can use a translation that the engine has taken
//! away. A stale one would let a PD reach a page after its revocation.
//!
//! KVM may shadow these tables, and it does not see hedrun write to them. On kvm_pvm neither a new
//! CR3 nor `invlpg` refreshes its copies. Three rules keep them right on every kind of host:
//!
//! - An entry that was absent can be filled freely: nothing caches an absence ("Caching Translation
//!   Information", volume 3A).
//! - When a last-level entry changes, the translations to its old frame are dropped, unless its
//!   accessed bit shows that there are none.
//! - No other entry changes and no table is reused, until the frames run out. Then all
//!   translations are dropped and the cache starts afresh. KVM knows a shadow by the frame of its
//!   table, so a reused frame would bring the old table's translations with it.
//!
//! A space that a CPU may be in keeps its root and its stubs through all this, since that CPU needs
//! them to deliver its next fault.

mod guards;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use hypercall_engine::hedron::abi::{Block, PAGE_SIZE, Rights, USER_PAGES};
use hypercall_engine::hedron::{CpuId, Kernel, PdId, Table};

use super::stubs::{self, Stubs};
use crate::error::{Context, Error};
use crate::hedron::guards::Guards;
use hedrun_kvm::Vm;
use hedrun_memory::{HostPhysical, Ram};

const PRESENT: u64 = 1;
pub const WRITABLE: u64 = 1 << 1;
pub const USER: u64 = 1 << 2;
const ACCESSED: u64 = 1 << 5;
const DIRTY: u64 = 1 << 6;
pub const LARGE: u64 = 1 << 7;
pub const NO_EXECUTE: u64 = 1 << 63;
const ADDRESS: u64 = 0x000f_ffff_ffff_f000;

const ENTRIES: u64 = 512;
/// The levels between the root and a page.
const LOWER_LEVELS: u64 = 3;
/// A root, the tables that lead to the stubs, and the port bitmap.
const FRAMES_PER_PD: u64 = 1 + LOWER_LEVELS + 2;
/// The frames do not suffice for every CPU of the largest machine.
const CPUS_WITH_TWO_SPACES: u16 = 16;
const PORTS_PER_FRAME: u64 = PAGE_SIZE * 8;

/// Dirty from the start, which spares a shadowing KVM a second fault. Not accessed, so that an
/// entry which no CPU has used can be told apart.
pub fn leaf_entry(frame: u64, flags: u64) -> u64 {
    frame.wrapping_mul(PAGE_SIZE) & ADDRESS | flags | DIRTY | PRESENT
}

/// A PD has a set of tables for each view that a CPU has entered.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum View {
    Normal,
    /// Without the [`Guards`], for one instruction at a time.
    Unguarded,
}

/// Values for CR3. Both map the stubs until the CPU next enters a space.
#[derive(Clone, Copy)]
pub struct Roots {
    pub current: u64,
    /// Of another space, which the CPU was in before.
    pub previous: Option<u64>,
}

type SpaceId = (PdId, View);

struct Space {
    root: u64,
    port_bitmap: [u64; 2],
    /// The frames that are of use for as long as the PD runs, the two above included.
    fixed: Vec<u64>,
    /// The frame of each last-level table, by its first page.
    leaves: BTreeMap<u64, u64>,
}

pub struct PageTables {
    ram: Ram,
    vm: Arc<Vm>,
    stubs: Stubs,
    frames: Range<u64>,
    /// Highest first, so that taking from the end keeps the touched part of RAM small.
    free: Vec<u64>,
    spaces: BTreeMap<SpaceId, Space>,
    /// What each CPU last entered, and may be running in.
    entered: BTreeMap<CpuId, SpaceId>,
    /// What a CPU was in before, and may need for its first instruction.
    left: BTreeMap<CpuId, SpaceId>,
    /// The spaces of freed PDs that a CPU may still be in.
    dead: Vec<SpaceId>,
    guards: Guards,
    /// For a guarded page, the frame to run in its place.
    substitutes: BTreeMap<(PdId, u64), u64>,
}

impl PageTables {
    pub fn new(ram: Ram, vm: Arc<Vm>, stubs: Stubs, frames: Range<u64>) -> Self {
        Self {
            ram,
            vm,
            stubs,
            free: frames.clone().rev().collect(),
            frames,
            spaces: BTreeMap::new(),
            entered: BTreeMap::new(),
            left: BTreeMap::new(),
            dead: Vec::new(),
            guards: Guards::default(),
            substitutes: BTreeMap::new(),
        }
    }

    /// For running in this PD.
    pub fn enter(
        &mut self,
        kernel: &Kernel,
        cpu: CpuId,
        pd: PdId,
        view: View,
    ) -> Result<Roots, Error> {
        let before = self.entered.insert(cpu, (pd, view));
        match before.filter(|before| *before != (pd, view) && cpu.0 < CPUS_WITH_TWO_SPACES) {
            Some(before) => self.left.insert(cpu, before),
            None => self.left.remove(&cpu),
        };
        self.drop_dead();
        if !self.spaces.contains_key(&(pd, view)) {
            self.reserve(FRAMES_PER_PD)?;
            self.add_space((pd, view));
            self.update_ports(kernel, pd, Block::around(0, 16));
        }
        let root = |id| self.spaces[id].root * PAGE_SIZE;
        Ok(Roots { current: root(&(pd, view)), previous: self.left.get(&cpu).map(root) })
    }

    fn occupied(&self) -> impl Iterator<Item = &SpaceId> {
        self.entered.values().chain(self.left.values())
    }

    pub fn forget(&mut self, kernel: &Kernel, pd: PdId) -> Result<(), Error> {
        self.dead.extend([(pd, View::Normal), (pd, View::Unguarded)]);
        self.drop_dead();
        self.update_ports(kernel, pd, Block::around(0, 16));
        self.update(kernel, pd, 0..USER_PAGES)
    }

    fn drop_dead(&mut self) {
        for id in std::mem::take(&mut self.dead) {
            if self.occupied().any(|occupied| *occupied == id) {
                self.dead.push(id);
            } else {
                self.spaces.remove(&id);
            }
        }
    }

    fn spaces_of(&self, pd: PdId) -> impl Iterator<Item = (View, &Space)> {
        let spaces = self.spaces.range((pd, View::Normal)..=(pd, View::Unguarded));
        spaces.map(|((_, view), space)| (*view, space))
    }

    /// Builds the table for a page of what a CPU has entered, unless it exists.
    pub fn fill(&mut self, kernel: &Kernel, cpu: CpuId, page: u64) -> Result<(), Error> {
        let (id, first) = (self.entered[&cpu], page - page % ENTRIES);
        if self.spaces[&id].leaves.contains_key(&first) {
            return Ok(());
        }
        self.reserve(LOWER_LEVELS)?;
        let leaf = self.leaf_table(self.spaces[&id].root, page, &mut Vec::new());
        if let Some(space) = self.spaces.get_mut(&id) {
            space.leaves.insert(first, leaf);
        }
        self.rewrite(kernel, id.0, first..first + ENTRIES)
    }

    /// Follows a change of the PD's mappings. On return, no CPU can use the old ones.
    pub fn update(&mut self, kernel: &Kernel, pd: PdId, pages: Range<u64>) -> Result<(), Error> {
        self.substitutes.retain(|(owner, page), _| *owner != pd || !pages.contains(page));
        self.rewrite(kernel, pd, pages)
    }

    fn rewrite(&self, kernel: &Kernel, pd: PdId, pages: Range<u64>) -> Result<(), Error> {
        let mut stale = Vec::new();
        for (view, space) in self.spaces_of(pd) {
            for (&first, &leaf) in
                space.leaves.range(pages.start - pages.start % ENTRIES..pages.end)
            {
                let part = pages.start.max(first)..pages.end.min(first + ENTRIES);
                for (page, entry) in part.clone().zip(self.entries_for(kernel, (pd, view), part)) {
                    let slot = slot(leaf, page, 0);
                    if self.entry(slot) & !ACCESSED != entry {
                        let old = self.swap_entry(slot, entry);
                        // A processor sets this bit before it caches an entry, and so does KVM.
                        stale.extend((old & ACCESSED != 0).then_some(HostPhysical(old & ADDRESS)));
                    }
                }
            }
        }
        self.drop_translations(stale)
    }

    fn entries_for(&self, kernel: &Kernel, (pd, view): SpaceId, pages: Range<u64>) -> Vec<u64> {
        let mut entries = vec![0; (pages.end - pages.start) as usize];
        for mapping in kernel.mappings(pd, Table::Host, pages.clone()) {
            for (page, frame) in mapping.pages.zip(mapping.first_frame..) {
                let (frame, rights) = match (view, self.substitutes.get(&(pd, page))) {
                    (View::Unguarded, _) => (frame, mapping.rights),
                    (View::Normal, Some(copy)) => (*copy, mapping.rights),
                    (View::Normal, None) => {
                        (frame, mapping.rights.without(self.lost_rights(pd, page)))
                    }
                };
                entries[(page - pages.start) as usize] = user_entry(frame, rights);
            }
        }
        entries
    }

    fn drop_translations(&self, mut addresses: Vec<HostPhysical>) -> Result<(), Error> {
        if !addresses.iter().all(|address| self.ram.contains(address.0)) {
            // A device's page has no host mapping through which KVM could be told.
            return Ok(self.vm.drop_all_translations()?);
        }
        addresses.sort_unstable();
        for run in addresses.chunk_by(|a, b| *b <= *a + PAGE_SIZE) {
            let range = run[0].0..run[run.len() - 1].0 + PAGE_SIZE;
            self.ram.drop_translations(range).cannot("take a page from the guest's CPUs")?;
        }
        Ok(())
    }

    /// Follows a change of the PD's ports. Processors do not cache the bitmap.
    pub fn update_ports(&self, kernel: &Kernel, pd: PdId, ports: Block) {
        if self.spaces_of(pd).next().is_none() {
            return;
        }
        let whole_bytes = Block::around(ports.base(), ports.order().max(3));
        let Range { start, end } = whole_bytes.range();
        let mut denied = vec![0xff; ((end - start) / 8) as usize];
        for open in kernel.open_ports(pd, Table::Host, whole_bytes) {
            for port in open.start.max(start)..open.end.min(end) {
                denied[((port - start) / 8) as usize] &= !(1 << (port % 8));
            }
        }
        for (_, space) in self.spaces_of(pd) {
            let frames = &space.port_bitmap[(start / PORTS_PER_FRAME) as usize..];
            for (frame, bytes) in frames.iter().zip(denied.chunks(PAGE_SIZE as usize)) {
                self.ram.write(frame * PAGE_SIZE + start % PORTS_PER_FRAME / 8, bytes);
            }
        }
    }

    fn add_space(&mut self, id: SpaceId) {
        let (root, port_bitmap) = (self.take_frame(), [self.take_frame(), self.take_frame()]);
        let mut fixed = vec![root, port_bitmap[0], port_bitmap[1]];
        let first_page = stubs::BASE / PAGE_SIZE;
        let leaf = self.leaf_table(root, first_page, &mut fixed);
        let directory = fixed[fixed.len() - 2];
        self.swap_entry(
            slot(directory, stubs::LARGE_PAGE / PAGE_SIZE, 1),
            self.stubs.large_entry(),
        );
        for (page, entry) in (first_page..).zip(self.stubs.entries(port_bitmap)) {
            self.swap_entry(slot(leaf, page, 0), entry);
        }
        self.spaces.insert(id, Space { root, port_bitmap, fixed, leaves: BTreeMap::new() });
    }

    /// Walks down to the last level. Tables that are missing are made, and noted in `made`.
    fn leaf_table(&mut self, root: u64, page: u64, made: &mut Vec<u64>) -> u64 {
        (1..=LOWER_LEVELS).rev().fold(root, |table, level| {
            let slot = slot(table, page, level);
            match self.entry(slot) {
                0 => {
                    let frame = self.take_frame();
                    made.push(frame);
                    let flags = PRESENT | WRITABLE | USER | ACCESSED;
                    self.swap_entry(slot, (frame * PAGE_SIZE) | flags);
                    frame
                }
                entry => (entry & ADDRESS) / PAGE_SIZE,
            }
        })
    }

    fn entry(&self, slot: HostPhysical) -> u64 {
        self.ram.read_u64(slot.0)
    }

    /// Atomic, so that an accessed bit which a CPU sets meanwhile shows in the old entry.
    fn swap_entry(&self, slot: HostPhysical, entry: u64) -> u64 {
        self.ram.swap_u64(slot.0, entry)
    }

    fn take_frame(&mut self) -> u64 {
        let frame = self.free.pop().expect("the frame was reserved");
        self.ram.write(frame * PAGE_SIZE, &[0; PAGE_SIZE as usize]);
        frame
    }

    /// Starts afresh if fewer frames are free. Other CPUs may be running meanwhile: their PDs keep
    /// their roots and stubs, so they only take page faults.
    fn reserve(&mut self, frames: u64) -> Result<(), Error> {
        if self.free.len() as u64 >= frames {
            return Ok(());
        }
        let entered: BTreeSet<_> = self.occupied().copied().collect();
        self.spaces.retain(|id, _| entered.contains(id));
        self.substitutes.clear();
        for space in self.spaces.values_mut() {
            space.leaves.clear();
            for index in 0..ENTRIES / 2 {
                self.ram.swap_u64(space.root * PAGE_SIZE + index * 8, 0);
            }
        }
        self.vm.drop_all_translations()?;
        let kept: BTreeSet<_> = self.spaces.values().flat_map(|space| &space.fixed).collect();
        self.free = self.frames.clone().rev().filter(|frame| !kept.contains(frame)).collect();
        Ok(())
    }
}

/// The physical address of a page's entry in a table. The last level is 0.
fn slot(table: u64, page: u64, level: u64) -> HostPhysical {
    HostPhysical(table * PAGE_SIZE) + (page >> (9 * level)) % ENTRIES * 8
}

fn user_entry(frame: u64, rights: Rights) -> u64 {
    let writable = if rights.contains(Rights::WRITE) { WRITABLE } else { 0 };
    let execute = if rights.contains(Rights::EXECUTE) { 0 } else { NO_EXECUTE };
    if rights.contains(Rights::READ) { leaf_entry(frame, USER | writable | execute) } else { 0 }
}

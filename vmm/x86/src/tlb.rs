//! The translations that a CPU has cached, for each address space and PCID that it has run in.
//!
//! Entries go when section 4.10.4 of Intel's manual, volume 3A, says that they must, and may go
//! sooner. A flush costs only as much as there are entries.

use std::io;

use hypercall_engine::x86::vmx::{Secondary, Vmcs};
use hypercall_engine::x86::{CpuState, cr0, cr4, efer};
use rustc_hash::FxHashSet;

use crate::bus::SpaceTag;
use crate::context::{Caches, OwnedContext, Privilege, TlbEntry};
use crate::mode::Mode;
use crate::operand::Access;
use crate::paging::PAGE_SIZE;

/// Beyond this many, the space that was used longest ago gives way.
const MAX_SPACES: usize = 64;
/// Of the pages that are larger than [`PAGE_SIZE`]: 2 MiB, 4 MiB and 1 GiB.
const LARGE_SHIFTS: [u32; 3] = [21, 22, 30];
const MAX_LARGE_PAGES: usize = 1 << 14;
/// In a slot of [`Caches::code_pages`] that is listed as used, and holds no page.
const NO_CODE_PAGE: u32 = u32::MAX;

/// All that a translation depends on beside the tables.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Paging {
    controls: [u64; 3],
    cr3: u64,
    pdptes: [u64; 4],
}

impl Paging {
    fn of(cpu: &CpuState) -> Self {
        let cr4 = cr4::PSE | cr4::PAE | cr4::PGE | cr4::PCIDE | cr4::SMEP | cr4::SMAP;
        let controls =
            [cpu.cr0 & (cr0::PG | cr0::WP), cpu.cr4 & cr4, cpu.efer & (efer::LMA | efer::NXE)];
        Self { controls, cr3: cpu.cr3, pdptes: cpu.pdptes }
    }
}

fn pcid(cpu: &CpuState) -> u16 {
    if cpu.cr4 & cr4::PCIDE != 0 { cpu.cr3 as u16 & 0xfff } else { 0 }
}

/// The slots of one [`Caches`] that are not empty.
#[derive(Default)]
struct Used {
    tlb: Vec<u16>,
    code_pages: Vec<u16>,
    /// That of all its code pages.
    mode: Option<Mode>,
}

struct Space {
    tag: SpaceTag,
    pcid: u16,
    paging: Paging,
    apic_access_page: Option<u64>,
    /// 0 if it is vacant.
    last_use: u64,
    context: OwnedContext,
    used: [Used; 3],
    /// The address and shift of each large page that entries may have come from.
    large_pages: FxHashSet<(u64, u32)>,
}

impl Space {
    fn new(tag: SpaceTag) -> io::Result<Self> {
        Ok(Self {
            tag,
            pcid: 0,
            paging: Paging::default(),
            apic_access_page: None,
            last_use: 0,
            context: OwnedContext::new()?,
            used: Default::default(),
            large_pages: FxHashSet::default(),
        })
    }

    fn flush(&mut self, keeps_global: bool) {
        for (caches, used) in self.context.caches.iter_mut().zip(&mut self.used) {
            used.tlb.retain(|&slot| {
                let entry = &mut caches.tlb[usize::from(slot)];
                let stays = keeps_global && entry.frame & TlbEntry::GLOBAL != 0;
                if !stays {
                    *entry = TlbEntry::empty(slot.into());
                }
                stays
            });
            forget_code_pages(caches, used);
        }
        if !keeps_global && !self.large_pages.is_empty() {
            self.large_pages.clear();
        }
    }

    fn invalidate(&mut self, linear: u64) {
        let is_in = |shift: &u32| self.large_pages.contains(&(linear >> shift, *shift));
        if !self.large_pages.is_empty() && LARGE_SHIFTS.iter().any(is_in) {
            return self.flush(false);
        }
        self.invalidate_entry(linear);
    }

    fn invalidate_entry(&mut self, linear: u64) {
        let slot = TlbEntry::slot(linear);
        for caches in &mut self.context.caches {
            let entry = &mut caches.tlb[slot];
            if entry.read == linear & !(PAGE_SIZE - 1) {
                *entry = TlbEntry { host: entry.host, ..TlbEntry::empty(slot) };
            }
            forget_code_page(caches, linear);
        }
    }
}

fn forget_code_pages(caches: &mut Caches, used: &mut Used) {
    used.code_pages.drain(..).for_each(|slot| caches.code_pages[usize::from(slot)] = 0);
}

fn forget_code_page(caches: &mut Caches, linear: u64) {
    let id = &mut caches.code_pages[Caches::code_page_slot(linear)];
    if *id != 0 {
        *id = NO_CODE_PAGE;
    }
}

/// What the page tables and the bus allow for one page of RAM.
pub struct Translation {
    /// Host-physical.
    pub frame: u64,
    pub host: *mut u8,
    /// The CPU must have claimed the frame for that.
    pub is_writable: bool,
    pub is_executable: bool,
    pub is_global: bool,
}

pub struct Tlb {
    /// Never empty.
    spaces: Vec<Space>,
    current: usize,
    clock: u64,
    /// Counts each time that something cached was taken back.
    pub flushes: u64,
}

impl Tlb {
    pub fn new() -> io::Result<Self> {
        let spaces = vec![Space::new(SpaceTag { id: 0, version: 0 })?];
        Ok(Self { spaces, current: 0, clock: 0, flushes: 0 })
    }

    pub fn context(&mut self) -> &mut OwnedContext {
        &mut self.spaces[self.current].context
    }

    /// Keeps what still holds for a guest that is about to run.
    pub fn enter(&mut self, tag: SpaceTag, vmcs: &Vmcs) {
        self.select(tag, pcid(&vmcs.cpu));
        let has_apic = vmcs.controls.has_secondary(Secondary::APIC_ACCESSES);
        let now = (Paging::of(&vmcs.cpu), vmcs.apic_access_page.filter(|_| has_apic));
        let space = &mut self.spaces[self.current];
        if (space.paging, space.apic_access_page) != now || vmcs.flush_tlb {
            (space.paging, space.apic_access_page) = now;
            self.flush_all();
        }
    }

    fn select(&mut self, tag: SpaceTag, pcid: u16) {
        let found = self.spaces.iter().position(|it| (it.tag.id, it.pcid) == (tag.id, pcid));
        self.current = found.unwrap_or_else(|| self.vacate(tag));
        self.clock += 1;
        let space = &mut self.spaces[self.current];
        if found.is_none() || space.tag != tag {
            space.flush(false);
        }
        (space.tag, space.pcid, space.last_use) = (tag, pcid, self.clock);
    }

    pub fn release_spaces(&mut self, is_gone: impl Fn(u64) -> bool) {
        self.spaces.iter_mut().filter(|it| is_gone(it.tag.id)).for_each(|it| it.last_use = 0);
    }

    /// If the host has no memory for another space, an old one serves as well.
    fn vacate(&mut self, tag: SpaceTag) -> usize {
        let has_vacant = self.spaces.iter().any(|space| space.last_use == 0);
        if !has_vacant
            && self.spaces.len() < MAX_SPACES
            && let Ok(space) = Space::new(tag)
        {
            self.spaces.push(space);
        }
        (0..self.spaces.len()).min_by_key(|index| self.spaces[*index].last_use).unwrap_or(0)
    }

    /// Of the present guest, with any PCID.
    fn own_spaces(&mut self) -> impl Iterator<Item = &mut Space> {
        self.flushes += 1;
        let id = self.spaces[self.current].tag.id;
        self.spaces.iter_mut().filter(move |space| space.tag.id == id)
    }

    /// After a write to CR0 or CR4.
    pub fn controls_changed(&mut self, cpu: &CpuState) {
        if self.spaces[self.current].paging != Paging::of(cpu) {
            self.flush_all();
            self.cr3_changed(cpu, false);
        }
    }

    pub fn cr3_changed(&mut self, cpu: &CpuState, keeps_entries: bool) {
        let Space { tag, apic_access_page, .. } = self.spaces[self.current];
        self.select(tag, pcid(cpu));
        let (space, paging) = (&mut self.spaces[self.current], Paging::of(cpu));
        let keeps_global =
            (space.paging.controls, space.apic_access_page) == (paging.controls, apic_access_page);
        if !keeps_entries || !keeps_global || space.paging != paging {
            space.flush(keeps_global);
        }
        (space.paging, space.apic_access_page) = (paging, apic_access_page);
        self.flushes += 1;
    }

    pub fn flush_all(&mut self) {
        self.own_spaces().for_each(|space| space.flush(false));
    }

    pub fn flush_pcid(&mut self, pcid: u16) {
        self.own_spaces().filter(|space| space.pcid == pcid).for_each(|space| space.flush(true));
    }

    pub fn invalidate(&mut self, linear: u64) {
        self.own_spaces().for_each(|space| space.invalidate(linear));
    }

    /// Only for the present PCID, and only this part of a large page.
    pub fn invalidate_entry(&mut self, linear: u64) {
        self.flushes += 1;
        self.spaces[self.current].invalidate_entry(linear);
    }

    /// The host-physical address, if the access is known to be allowed.
    #[inline]
    pub fn find(&self, linear: u64, access: Access, privilege: Privilege) -> Option<u64> {
        let caches = &self.spaces[self.current].context.caches[privilege as usize];
        let entry = &caches.tlb[TlbEntry::slot(linear)];
        let page = if access == Access::Write { entry.write } else { entry.read };
        let is_allowed = access != Access::Fetch || entry.frame & TlbEntry::EXECUTABLE != 0;
        let offset = linear.wrapping_sub(page);
        (offset < PAGE_SIZE && is_allowed).then(|| (entry.frame & !(PAGE_SIZE - 1)) + offset)
    }

    /// To be told of each walk that ends in a large page, so that `invlpg` can take all of it.
    pub fn note_large_page(&mut self, linear: u64, shift: u32) {
        let space = &mut self.spaces[self.current];
        if space.large_pages.len() == MAX_LARGE_PAGES {
            space.flush(false);
            self.flushes += 1;
        }
        space.large_pages.insert((linear >> shift, shift));
    }

    pub fn insert(&mut self, linear: u64, privilege: Privilege, translation: Translation) {
        let (space, slot) = (&mut self.spaces[self.current], TlbEntry::slot(linear));
        let entry = &mut space.context.caches[privilege as usize].tlb[slot];
        if entry.host == 0 {
            space.used[privilege as usize].tlb.push(slot as u16);
        }
        let (page, flag) = (linear & !(PAGE_SIZE - 1), |is_set, bit| if is_set { bit } else { 0 });
        *entry = TlbEntry {
            read: page,
            write: if translation.is_writable { page } else { TlbEntry::no_page(slot) },
            host: translation.host as u64,
            frame: translation.frame
                | flag(translation.is_executable, TlbEntry::EXECUTABLE)
                | flag(translation.is_global, TlbEntry::GLOBAL),
        };
    }

    /// Makes sure that no code runs that was translated for another mode.
    #[inline]
    pub fn set_mode(&mut self, mode: Mode) {
        let space = &mut self.spaces[self.current];
        let used = &mut space.used[mode.privilege as usize];
        if used.mode != Some(mode) {
            used.mode = Some(mode);
            forget_code_pages(&mut space.context.caches[mode.privilege as usize], used);
        }
    }

    /// Lets the blocks of a translated page run, until the page's translation goes.
    pub fn insert_code_page(&mut self, linear: u64, mode: Mode, id: u32) {
        self.set_mode(mode);
        let (space, slot) = (&mut self.spaces[self.current], Caches::code_page_slot(linear));
        let entry = &mut space.context.caches[mode.privilege as usize].code_pages[slot];
        if std::mem::replace(entry, id) == 0 {
            space.used[mode.privilege as usize].code_pages.push(slot as u16);
        }
    }

    /// In every space.
    pub fn remove_code_page(&mut self, linear: u64, privilege: Privilege) {
        self.flushes += 1;
        for space in
            self.spaces.iter_mut().filter(|space| space.used[privilege as usize].mode.is_some())
        {
            forget_code_page(&mut space.context.caches[privilege as usize], linear);
        }
    }

    /// In every space. None stands for all frames.
    pub fn remove_writes(&mut self, frame: Option<u64>) {
        for space in &mut self.spaces {
            for (caches, used) in space.context.caches.iter_mut().zip(&space.used) {
                for slot in used.tlb.iter().map(|slot| usize::from(*slot)) {
                    let entry = &mut caches.tlb[slot];
                    if frame.is_none_or(|frame| entry.frame & !(PAGE_SIZE - 1) == frame) {
                        entry.write = TlbEntry::no_page(slot);
                    }
                }
            }
        }
    }

    /// Afterwards nothing points into translated code.
    pub fn remove_all_code(&mut self) {
        self.flushes += 1;
        for space in &mut self.spaces {
            for (caches, used) in space.context.caches.iter_mut().zip(&mut space.used) {
                if used.mode.take().is_some() {
                    forget_code_pages(caches, used);
                    caches.jumps.fill(0);
                }
            }
        }
    }

    /// Afterwards nothing points into RAM or translated code.
    pub fn clear(&mut self) {
        self.remove_all_code();
        self.spaces.iter_mut().for_each(|space| space.flush(false));
    }
}

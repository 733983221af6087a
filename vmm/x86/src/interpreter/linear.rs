//! From a linear address through the guest's page tables and the EPT to memory.

use hypercall_engine::x86::vmx::{Reason, VmExit};
use hypercall_engine::x86::{cr0, cr4, efer, rflags, vector};

use super::{Exception, Fault, Interpreter, Outcome, ensure};
use crate::Access;
use crate::paging::{self, ACCESSED, DIRTY, Miss, PAGE_SIZE, Walk, within_page};

const TLB_ENTRIES: usize = 32;

/// On whose behalf memory is accessed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Privilege {
    User,
    Supervisor,
    /// With RFLAGS.AC set, which lifts SMAP.
    SupervisorOverUserPages,
}

/// What a guest-physical access is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Data,
    PageWalk,
    Pdptes,
}

#[derive(Clone, Copy)]
pub enum Place {
    /// Host-physical.
    Memory(u64),
    /// An offset in the virtual-APIC page.
    Apic(u16),
}

/// Bytes that have passed every check, in one page or two.
#[derive(Clone, Copy)]
pub struct Span {
    pub first: Place,
    /// How many bytes the first page has, and where the others are.
    pub second: Option<(usize, Place)>,
}

/// The translations of one run.
#[derive(Default)]
pub struct Tlb([TlbEntry; TLB_ENTRIES]);

#[derive(Clone, Copy, Default)]
struct TlbEntry {
    page: u64,
    address: u64,
    /// A bit for each pair of access and privilege that has been checked.
    allowed: u16,
}

impl Interpreter<'_> {
    pub(super) fn flush_tlb(&mut self) {
        (self.tlb, *self.has_flushed_tlb) = (Tlb::default(), true);
    }

    pub(super) fn privilege(&self) -> Privilege {
        match (self.cpu.cpl(), self.flag(rflags::AC)) {
            (3, _) => Privilege::User,
            (_, false) => Privilege::Supervisor,
            (_, true) => Privilege::SupervisorOverUserPages,
        }
    }

    /// The EPT's part. Returns a host-physical address.
    pub(super) fn through_ept(&self, address: u64, access: Access, why: Purpose) -> Outcome<u64> {
        let page = self.bus.page(address / PAGE_SIZE);
        let rights =
            page.map_or(0, |p| 1 | u64::from(p.writable) << 1 | u64::from(p.executable) << 2);
        let needed = 1 << access as u8;
        let Some(page) = page.filter(|_| rights & needed != 0) else {
            let linear = match why {
                Purpose::Data => 0x180,
                Purpose::PageWalk => 0x80,
                Purpose::Pdptes => 0,
            };
            let exit = VmExit::new(Reason::EptViolation, needed | rights << 3 | linear);
            return Err(Fault::Exit(Box::new(VmExit { address, ..exit })));
        };
        if why != Purpose::Data && self.is_apic_access(page.address) {
            let kind = if self.delivering_event { 10 } else { 15 };
            return Err(Fault::exit(Reason::ApicAccess, kind << 12));
        }
        Ok(page.address + address % PAGE_SIZE)
    }

    fn allows(&self, walk: &Walk, access: Access, privilege: Privilege) -> bool {
        let has = |bit| self.cpu.cr4 & bit != 0;
        let reachable = match (privilege, access) {
            (Privilege::User, _) => walk.user,
            (_, Access::Fetch) => !(walk.user && has(cr4::SMEP)),
            (Privilege::Supervisor, _) => !(walk.user && has(cr4::SMAP)),
            (Privilege::SupervisorOverUserPages, _) => true,
        };
        let ignores_write_bit = privilege != Privilege::User && self.cpu.cr0 & cr0::WP == 0;
        walk.entries().is_empty()
            || reachable
                && match access {
                    Access::Read => true,
                    Access::Write => walk.writable || ignores_write_bit,
                    Access::Fetch => walk.executable,
                }
    }

    fn page_fault(&self, linear: u64, access: Access, privilege: Privilege, cause: u32) -> Fault {
        let tells_fetches = self.cpu.cr4 & cr4::SMEP != 0
            || self.cpu.cr4 & cr4::PAE != 0 && self.cpu.efer & efer::NXE != 0;
        let error_code = cause
            | u32::from(access == Access::Write) << 1
            | u32::from(privilege == Privilege::User) << 2
            | u32::from(access == Access::Fetch && tells_fetches) << 4;
        Fault::Exception(Exception { vector: vector::PF, error_code, detail: linear })
    }

    /// The guest's own tables. Returns a guest-physical address.
    fn through_paging(
        &mut self,
        linear: u64,
        access: Access,
        privilege: Privilege,
    ) -> Outcome<u64> {
        const PRESENT: u32 = 1;
        const RESERVED: u32 = 1 << 3;
        let (cpu, size) = (*self.cpu, paging::entry_size(self.cpu));
        loop {
            let walked = paging::walk(&cpu, self.features, linear, |address| {
                let mut bytes = [0; 8];
                let address = self.through_ept(address, Access::Read, Purpose::PageWalk)?;
                self.bus.read(address, &mut bytes[..size]);
                Ok(u64::from_le_bytes(bytes))
            });
            let fault = |cause| Err(self.page_fault(linear, access, privilege, cause));
            let walk = match walked {
                Ok(walk) if self.allows(&walk, access, privilege) => walk,
                Ok(_) => return fault(PRESENT),
                Err(Miss::NotPresent) => return fault(0),
                Err(Miss::ReservedBit) => return fault(PRESENT | RESERVED),
                Err(Miss::Unreadable(fault)) => return Err(fault),
            };
            if self.mark_used(&walk, access)? {
                return Ok(walk.physical);
            }
        }
    }

    /// Sets the accessed and dirty bits. False if an entry has changed since the walk.
    fn mark_used(&mut self, walk: &Walk, access: Access) -> Outcome<bool> {
        let (size, entries) = (paging::entry_size(self.cpu), walk.entries());
        // A table that maps itself has one entry on several levels.
        let is_last_use =
            |index: usize| entries[index + 1..].iter().all(|e| e.0 != entries[index].0);
        for (index, &(address, entry)) in entries.iter().enumerate() {
            let dirties = access == Access::Write && index + 1 == entries.len();
            let marked = entry | ACCESSED | if dirties { DIRTY } else { 0 };
            if marked != entry && is_last_use(index) {
                let address = self.through_ept(address, Access::Write, Purpose::PageWalk)?;
                let (old, new) = (entry.to_le_bytes(), marked.to_le_bytes());
                if !self.bus.exchange(address, &old[..size], &new[..size]) {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// The bytes must lie in one page.
    pub(super) fn place(
        &mut self,
        linear: u64,
        size: usize,
        access: Access,
        privilege: Privilege,
    ) -> Outcome<Place> {
        let (page, offset) = (linear / PAGE_SIZE, linear % PAGE_SIZE);
        let (slot, kind) = (page as usize % TLB_ENTRIES, 1 << (3 * access as u8 + privilege as u8));
        let known = self.tlb.0[slot];
        if known.page == page && known.allowed & kind != 0 {
            return Ok(Place::Memory(known.address + offset));
        }
        let physical = self.through_paging(linear, access, privilege)?;
        let address = self.through_ept(physical, access, Purpose::Data)? - offset;
        if self.is_apic_access(address) {
            return self.apic_place(offset as u16, size, access);
        }
        let before = if (known.page, known.address) == (page, address) { known.allowed } else { 0 };
        self.tlb.0[slot] = TlbEntry { page, address, allowed: before | kind };
        Ok(Place::Memory(address + offset))
    }

    /// Linear addresses have 32 bits outside long mode.
    pub(super) fn wrapped(&self, linear: u64) -> u64 {
        if self.cpu.is_long_mode() { linear } else { linear & 0xffff_ffff }
    }

    pub(super) fn span(
        &mut self,
        linear: u64,
        size: usize,
        access: Access,
        privilege: Privilege,
    ) -> Outcome<Span> {
        let head = within_page(linear, size);
        let mut span = Span { first: self.place(linear, head, access, privilege)?, second: None };
        if head < size {
            let next = self.wrapped(linear.wrapping_add(head as u64));
            span.second = Some((head, self.place(next, size - head, access, privilege)?));
        }
        self.check_data_breakpoints(linear, size, access);
        Ok(span)
    }

    pub(super) fn read_place(&mut self, place: Place, bytes: &mut [u8]) {
        let address = match place {
            Place::Memory(address) => address,
            Place::Apic(offset) => self.apic_register(offset),
        };
        self.bus.read(address, bytes);
    }

    pub(super) fn write_place(&mut self, place: Place, bytes: &[u8]) {
        let address = match place {
            Place::Memory(address) => address,
            Place::Apic(offset) => {
                self.aftermath.apic_write = Some(offset);
                self.apic_register(offset)
            }
        };
        self.bus.write(address, bytes);
    }

    pub(super) fn read_span(&mut self, span: Span, bytes: &mut [u8]) {
        let Some((head, second)) = span.second else { return self.read_place(span.first, bytes) };
        self.read_place(span.first, &mut bytes[..head]);
        self.read_place(second, &mut bytes[head..]);
    }

    pub(super) fn write_span(&mut self, span: Span, bytes: &[u8]) {
        let Some((head, second)) = span.second else { return self.write_place(span.first, bytes) };
        self.write_place(span.first, &bytes[..head]);
        self.write_place(second, &bytes[head..]);
    }

    /// The write of a locked instruction, which starts again if the memory is no longer `old`.
    pub(super) fn exchange_span(&mut self, span: Span, old: &[u8], new: &[u8]) -> Outcome {
        if let Span { first: Place::Memory(address), second: None } = span {
            return ensure(self.bus.exchange(address, old, new), Fault::Retry);
        }
        self.write_span(span, new);
        Ok(())
    }

    pub(super) fn load(&mut self, span: Span, size: usize) -> u64 {
        let mut bytes = [0; 8];
        self.read_span(span, &mut bytes[..size]);
        u64::from_le_bytes(bytes)
    }

    pub(super) fn store(&mut self, span: Span, size: usize, value: u64) {
        self.write_span(span, &value.to_le_bytes()[..size]);
    }

    /// For the processor's own accesses to descriptor tables and the TSS.
    pub(super) fn system_span(
        &mut self,
        base: u64,
        offset: u64,
        size: usize,
        access: Access,
    ) -> Outcome<Span> {
        self.span(self.wrapped(base.wrapping_add(offset)), size, access, Privilege::Supervisor)
    }

    pub(super) fn read_system(&mut self, base: u64, offset: u64, size: usize) -> Outcome<u64> {
        let span = self.system_span(base, offset, size, Access::Read)?;
        Ok(self.load(span, size))
    }
}

//! From a linear address through the guest's page tables and the EPT to memory.

use hypercall_engine::x86::vmx::{Reason, VmExit};
use hypercall_engine::x86::{CpuState, cr0, cr4, efer, is_canonical, vector};

use hedrun_memory::Claim;

use super::{Exception, Fault, Interpreter, Outcome, Role, ensure};
use crate::bus::Page;
pub(super) use crate::context::Privilege;
use crate::operand::Access;
use crate::paging::{self, ACCESSED, DIRTY, GLOBAL, Miss, PAGE_SIZE, Walk, within_page};
use crate::tlb::{Tlb, Translation};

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

impl Interpreter<'_> {
    /// For an instruction that makes the processor forget translations.
    pub(super) fn flush_tlb(&mut self, flush: impl FnOnce(&mut Tlb, &CpuState)) {
        flush(self.tlb, self.cpu);
        *self.has_flushed_tlb = true;
    }

    pub(super) fn privilege(&self) -> Privilege {
        crate::mode::privilege(self.cpu)
    }

    /// The EPT's part. Returns a host-physical address.
    pub(super) fn through_ept(
        &mut self,
        address: u64,
        access: Access,
        why: Purpose,
    ) -> Outcome<u64> {
        Ok(self.ept_page(address, access, why)?.address + address % PAGE_SIZE)
    }

    fn ept_page(&mut self, address: u64, access: Access, why: Purpose) -> Outcome<Page> {
        let page = self.bus.call(|bus| bus.page(address / PAGE_SIZE));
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
        Ok(page)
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

    /// The guest's own tables.
    fn through_paging(
        &mut self,
        linear: u64,
        access: Access,
        privilege: Privilege,
    ) -> Outcome<Walk> {
        const PRESENT: u32 = 1;
        const RESERVED: u32 = 1 << 3;
        let (root, size) = (paging::Root::of(self.cpu), paging::entry_size(self.cpu));
        loop {
            let walked = paging::walk_from(&root, self.features, linear, |address| {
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
                return Ok(walk);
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
        match self.tlb.find(linear, access, privilege) {
            Some(address) => Ok(Place::Memory(address)),
            None => self.walk_to_place(linear, size, access, privilege),
        }
    }

    #[inline(never)]
    fn walk_to_place(
        &mut self,
        linear: u64,
        size: usize,
        access: Access,
        privilege: Privilege,
    ) -> Outcome<Place> {
        // A fault takes away what the TLB has for the page, so that the next try walks the tables.
        let found = self
            .through_paging(linear, access, privilege)
            .and_then(|walk| Ok((walk, self.ept_page(walk.physical, access, Purpose::Data)?)));
        let (walk, page) = found.inspect_err(|_| self.tlb.invalidate_entry(linear))?;
        if self.is_apic_access(page.address) {
            return self.apic_place((linear % PAGE_SIZE) as u16, size, access);
        }
        if walk.shift > PAGE_SIZE.ilog2() {
            self.tlb.note_large_page(linear, walk.shift);
        }
        self.cache(linear, &walk, page, access, privilege);
        Ok(Place::Memory(page.address + linear % PAGE_SIZE))
    }

    fn cache(
        &mut self,
        linear: u64,
        walk: &Walk,
        page: Page,
        access: Access,
        privilege: Privilege,
    ) {
        let (ram, frame) = (self.bus.ram, page.address);
        let allows = |access| self.allows(walk, access, privilege);
        let Some(host) = ram.frame_pointer(frame).filter(|_| allows(Access::Read)) else { return };
        if access == Access::Write {
            ram.claim(frame, Claim::Write);
        }
        let leaf = walk.entries().last().map_or(DIRTY, |(_, entry)| *entry);
        let is_dirty = access == Access::Write || leaf & DIRTY != 0;
        let translation = Translation {
            frame,
            host,
            is_writable: is_dirty
                && page.writable
                && allows(Access::Write)
                && ram.has_claim(frame, Claim::Write)
                && ram.ram().allows_unseen_writes(frame, access == Access::Write),
            is_executable: page.executable && allows(Access::Fetch),
            is_global: leaf & GLOBAL != 0 && self.cpu.cr4 & cr4::PGE != 0,
        };
        self.tlb.insert(linear, privilege, translation);
    }

    /// Returns whether the TLB now lets translated code make this access.
    pub fn cache_page(&mut self, linear: u64, access: Access) -> bool {
        let privilege = self.privilege();
        is_canonical(linear)
            && self.walk_to_place(linear, 1, access, privilege).is_ok()
            && self.tlb.find(linear, access, privilege).is_some()
    }

    /// The host-physical address of code. None if fetching it faults.
    pub fn code_address(&mut self, linear: u64) -> Option<u64> {
        match self.place(linear, 1, Access::Fetch, self.privilege()) {
            Ok(Place::Memory(address)) => Some(address),
            _ => None,
        }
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
        if let Role::Thread { descriptors } = self.role {
            return descriptors.get(offset as usize / 8).copied().ok_or(Fault::PROTECTION);
        }
        let span = self.system_span(base, offset, size, Access::Read)?;
        Ok(self.load(span, size))
    }
}

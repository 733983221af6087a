//! Each PD's share of the kernel's memory, in pages.

use crate::hedron::abi::PAGE_SIZE;
use crate::hedron::hypercall::{GenodeCall, NewQuota};
use crate::hedron::objects::Pd;
use crate::hedron::space::{Entry, Grant, PageTable};
use crate::hedron::{Hypercall, Kernel, Object, PdId, Refusal, Table};

/// What the roottask cannot give away.
const RESERVED_FOR_ROOT: u64 = 256;
/// A PD takes whole pages for each kind of object: capabilities, ECs, SCs, portals and semaphores.
const IN_A_PAGE: [u64; 5] = [28, 6, 18, 21, 18];
/// Its UTCB and its FPU state.
const PAGES_OF_EC: u64 = 2;
/// The roots of its page tables, and their copies for a CPU.
const PAGES_OF_RUNNING_PD: u64 = 3;
/// The tables that lead to its selectors.
const PAGES_OF_OBJECT_SPACE: u64 = 2;
const PAGES_OF_PORT_BITMAP: u64 = 3;

#[derive(Clone, Copy, Default)]
pub struct Quota {
    pub limit: u64,
    /// So much of the limit cannot be given away.
    reserved: u64,
    /// ECs, SCs, portals and semaphores.
    objects: [u64; 4],
}

impl Pd {
    pub fn used_quota(&self) -> u64 {
        let capabilities = self.objects.count() + self.ports.count() + self.memory.count();
        let [ecs, ..] = self.quota.objects;
        let counts = [capabilities].into_iter().chain(self.quota.objects);
        let slabs: u64 = counts.zip(IN_A_PAGE).map(|(count, size)| count.div_ceil(size)).sum();
        let running = ecs * PAGES_OF_EC + ecs.min(1) * PAGES_OF_RUNNING_PD;
        let spaces = self.selector_bytes.min(1) * PAGES_OF_OBJECT_SPACE
            + self.ports.count().min(1) * PAGES_OF_PORT_BITMAP;
        slabs + running + spaces + self.bytes_of_tables() / PAGE_SIZE
    }
}

impl Hypercall {
    /// The pages that the caller's PD must have left, and whether its out-of-memory portal hears of a lack.
    pub(in crate::hedron) fn needed_quota(&self) -> Option<(u64, bool)> {
        use Hypercall::*;
        Some(match self {
            Reply { .. } | Revoke { .. } => return None,
            CreatePd { .. } | CreateEc(_) | CreateSc { .. } | CreatePt { .. } => (0, false),
            CreateSm { .. } | CreateSignal { .. } => (0, false),
            Call { .. } => (0, true),
            Lookup { .. } | AssignGsi(_) => (2, true),
            Genode(GenodeCall::DelegateItems { .. } | GenodeCall::Suspend { .. }) => (2, true),
            AssignPci { .. } => (4, true),
            _ => (1, true),
        })
    }
}

impl Kernel {
    pub(super) fn give_all_quota(&mut self, root: PdId) {
        let quota = &mut self.pds[root].quota;
        (quota.limit, quota.reserved) = (self.config.heap_size / PAGE_SIZE, RESERVED_FOR_ROOT);
    }

    pub(in crate::hedron) fn over_quota(&self, pd: PdId) -> Refusal {
        Refusal::OverQuota { pd, used: self.pds[pd].used_quota(), limit: self.pds[pd].quota.limit }
    }

    /// Passes in every dialect without quota.
    pub(in crate::hedron) fn check_quota(&self, pd: PdId, pages: u64) -> Result<(), Refusal> {
        let has_room = |pd: &Pd| pd.used_quota() + pages <= pd.quota.limit;
        if !self.rules.has_genode_extensions || has_room(&self.pds[pd]) {
            return Ok(());
        }
        Err(self.over_quota(pd))
    }

    /// For one more capability, with the tables that it needs.
    pub(in crate::hedron) fn check_quota_for(&self, entry: &Entry) -> Result<(), Refusal> {
        if !self.rules.has_genode_extensions {
            return Ok(());
        }
        let pd = &self.pds[entry.pd];
        let tables = match entry.grant {
            Grant::Memory { .. } => {
                let lacking = |table: Table| {
                    let present = &pd.page_tables[table as usize];
                    PageTable::above(&entry.block.range()).filter(|it| !present.has(it)).count()
                };
                entry.grant.tables().map(lacking).sum::<usize>() as u64
            }
            Grant::Object(_) => pd.cost_of_selector(entry.block.base()) / PAGE_SIZE,
            Grant::Ports { .. } | Grant::Utcb => 0,
        };
        self.check_quota(entry.pd, 1 + tables)
    }

    /// Notes that an object has come or gone. Its PD may have gone first.
    pub(in crate::hedron) fn count_for_quota(&mut self, pd: PdId, object: Object, change: i64) {
        let index = match object {
            Object::Ec(_) => 0,
            Object::Sc(_) => 1,
            Object::Pt(_) => 2,
            Object::Sm(_) => 3,
            Object::Pd(_) | Object::Kp(_) | Object::Vcpu(_) => return,
        };
        if let Some(count) = self.pds.get_mut(pd).map(|pd| &mut pd.quota.objects[index]) {
            *count = count.saturating_add_signed(change);
        }
    }

    fn check_spare_quota(&self, id: PdId, pages: u64) -> Result<(), Refusal> {
        let pd = &self.pds[id];
        match pd.quota.limit.checked_sub(pd.used_quota() + pd.quota.reserved) {
            Some(spare) if pages <= spare => Ok(()),
            spare => Err(Refusal::NoSpareQuota { pd: id, pages, spare: spare.unwrap_or(0) }),
        }
    }

    pub(super) fn transfer_quota(
        &mut self,
        from: PdId,
        to: PdId,
        pages: u64,
    ) -> Result<(), Refusal> {
        self.check_spare_quota(from, pages)?;
        self.pds[from].quota.limit -= pages;
        self.pds[to].quota.limit += pages;
        Ok(())
    }

    pub(in crate::hedron) fn check_new_quota(
        &self,
        parent: PdId,
        NewQuota { reserved, limit }: NewQuota,
    ) -> Result<(), Refusal> {
        if reserved > limit {
            return Err(Refusal::ReserveAboveLimit { reserved, limit });
        }
        self.check_quota(parent, 1)?;
        self.check_spare_quota(parent, limit.into())
    }

    /// Follows [`Self::check_new_quota`].
    pub(in crate::hedron) fn hand_out_quota(&mut self, parent: PdId, pd: PdId, new: NewQuota) {
        self.pds[parent].quota.limit -= u64::from(new.limit);
        let quota = &mut self.pds[pd].quota;
        (quota.limit, quota.reserved) = (new.limit.into(), new.reserved.into());
    }

    pub(in crate::hedron) fn take_back_quota(&mut self, freed: &Pd) {
        let heir = freed.creator.filter(|id| self.pds.get(*id).is_some()).unwrap_or(PdId::ROOT);
        if let Some(heir) = self.pds.get_mut(heir) {
            heir.quota.limit += freed.quota.limit;
        }
    }
}

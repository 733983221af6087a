//! The `create_*` hypercalls.

use std::collections::{BTreeMap, VecDeque};

use super::delegate::Parties;
use super::{Caller, Stopwatch};
use crate::hedron::abi::{
    Block, Crd, ItemFlags, Mtd, PAGE_SIZE, Registers, Rights, Selector, Space,
};
use crate::hedron::heap::cost;
use crate::hedron::hypercall::{CreateEc, NewQuota};
use crate::hedron::objects::{EcPages, ExceptionFrame, Kp, PageIn, Pd, Pt};
use crate::hedron::{
    Activity, CpuId, Ec, EcId, EcKind, Event, Kernel, Object, ObjectKind, PdId, PtId, Quirk,
    Refusal, Remark, Request, Sm, SmId, Table,
};

const PRIORITIES: std::ops::RangeInclusive<u8> = 1..=127;
/// The pages of quota that the owner of a new object must have left.
const QUOTA_FOR_EC: u64 = 7;
const QUOTA_FOR_SC_OR_PT: u64 = 2;
pub const QUOTA_FOR_SM: u64 = 1;

impl Kernel {
    /// The owner of a new object plays no part beyond this check, and that of its quota.
    pub(in crate::hedron) fn creating_pd(
        &mut self,
        caller: Caller,
        selector: Selector,
        kind: ObjectKind,
    ) -> Result<PdId, Refusal> {
        if !self.rules.creation_right_per_kind {
            return Ok(self.resolve(caller, selector, Rights::PD_CREATE)?);
        }
        let pd = self.resolve(caller, selector, Rights::NONE)?;
        let allowed = self.rights_at(caller.pd, selector).contains(kind.creation_right());
        if allowed { Ok(pd) } else { Err(Refusal::NoCreationRight { selector, kind }) }
    }

    fn rights_at(&self, pd: PdId, selector: Selector) -> Rights {
        self.held_at(pd, selector).map_or(Rights::NONE, |(_, rights)| rights)
    }

    /// The last checks of every `create_*`.
    fn make_room(&mut self, caller: Caller, new: Selector, bytes: u64) -> Result<(), Refusal> {
        self.check_unused(caller, new)?;
        self.reserve(bytes + self.cost_of_entry(caller.pd, Space::Objects, new.slot()))
    }

    pub(in crate::hedron) fn add_pd(&mut self, passthrough: bool) -> PdId {
        self.pds.insert(Pd { passthrough, holders: 1, ..Pd::default() })
    }

    pub(super) fn create_pd(
        &mut self,
        caller: Caller,
        new: Selector,
        parent: Selector,
        objects: Crd,
        passthrough: bool,
        quota: Option<NewQuota>,
    ) -> Result<(), Refusal> {
        let rights = self.rights_at(caller.pd, parent);
        let parent = self.creating_pd(caller, parent, ObjectKind::Pd)?;
        quota.map_or(Ok(()), |quota| self.check_new_quota(parent, quota))?;
        self.make_room(caller, new, cost::PD)?;
        let granted = passthrough && self.pds[parent].passthrough;
        if granted != passthrough {
            self.remark(caller.ec, Remark::PassthroughDropped { parent });
        }
        if granted != (passthrough && self.pds[caller.pd].passthrough) {
            self.quirk(caller.ec, Quirk::PassthroughFollowsParent);
        }
        let pd = self.add_pd(granted);
        self.pds[pd].creator = Some(caller.pd);
        quota.into_iter().for_each(|quota| self.hand_out_quota(parent, pd, quota));
        self.install_with(caller.pd, new, Object::Pd(pd), rights);

        let Some(space) = objects.space() else { return Ok(()) };
        if space != Space::Objects || parent != caller.pd {
            self.quirk(caller.ec, Quirk::CreatePdDelegation);
        }
        let parties = Parties { sender: caller.ec, from: caller.pd, to: pd };
        let window = Crd::new(Space::Objects, Block::around(0, Block::MAX_ORDER), Rights::ALL);
        let delegated = self.delegate(parties, objects, ItemFlags(ItemFlags::DELEGATE), window);
        if delegated.is_err() {
            // A refused call must leave the selector free for another try.
            let made = self.pds[caller.pd].objects.covering(new.slot());
            self.strip_rights(made.into_iter().collect(), Rights::ALL);
        }
        delegated.map(drop)
    }

    pub(in crate::hedron) fn add_ec(
        &mut self,
        pd: PdId,
        cpu: CpuId,
        kind: EcKind,
        utcb_mapping: Option<PageIn>,
        kernel_pages: EcPages,
    ) -> Result<EcId, Refusal> {
        let utcb_frame = match kernel_pages.user {
            Some(kp) => self.kps[kp].frame,
            None => self.allocate_zeroed_frame()?,
        };
        if let Some(place) = utcb_mapping {
            self.map_kernel_frame(place, utcb_frame, Rights::READ_WRITE);
            if self.rules.has_genode_extensions && pd == PdId::ROOT {
                self.add_utcb_capability(place, utcb_frame);
            }
        }
        kernel_pages.all().for_each(|kp| self.kps[kp].holders += 1);
        self.pds[pd].holders += 1;
        let id = self.ecs.insert(Ec {
            pd,
            cpu,
            kind,
            event_base: 0,
            activity: match kind {
                EcKind::Local => Activity::Receiving,
                EcKind::Global => Activity::Sending(Request::Event(Event::Startup)),
            },
            caller: None,
            vcpu: None,
            registers: Registers {
                rflags: Registers::INTERRUPT_FLAG,
                cs: Registers::NEW_THREAD_CS,
                ..Registers::default()
            },
            sysret: false,
            returns_by_iret: self.rules.returns_by_iret,
            was_interrupted: false,
            frame: ExceptionFrame {
                rflags: Registers::INTERRUPT_FLAG,
                ..ExceptionFrame::default()
            },
            recalled: false,
            destroyed: false,
            pending: None,
            utcb_frame,
            utcb_mapping,
            kernel_pages,
            out_of_memory_portal: None,
            proxy: None,
            time: Stopwatch::default(),
            parked: Vec::new(),
            holders: 1,
        });
        self.count_for_quota(pd, Object::Ec(id), 1);
        Ok(id)
    }

    pub(super) fn set_out_of_memory_portal(&mut self, ec: EcId, portal: PtId) {
        self.pts[portal].holders += 1;
        self.ecs[ec].out_of_memory_portal = Some(portal);
    }

    fn check_user_address(&self, address: u64) -> Result<(), Refusal> {
        let end = self.rules.user_end;
        if address < end { Ok(()) } else { Err(Refusal::NotUserAddress { address, end }) }
    }

    pub(super) fn create_ec(&mut self, caller: Caller, request: CreateEc) -> Result<(), Refusal> {
        self.check_online(request.cpu)?;
        let pd = self.creating_pd(caller, request.pd, ObjectKind::Ec)?;
        self.check_quota(pd, QUOTA_FOR_EC)?;
        self.check_user_address(request.user_page)?;
        let utcb = (request.user_page != 0).then_some(PageIn {
            pd: if request.user_page_in_caller { caller.pd } else { pd },
            page: request.user_page / PAGE_SIZE,
        });
        let mut kernel_page =
            |kp: Option<Selector>| kp.map(|kp| self.resolve(caller, kp, Rights::NONE)).transpose();
        let kernel_pages = EcPages {
            user: kernel_page(request.user_kp)?,
            xsave: kernel_page(request.xsave_kp)?,
            state: None,
        };
        let is_genode = self.rules.has_genode_extensions;
        let reserved = utcb.filter(|_| self.rules.memory_capabilities && !is_genode);
        if reserved.is_some_and(|place| self.pds[pd].memory.covering(place.page).is_some()) {
            return Err(Refusal::UtcbAddressInUse { pd, address: request.user_page });
        }
        let capabilities = self.cost_of_entry(caller.pd, Space::Objects, request.new.slot())
            + u64::from(self.rules.memory_capabilities) * self.capability_cost();
        let pages = utcb.map_or(0, |place| self.cost_of_page(place, Table::Host));
        self.reserve(cost::EC + u64::from(request.vcpu) * cost::VCPU + capabilities + pages)?;
        if let Some(place) = utcb.filter(|_| !self.rules.memory_capabilities) {
            self.remark_on_replacing(caller, place);
        }
        if let Err(in_use) = self.check_unused(caller, request.new) {
            // The real kernel has mapped the UTCB by now, and takes it away again.
            if let Some(place) = utcb {
                self.unmap_page(place);
            }
            return Err(in_use);
        }
        let has_user_page = utcb.is_some() || kernel_pages.user.is_some();
        let uses_access_page = request.vcpu && request.apic_access_page && has_user_page;
        let apic_access_frame = uses_access_page.then(|| self.apic_access_frame(pd)).transpose()?;
        let id = self.add_ec(pd, request.cpu, request.kind, utcb, kernel_pages)?;
        self.prepare_xsave_page(id);
        let next = Selector(request.new.0 + 1);
        if is_genode && let Ok(portal) = self.object_at(caller.pd, next, Rights::NONE) {
            self.set_out_of_memory_portal(id, portal);
        }
        if let Some(place) = reserved {
            self.reserve_utcb_page(place);
        }
        if request.vcpu {
            self.make_vcpu(id, has_user_page || is_genode, apic_access_frame);
        }
        let ec = &mut self.ecs[id];
        ec.event_base = request.event_base.into();
        ec.registers.rsp = request.stack_pointer;
        self.install(caller.pd, request.new, Object::Ec(id));
        Ok(())
    }

    pub(super) fn create_sc(
        &mut self,
        caller: Caller,
        new: Selector,
        owner: Selector,
        ec: Selector,
        priority: u8,
        quantum_us: u32,
    ) -> Result<(), Refusal> {
        let owner = self.creating_pd(caller, owner, ObjectKind::Sc)?;
        self.check_quota(owner, QUOTA_FOR_SC_OR_PT)?;
        let ec: EcId = self.resolve(caller, ec, Rights::EC_BIND_SC)?;
        if self.ecs[ec].kind != EcKind::Global {
            return Err(Refusal::ScForLocalEc { ec });
        }
        if !PRIORITIES.contains(&priority) {
            return Err(Refusal::BadPriority { priority });
        }
        if quantum_us == 0 {
            return Err(Refusal::ZeroQuantum);
        }
        self.make_room(caller, new, cost::SC)?;
        let sc = self.add_sc(ec, priority, quantum_us);
        self.install(caller.pd, new, Object::Sc(sc));
        Ok(())
    }

    pub(super) fn create_pt(
        &mut self,
        caller: Caller,
        new: Selector,
        owner: Selector,
        ec: Selector,
        mtd: Mtd,
        entry: u64,
    ) -> Result<(), Refusal> {
        let is_genode = self.rules.has_genode_extensions;
        if is_genode {
            self.check_user_address(entry)?;
        }
        let owner = self.creating_pd(caller, owner, ObjectKind::Pt)?;
        self.check_quota(owner, QUOTA_FOR_SC_OR_PT)?;
        let handler: EcId = self.resolve(caller, ec, Rights::EC_BIND_PT)?;
        if self.ecs[handler].vcpu.is_some() {
            return Err(Refusal::PortalForVcpu { ec: handler });
        }
        if self.ecs[handler].kind != EcKind::Local {
            return Err(Refusal::PortalForGlobalEc { ec: handler });
        }
        self.make_room(caller, new, cost::PT)?;
        self.ecs[handler].holders += 1;
        let pt = self.pts.insert(Pt { handler, mtd, entry, id: 0, holders: 1 });
        self.count_for_quota(self.ecs[handler].pd, Object::Pt(pt), 1);
        let further = if is_genode { Rights::PT_CROSS_CPU } else { Rights::NONE };
        self.install_with(
            caller.pd,
            new,
            Object::Pt(pt),
            ObjectKind::Pt.all_rights().with(further),
        );
        Ok(())
    }

    pub(super) fn create_sm(
        &mut self,
        caller: Caller,
        new: Selector,
        owner: Selector,
        count: u64,
    ) -> Result<(), Refusal> {
        let owner = self.creating_pd(caller, owner, ObjectKind::Sm)?;
        self.check_quota(owner, QUOTA_FOR_SM)?;
        self.install_sm(caller, new, count).map(drop)
    }

    pub(super) fn install_sm(
        &mut self,
        caller: Caller,
        new: Selector,
        count: u64,
    ) -> Result<SmId, Refusal> {
        self.make_room(caller, new, cost::SM)?;
        let sm = self.add_sm((caller.pd, new), count);
        self.install(caller.pd, new, Object::Sm(sm));
        Ok(sm)
    }

    pub(super) fn add_sm(&mut self, origin: (PdId, Selector), count: u64) -> SmId {
        let id = self.sms.insert(Sm {
            count,
            waiters: VecDeque::new(),
            taken_by: None,
            origin,
            holders: 1,
            gsi: None,
            signal: None,
            raised: BTreeMap::new(),
            awaits_grace_period: false,
        });
        self.count_for_quota(origin.0, Object::Sm(id), 1);
        id
    }

    pub(super) fn create_kp(
        &mut self,
        caller: Caller,
        new: Selector,
        owner: Selector,
    ) -> Result<(), Refusal> {
        self.creating_pd(caller, owner, ObjectKind::Kp)?;
        self.make_room(caller, new, cost::KP)?;
        let frame = self.allocate_zeroed_frame()?;
        let kp = self.kps.insert(Kp { frame, mapping: None, holders: 1 });
        self.install(caller.pd, new, Object::Kp(kp));
        Ok(())
    }
}

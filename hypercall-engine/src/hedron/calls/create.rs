//! The `create_*` hypercalls.

use std::collections::VecDeque;

use super::Caller;
use super::delegate::Parties;
use crate::hedron::abi::{
    Block, Crd, ItemFlags, Mtd, PAGE_SIZE, Registers, Rights, Selector, Space, USER_END,
};
use crate::hedron::heap::cost;
use crate::hedron::hypercall::CreateEc;
use crate::hedron::objects::{Kp, PageIn, Pd, Pt};
use crate::hedron::{
    Activity, CpuId, Ec, EcId, EcKind, Event, Kernel, Object, PdId, Quirk, Refusal, Remark,
    Request, Sm,
};

const PRIORITIES: std::ops::RangeInclusive<u8> = 1..=127;

impl Kernel {
    /// The owner of a new object plays no part beyond this check.
    fn creating_pd(&mut self, caller: Caller, selector: Selector) -> Result<PdId, Refusal> {
        Ok(self.resolve(caller, selector, Rights::PD_CREATE)?)
    }

    /// The last checks of every `create_*`.
    fn make_room(&mut self, caller: Caller, new: Selector, bytes: u64) -> Result<(), Refusal> {
        self.check_unused(caller, new)?;
        self.reserve(bytes + cost::CAPABILITY)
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
    ) -> Result<(), Refusal> {
        let parent = self.creating_pd(caller, parent)?;
        self.make_room(caller, new, cost::PD)?;
        let granted = passthrough && self.pds[parent].passthrough;
        if granted != passthrough {
            self.remark(caller.ec, Remark::PassthroughDropped { parent });
        }
        if granted != (passthrough && self.pds[caller.pd].passthrough) {
            self.quirk(caller.ec, Quirk::PassthroughFollowsParent);
        }
        let pd = self.add_pd(granted);
        self.install(caller.pd, new, Object::Pd(pd));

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
    ) -> Result<EcId, Refusal> {
        let utcb_frame = self.allocate_zeroed_frame()?;
        if let Some(place) = utcb_mapping {
            self.map_kernel_frame(place, utcb_frame);
        }
        self.pds[pd].holders += 1;
        Ok(self.ecs.insert(Ec {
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
            fault_address: 0,
            recalled: false,
            pending: None,
            utcb_frame,
            utcb_mapping,
            parked: Vec::new(),
            holders: 1,
        }))
    }

    pub(super) fn create_ec(&mut self, caller: Caller, request: CreateEc) -> Result<(), Refusal> {
        self.check_online(request.cpu)?;
        let pd = self.creating_pd(caller, request.pd)?;
        if request.user_page >= USER_END {
            return Err(Refusal::NotUserAddress { address: request.user_page });
        }
        let utcb = (request.user_page != 0).then_some(PageIn {
            pd: if request.user_page_in_caller { caller.pd } else { pd },
            page: request.user_page / PAGE_SIZE,
        });
        self.reserve(cost::EC + cost::CAPABILITY + 2 * cost::MAPPING)?;
        if let Some(place) = utcb {
            self.remark_on_replacing(caller, place);
        }
        if let Err(in_use) = self.check_unused(caller, request.new) {
            // The real kernel has mapped the UTCB by now, and takes it away again.
            if let Some(place) = utcb {
                self.unmap_page(place);
            }
            return Err(in_use);
        }
        let uses_access_page = request.vcpu && request.apic_access_page && utcb.is_some();
        let apic_access_frame = uses_access_page.then(|| self.apic_access_frame(pd)).transpose()?;
        let id = self.add_ec(pd, request.cpu, request.kind, utcb)?;
        if request.vcpu {
            self.make_vcpu(id, request, apic_access_frame);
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
        self.creating_pd(caller, owner)?;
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
        self.creating_pd(caller, owner)?;
        let handler: EcId = self.resolve(caller, ec, Rights::EC_BIND_PT)?;
        if self.ecs[handler].vcpu.is_some() {
            return Err(Refusal::PortalForVcpu { ec: handler });
        }
        if self.ecs[handler].kind != EcKind::Local {
            return Err(Refusal::PortalForGlobalEc { ec: handler });
        }
        self.make_room(caller, new, cost::PT)?;
        self.ecs[handler].holders += 1;
        let pt = self.pts.insert(Pt { handler, mtd, entry, id: 0 });
        self.install(caller.pd, new, Object::Pt(pt));
        Ok(())
    }

    pub(super) fn create_sm(
        &mut self,
        caller: Caller,
        new: Selector,
        owner: Selector,
        count: u64,
    ) -> Result<(), Refusal> {
        self.creating_pd(caller, owner)?;
        self.make_room(caller, new, cost::SM)?;
        let origin = (caller.pd, new);
        let sm = self.sms.insert(Sm {
            count,
            waiters: VecDeque::new(),
            taken_by: None,
            origin,
            holders: 1,
        });
        self.install(caller.pd, new, Object::Sm(sm));
        Ok(())
    }

    pub(super) fn create_kp(
        &mut self,
        caller: Caller,
        new: Selector,
        owner: Selector,
    ) -> Result<(), Refusal> {
        self.creating_pd(caller, owner)?;
        self.make_room(caller, new, cost::KP)?;
        let frame = self.allocate_zeroed_frame()?;
        let kp = self.kps.insert(Kp { frame, mapping: None, holders: 1 });
        self.install(caller.pd, new, Object::Kp(kp));
        Ok(())
    }
}

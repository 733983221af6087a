//! Read-only views of the kernel, for page tables, reports and debuggers.

use std::ops::Range;

use super::abi::{Block, Rights};
use super::space::{EntryKey, Grant};
use super::{
    Activity, Config, CpuId, Ec, EcId, Kernel, Mapping, Object, ObjectKind, PdId, PtId, Sc, ScId,
    Sm, SmId, Table, Vector,
};

/// One entry of a PD's object space or port space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Capability {
    pub block: Block,
    pub rights: Rights,
    /// None for ports.
    pub object: Option<Object>,
    /// The PD and the base of the entry that it was delegated from.
    pub parent: Option<(PdId, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CpuView {
    pub current: ScId,
    pub running: Option<EcId>,
    /// In the order in which they would run.
    pub ready: Vec<ScId>,
}

impl Kernel {
    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn features(&self) -> crate::x86::Features {
        self.host.features()
    }

    /// All but the hypervisor's, each with whether it is a passthrough PD.
    pub fn pds(&self) -> impl Iterator<Item = (PdId, bool)> {
        self.pds.iter().skip(1).map(|(id, pd)| (id, pd.passthrough))
    }

    pub fn has_pd(&self, id: PdId) -> bool {
        self.pds.get(id).is_some()
    }

    pub fn ecs(&self) -> impl Iterator<Item = (EcId, &Ec)> {
        self.ecs.iter()
    }

    pub fn ec(&self, id: EcId) -> Option<&Ec> {
        self.ecs.get(id)
    }

    /// The PD whose EC has made this one.
    pub fn creator(&self, id: PdId) -> Option<PdId> {
        self.pds.get(id)?.creator
    }

    pub fn scs(&self) -> impl Iterator<Item = (ScId, &Sc)> {
        self.scs.iter()
    }

    pub fn sc(&self, id: ScId) -> Option<&Sc> {
        self.scs.get(id)
    }

    pub fn sms(&self) -> impl Iterator<Item = (SmId, &Sm)> {
        self.sms.iter()
    }

    pub fn sm(&self, id: SmId) -> Option<&Sm> {
        self.sms.get(id)
    }

    pub fn portal_handler(&self, id: PtId) -> Option<EcId> {
        self.pts.get(id).map(|portal| portal.handler)
    }

    /// The EC that this one waits for: the one that serves it, or the busy one that it would call.
    pub fn awaited_handler(&self, id: EcId) -> Option<EcId> {
        let ec = self.ecs.get(id)?;
        match ec.activity {
            Activity::AwaitingReply { handler, .. } => Some(handler),
            Activity::Sending(request) => self.portal_handler(self.portal_for(ec, request).ok()?),
            _ => None,
        }
    }

    pub fn cpu(&self, cpu: CpuId) -> CpuView {
        let state = &self.cpus[cpu.index()];
        let ready = state.ready.values().copied().collect();
        CpuView { current: state.current, running: state.running, ready }
    }

    /// The mappings within `pages`, cut to fit, in ascending order.
    pub fn mappings(
        &self,
        pd: PdId,
        table: Table,
        pages: Range<u64>,
    ) -> impl Iterator<Item = Mapping> {
        self.pds.get(pd).map(|pd| pd.tables[table as usize].within(pages)).into_iter().flatten()
    }

    pub fn mapping(&self, pd: PdId, table: Table, page: u64) -> Option<Mapping> {
        self.mappings(pd, table, page..page.saturating_add(1)).next()
    }

    /// Objects, then ports.
    pub fn capabilities(&self, pd: PdId) -> impl Iterator<Item = Capability> {
        let keys =
            self.pds.get(pd).into_iter().flat_map(|pd| pd.objects.all().chain(pd.ports.all()));
        keys.map(|key| self.capability(key))
    }

    /// For example "up+down".
    pub fn name_rights(&self, kind: ObjectKind, rights: Rights) -> String {
        use ObjectKind::*;
        if kind != Pd || !self.rules.creation_right_per_kind {
            return kind.name_rights(rights);
        }
        let all = [(Pd, "pd"), (Ec, "ec"), (Sc, "sc"), (Pt, "pt"), (Sm, "sm")].into_iter();
        let held = all.filter(|(kind, _)| rights.contains(kind.creation_right()));
        held.map(|(_, name)| name).collect::<Vec<_>>().join("+")
    }

    fn capability(&self, key: EntryKey) -> Capability {
        let entry = &self.derivations[key];
        let parent = entry.parent.map(|parent| &self.derivations[parent]);
        Capability {
            block: entry.block,
            rights: entry.rights,
            object: if let Grant::Object(object) = entry.grant { Some(object) } else { None },
            parent: parent.map(|parent| (parent.pd, parent.block.base())),
        }
    }

    /// The blocks of ports, among those that touch `ports`, that the PD's threads may use or, for
    /// [`Table::Guest`], its vCPUs.
    pub fn open_ports(
        &self,
        pd: PdId,
        table: Table,
        ports: Block,
    ) -> impl Iterator<Item = Range<u64>> {
        let keys = self.pds.get(pd).into_iter().flat_map(move |pd| pd.ports.overlapping(ports));
        keys.map(|key| &self.derivations[key]).filter_map(move |entry| {
            let open = match entry.grant {
                Grant::Ports { guest, .. } if table == Table::Guest => guest,
                Grant::Ports { host, .. } => host,
                _ => false,
            };
            // Any right opens a port, not only the one that the document names.
            open.then(|| entry.block.range())
        })
    }

    /// The PD whose device table serves this PCI function.
    pub fn device_pd(&self, requester: u16) -> Option<PdId> {
        self.devices.get(&requester).copied()
    }

    /// The interrupt vectors that are configured, each with its semaphore.
    pub fn vectors(&self) -> impl Iterator<Item = (Vector, SmId)> {
        self.routes
            .iter()
            .filter_map(|(vector, route)| Some((*vector, route.signal?.sm)))
            .chain(self.gsi_vectors())
    }

    pub fn is_suspended(&self) -> bool {
        self.suspended_by.is_some()
    }

    /// True if no CPU has work and no timer is set: only an interrupt can change anything.
    pub fn is_quiescent(&self) -> bool {
        let at_rest = |cpu: &super::scheduler::Cpu| {
            self.scs[cpu.current].ec.is_none() && cpu.ready.is_empty() && cpu.timers.is_empty()
        };
        self.suspended_by.is_none() && self.cpus.iter().all(at_rest)
    }
}

//! The kernel's state, and how it comes up.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use super::abi::{Block, PAGE_SIZE, ROOT_EC, ROOT_PD, ROOT_SC, Rights, Selector, USER_PAGES};
use super::calls::{Gsi, Msrs, Route};
use super::clock::Clock;
use super::dialect::{FirstCalls, Rules};
use super::heap::Frames;
use super::objects::{EcPages, Kp, PageIn, Pd, Pt};
use super::scheduler::Cpu;
use super::space::{Derivations, Entry, Grant, PageTable};
use super::table::ObjectTable;
use super::{
    Activity, Config, CpuId, Ec, EcId, EcKind, Effect, Host, KpId, Mapping, Object, PdId, PtId,
    Record, Refusal, Roottask, Sc, ScId, Sm, SmId, Table, Vector,
};

const ROOT_PRIORITY: u8 = 1;
const ROOT_QUANTUM_US: u32 = 10_000;

/// One Hedron kernel with all its CPUs. See the [module](super) for how to drive it. A clone has the same
/// [`Host`].
#[derive(Clone)]
pub struct Kernel {
    pub(super) config: Config,
    pub(super) rules: &'static Rules,
    pub(super) first_calls: FirstCalls,
    pub(super) host: Arc<dyn Host>,
    pub(super) clock: Clock,
    pub(super) cpus: Vec<Cpu>,
    pub(super) msrs: Vec<Msrs>,

    pub(super) pds: ObjectTable<PdId, Pd>,
    pub(super) ecs: ObjectTable<EcId, Ec>,
    pub(super) scs: ObjectTable<ScId, Sc>,
    pub(super) pts: ObjectTable<PtId, Pt>,
    pub(super) sms: ObjectTable<SmId, Sm>,
    pub(super) kps: ObjectTable<KpId, Kp>,
    pub(super) derivations: Derivations,
    /// The runs in all address spaces.
    pub(super) mapping_count: u64,
    /// The bytes of heap for page tables, pages of selectors and vCPUs.
    pub(super) further_heap: u64,
    pub(super) frames: Frames,
    pub(super) allocations: u64,
    /// Objects whose first capability is gone, and that have yet to be destroyed.
    pub(super) doomed: VecDeque<Object>,
    /// ECs that may have lost their last use. They stay until the records that name them are read.
    pub(super) maybe_unused: Vec<EcId>,

    pub(super) routes: BTreeMap<Vector, Route>,
    /// Empty unless the dialect has `assign_gsi`.
    pub(super) gsis: Vec<Gsi>,
    /// The PD of each PCI function that has been assigned.
    pub(super) devices: BTreeMap<u16, PdId>,
    /// The EC that has put the machine to sleep, and the TSC when it did.
    pub(super) suspended_by: Option<(EcId, u64)>,

    /// The semaphores that stand for privileges, if the dialect has such.
    pub(super) authorities: Vec<SmId>,
    pub(super) effects: VecDeque<Effect>,
    pub(super) records: VecDeque<Record>,
}

impl Kernel {
    /// A kernel whose roottask is about to run on the boot CPU. It fails only if
    /// [`Config::kernel_frames`] is empty.
    pub fn boot(config: Config, host: Box<dyn Host>, roottask: &Roottask) -> Result<Self, Refusal> {
        let mut kernel = Self {
            rules: config.api.rules(),
            first_calls: FirstCalls::default(),
            host: host.into(),
            clock: Clock::default(),
            cpus: Vec::new(),
            msrs: vec![Msrs::default(); config.cpus],
            pds: ObjectTable::counting_from(PdId::HYPERVISOR.0),
            ecs: ObjectTable::counting_from(1),
            scs: ObjectTable::counting_from(0),
            pts: ObjectTable::counting_from(1),
            sms: ObjectTable::counting_from(1),
            kps: ObjectTable::counting_from(1),
            derivations: Derivations::default(),
            mapping_count: 0,
            further_heap: 0,
            frames: Frames::new(config.kernel_frames.clone()),
            allocations: 0,
            doomed: VecDeque::new(),
            maybe_unused: Vec::new(),
            routes: BTreeMap::new(),
            gsis: Vec::new(),
            devices: BTreeMap::new(),
            suspended_by: None,
            authorities: Vec::new(),
            effects: VecDeque::new(),
            records: VecDeque::new(),
            config,
        };
        kernel.make_hypervisor_pd();
        kernel.make_roottask(roottask)?;
        Ok(kernel)
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    pub fn next_record(&mut self) -> Option<Record> {
        self.records.pop_front()
    }

    fn make_hypervisor_pd(&mut self) {
        let pd = self.add_pd(true);
        let hidden = self.config.hypervisor_frames.clone();
        let memory = [0..hidden.start, hidden.end..USER_PAGES].map(|pages| Mapping {
            first_frame: pages.start,
            pages,
            rights: Rights::READ_WRITE_EXECUTE,
            delegable: true,
        });
        memory.into_iter().for_each(|mapping| self.map_at_boot(pd, mapping));
        self.add_entry(Entry {
            pd,
            block: Block::around(0, 16),
            rights: Rights::READ_WRITE_EXECUTE,
            grant: Grant::Ports { host: false, guest: false },
            parent: None,
        });
        for number in 0..self.config.cpus as u16 {
            let idle = self.add_cpu(CpuId(number));
            self.install(pd, Selector(number.into()), Object::Sc(idle));
        }
        self.add_gsis();
    }

    fn map_at_boot(&mut self, pd: PdId, mapping: Mapping) {
        if self.rules.memory_capabilities {
            self.add_memory_capabilities(pd, &mapping);
        } else {
            let Range { start, end } = mapping.pages;
            // Only the ends of the hypervisor's runs are not large pages.
            let step = if pd == PdId::HYPERVISOR { usize::MAX } else { 512 };
            let pages = (start..end).step_by(step).chain(end.checked_sub(1));
            let tables = pages.flat_map(|page| PageTable::above(&(page..page + 1)));
            self.remap(pd, Table::Host, start..end, &[mapping]);
            self.change_page_tables(pd, Table::Host, &(0..0), tables);
        }
    }

    fn make_roottask(&mut self, roottask: &Roottask) -> Result<(), Refusal> {
        let pd = self.add_pd(true);
        let hip_page = self.rules.user_end / PAGE_SIZE - 1;
        let hip = (hip_page..hip_page + 1, roottask.hip_frame, Rights::READ);
        let segments = roottask.segments.iter().map(|s| (s.pages.clone(), s.first_frame, s.rights));
        for (pages, first_frame, rights) in segments.chain([hip]) {
            self.map_at_boot(pd, Mapping { pages, first_frame, rights, delegable: true });
        }

        let utcb = PageIn { pd, page: hip_page - 1 };
        let ec = self.add_ec(pd, CpuId::BOOT, EcKind::Global, Some(utcb), EcPages::default())?;
        let root = &mut self.ecs[ec];
        root.registers.rip = roottask.entry;
        root.registers.rsp = hip_page * PAGE_SIZE;
        root.registers.rdi = CpuId::BOOT.0.into();
        root.sysret = true;
        root.activity = Activity::Ready;

        let sc = self.add_sc(ec, ROOT_PRIORITY, ROOT_QUANTUM_US);
        let rights =
            if self.rules.creation_right_per_kind { Rights::ALL } else { Rights::PD_CREATE };
        self.install_with(pd, ROOT_PD, Object::Pd(pd), rights);
        self.install(pd, ROOT_EC, Object::Ec(ec));
        self.install(pd, ROOT_SC, Object::Sc(sc));
        if self.rules.has_genode_extensions {
            self.equip_genode_root(pd);
        }
        Ok(())
    }
}

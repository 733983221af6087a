//! Runs the guests of vCPUs. The engine has the rules, and [`hedrun_x86`] carries out instructions.

mod inspect;
mod native;
mod run;
mod space;
mod usage;

use std::ops::Range;
use std::sync::Arc;

use hedrun_kvm::Host;
use hypercall_engine::hedron::{EcId, Kernel, PdId};
pub use inspect::GuestLinear;
use native::{Native, Quotas};
use parking_lot::RwLock;
pub use run::{GuestPause, GuestRun};
use rustc_hash::FxHashMap;
use space::GuestSpace;
use usage::Usages;

use crate::error::{Context, Error};

/// What the machine keeps for vCPUs. It holds nothing until one runs.
#[derive(Default)]
pub struct Vcpus {
    spaces: FxHashMap<PdId, Arc<RwLock<GuestSpace>>>,
    /// None in exact mode.
    kvm: Option<(Arc<Host>, Quotas)>,
    natives: FxHashMap<EcId, Box<Native>>,
    has_warned_of_exits: bool,
    /// Each has had its warning.
    obstacles: Vec<String>,
    pub usages: Usages,
}

impl Vcpus {
    /// With a host, which must have VMX or SVM, guests run in native mode.
    pub fn new(host: Option<Arc<Host>>) -> Self {
        Self { kvm: host.map(|host| (host, Quotas::default())), ..Self::default() }
    }

    /// Returns once no guest uses the old mappings.
    pub fn mappings_changed(
        &mut self,
        kernel: &Kernel,
        pd: PdId,
        pages: Range<u64>,
    ) -> Result<(), Error> {
        let Some(space) = self.spaces.get(&pd) else { return Ok(()) };
        space.write().update(kernel, pages).cannot("take memory from a guest")
    }

    pub fn forget_ec(&mut self, ec: EcId) {
        self.natives.remove(&ec);
    }

    pub fn forget_all_pds(&mut self) {
        self.spaces.clear();
    }

    pub fn forget_pd(&mut self, pd: PdId) {
        self.spaces.remove(&pd);
    }

    fn space(&mut self, kernel: &Kernel, pd: PdId) -> Arc<RwLock<GuestSpace>> {
        let new = || Arc::new(RwLock::new(GuestSpace::new(kernel, pd)));
        Arc::clone(self.spaces.entry(pd).or_insert_with(new))
    }
}

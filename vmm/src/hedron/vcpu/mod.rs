//! Runs the guests of vCPUs. The engine has the rules, and [`hedrun_x86`] carries out instructions.

mod bus;
mod inspect;
mod native;
mod run;
mod space;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

pub use bus::MachineAccess;
use hypercall_engine::hedron::{EcId, Kernel, PdId};
pub use inspect::GuestLinear;
use native::{Native, Quotas};
use parking_lot::RwLock;
pub use run::GuestRun;
use space::GuestSpace;

use crate::error::{Context, Error};
use crate::hedron::options::VcpuExits;

/// What the machine keeps for vCPUs. It holds nothing until one runs.
#[derive(Default)]
pub struct Vcpus {
    spaces: HashMap<PdId, Arc<RwLock<GuestSpace>>>,
    /// None in exact mode.
    quotas: Option<Quotas>,
    natives: HashMap<EcId, Box<Native>>,
    has_warned_of_exits: bool,
    has_warned_of_speed: bool,
}

impl Vcpus {
    pub fn new(exits: VcpuExits) -> Self {
        Self { quotas: (exits == VcpuExits::Native).then(Quotas::default), ..Self::default() }
    }

    /// Returns once no guest uses the old mappings.
    pub fn mappings_changed(
        &mut self,
        kernel: &Kernel,
        pd: PdId,
        pages: Range<u64>,
    ) -> Result<(), Error> {
        let Some(space) = self.spaces.get(&pd) else { return Ok(()) };
        space.write().update(kernel, pd, pages).cannot("take memory from a guest")
    }

    pub fn forget_ec(&mut self, ec: EcId) {
        self.natives.remove(&ec);
    }

    pub fn forget_pd(&mut self, pd: PdId) {
        self.spaces.remove(&pd);
    }

    fn space(&mut self, kernel: &Kernel, pd: PdId) -> Arc<RwLock<GuestSpace>> {
        let new = || Arc::new(RwLock::new(GuestSpace::new(kernel, pd)));
        Arc::clone(self.spaces.entry(pd).or_insert_with(new))
    }
}

//! Runs the guests of vCPUs. The engine has the rules, and [`crate::x86`] carries out instructions.

mod bus;
mod inspect;
mod space;
mod turn;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use hypercall_engine::hedron::{Kernel, PdId};
pub use inspect::GuestLinear;
use parking_lot::RwLock;
use space::GuestSpace;
pub use turn::Turn;

/// What the machine keeps for vCPUs. It holds nothing until one runs.
#[derive(Default)]
pub struct Vcpus {
    spaces: HashMap<PdId, Arc<RwLock<GuestSpace>>>,
}

impl Vcpus {
    /// Returns once no guest uses the old mappings.
    pub fn mappings_changed(&mut self, kernel: &Kernel, pd: PdId, pages: Range<u64>) {
        if let Some(space) = self.spaces.get(&pd) {
            space.write().update(kernel, pd, pages);
        }
    }

    pub fn forget_pd(&mut self, pd: PdId) {
        self.spaces.remove(&pd);
    }

    fn space(&mut self, kernel: &Kernel, pd: PdId) -> Arc<RwLock<GuestSpace>> {
        let new = || Arc::new(RwLock::new(GuestSpace::new(kernel, pd)));
        Arc::clone(self.spaces.entry(pd).or_insert_with(new))
    }
}

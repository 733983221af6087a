//! Each EC's FPU and vector registers, while no CPU holds them.

use hedrun_memory::Ram;
use hedrun_x86::FpuState;
use hypercall_engine::hedron::{EcId, Kernel};
use rustc_hash::FxHashMap;

use crate::error::Error;

/// The registers of one CPU, which only its own thread can reach.
pub trait HeldFpu {
    /// Takes them out if they are those of `ec`, or with None whoever's they are.
    fn save(&mut self, ec: Option<EcId>, saved: &mut SavedFpus) -> Result<(), Error>;
    /// Empties them. Those of `ec` are returned for [`Self::adopt`], and leave its saved state alone.
    fn release(&mut self, ec: EcId, saved: &mut SavedFpus) -> Result<Option<FpuState>, Error>;
    /// Only while they are empty.
    fn adopt(&mut self, ec: EcId, registers: FpuState) -> Result<(), Error>;
    /// Lets `to` go on with the registers of `from`, which keeps a copy only if `lend` is set.
    fn hand_over(
        &mut self,
        pair: (EcId, EcId),
        lend: bool,
        saved: &mut SavedFpus,
    ) -> Result<(), Error>;
}

/// The state of every EC as it was last taken out of a CPU. An EC that is missing is new.
#[derive(Clone, Default)]
pub struct SavedFpus(FxHashMap<EcId, FpuState>);

impl SavedFpus {
    pub fn forget(&mut self, ec: EcId) {
        self.0.remove(&ec);
    }

    /// For a vCPU, which runs elsewhere. The state comes back with [`Self::put`].
    pub fn take(&mut self, ec: EcId) -> FpuState {
        self.0.remove(&ec).unwrap_or_default()
    }

    pub fn put(&mut self, ec: EcId, state: FpuState) {
        self.0.insert(ec, state);
    }

    pub fn existing(&mut self, ec: EcId) -> Option<&mut FpuState> {
        self.0.get_mut(&ec)
    }

    pub fn of(&mut self, ec: EcId) -> &mut FpuState {
        self.0.entry(ec).or_default()
    }

    /// Copies the EC's state to its XSAVE page at `address` if `store` is set, and else from there.
    pub fn exchange_xsave_page(
        &mut self,
        kernel: &Kernel,
        ram: &Ram,
        ec: EcId,
        address: u64,
        store: bool,
    ) {
        let state = self.of(ec);
        if store {
            ram.write(address, &state.to_page());
        } else {
            state.take_page(|page| ram.read(address, page), kernel.features().xcr0);
        }
    }
}

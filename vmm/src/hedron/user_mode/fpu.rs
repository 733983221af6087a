//! Each EC's FPU and vector registers. They stay in the vCPU until another EC needs it.

use std::collections::BTreeMap;

use hypercall_engine::hedron::EcId;

use hedrun_kvm::{KvmError, Vcpu};
use hedrun_x86::FpuState;

/// The state of every EC as it was last taken out of a vCPU. An EC that is missing is new.
#[derive(Default)]
pub struct SavedFpus(BTreeMap<EcId, FpuState>);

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
}

/// Whose state one vCPU holds.
#[derive(Default)]
pub struct LiveFpu {
    owner: Option<EcId>,
}

impl LiveFpu {
    pub fn switch_to(
        &mut self,
        ec: EcId,
        vcpu: &Vcpu,
        saved: &mut SavedFpus,
    ) -> Result<(), KvmError> {
        if self.owner == Some(ec) {
            return Ok(());
        }
        let live = vcpu.fpu()?;
        if live != *saved.of(ec) {
            vcpu.set_fpu(saved.of(ec))?;
        }
        // The previous owner is missing if it has been freed.
        if let Some(state) = self.owner.replace(ec).and_then(|previous| saved.0.get_mut(&previous))
        {
            *state = live;
        }
        Ok(())
    }

    /// For when the guest has exchanged the state itself.
    pub fn set_owner(&mut self, owner: Option<EcId>) {
        self.owner = owner;
    }

    pub fn holds(&self, ec: EcId) -> bool {
        self.owner == Some(ec)
    }

    /// Afterwards the saved state of every EC of this CPU is its real one.
    pub fn put_away(&mut self, vcpu: &Vcpu, saved: &mut SavedFpus) -> Result<(), KvmError> {
        if let Some(state) = self.owner.take().and_then(|owner| saved.0.get_mut(&owner)) {
            *state = vcpu.fpu()?;
        }
        Ok(())
    }

    /// Lets `to` go on with the registers of `from`, which keeps a copy only if `lend` is set.
    pub fn hand_over(
        &mut self,
        (from, to): (EcId, EcId),
        lend: bool,
        vcpu: &Vcpu,
        saved: &mut SavedFpus,
    ) -> Result<(), KvmError> {
        self.switch_to(from, vcpu, saved)?;
        if lend {
            *saved.of(from) = vcpu.fpu()?;
        }
        saved.of(to);
        self.owner = Some(to);
        Ok(())
    }
}

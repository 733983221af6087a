//! An EC's FPU and vector registers stay in the vCPU until another EC needs it.

use hedrun_kvm::{KvmError, Vcpu};
use hypercall_engine::hedron::EcId;

use crate::hedron::fpu::SavedFpus;

/// The parts of a CPU that only its own thread can touch.
pub struct OwnCpu<'a> {
    pub vcpu: &'a Vcpu,
    pub fpu: &'a mut LiveFpu,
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
        if let Some(state) = self.owner.replace(ec).and_then(|previous| saved.existing(previous)) {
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
    pub fn save(&mut self, vcpu: &Vcpu, saved: &mut SavedFpus) -> Result<(), KvmError> {
        if let Some(state) = self.owner.take().and_then(|owner| saved.existing(owner)) {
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

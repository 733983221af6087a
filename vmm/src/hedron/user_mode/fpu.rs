//! An EC's FPU and vector registers stay in the vCPU until another EC needs it.

use hedrun_kvm::{KvmError, Vcpu};
use hedrun_x86::FpuState;
use hypercall_engine::hedron::EcId;

use crate::error::Error;
use crate::hedron::fpu::{HeldFpu, SavedFpus};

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
}

impl HeldFpu for OwnCpu<'_> {
    fn save(&mut self, ec: Option<EcId>, saved: &mut SavedFpus) -> Result<(), Error> {
        let owner = self.fpu.owner.take_if(|owner| ec.is_none_or(|ec| ec == *owner));
        if let Some(state) = owner.and_then(|owner| saved.existing(owner)) {
            *state = self.vcpu.fpu()?;
        }
        Ok(())
    }

    fn release(&mut self, ec: EcId, saved: &mut SavedFpus) -> Result<Option<FpuState>, Error> {
        match self.fpu.owner.take_if(|owner| *owner == ec) {
            Some(_) => Ok(Some(self.vcpu.fpu()?)),
            None => self.save(None, saved).map(|()| None),
        }
    }

    fn adopt(&mut self, ec: EcId, registers: FpuState) -> Result<(), Error> {
        self.fpu.owner = Some(ec);
        Ok(self.vcpu.set_fpu(&registers)?)
    }

    fn hand_over(
        &mut self,
        (from, to): (EcId, EcId),
        lend: bool,
        saved: &mut SavedFpus,
    ) -> Result<(), Error> {
        self.fpu.switch_to(from, self.vcpu, saved)?;
        if lend {
            *saved.of(from) = self.vcpu.fpu()?;
        }
        saved.of(to);
        self.fpu.owner = Some(to);
        Ok(())
    }
}

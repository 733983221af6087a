//! A thread's FPU and vector registers stay in the software CPU until another thread needs it.

use hedrun_x86::FpuState;
use hypercall_engine::hedron::EcId;

use crate::error::Error;
use crate::hedron::fpu::{HeldFpu, SavedFpus};

#[derive(Clone, Default)]
pub struct SoftFpu {
    pub registers: FpuState,
    owner: Option<EcId>,
}

impl SoftFpu {
    /// The saved state stays as it is. An EC that passes its registers on goes back to that.
    pub fn switch_to(&mut self, ec: EcId, saved: &mut SavedFpus) {
        if self.owner != Some(ec) {
            self.put_away(saved);
            self.registers.copy_from(saved.of(ec));
            self.owner = Some(ec);
        }
    }

    /// Shows a debugger the registers in place of their owner's saved state, or takes that back.
    pub fn exchange(&mut self, saved: &mut SavedFpus) {
        if let Some(state) = self.owner.and_then(|owner| saved.existing(owner)) {
            std::mem::swap(state, &mut self.registers);
        }
    }

    pub fn put_away_if_of(&mut self, ec: EcId, saved: &mut SavedFpus) {
        if self.owner == Some(ec) {
            self.put_away(saved);
        }
    }

    fn put_away(&mut self, saved: &mut SavedFpus) {
        // The owner is missing if it has been freed.
        self.exchange(saved);
        self.owner = None;
    }
}

impl HeldFpu for SoftFpu {
    fn save(&mut self, ec: Option<EcId>, saved: &mut SavedFpus) -> Result<(), Error> {
        if ec.is_none() || ec == self.owner {
            self.put_away(saved);
        }
        Ok(())
    }

    fn release(&mut self, ec: EcId, saved: &mut SavedFpus) -> Result<Option<FpuState>, Error> {
        let registers = self.owner.take_if(|owner| *owner == ec).map(|_| self.registers.clone());
        self.put_away(saved);
        Ok(registers)
    }

    fn adopt(&mut self, ec: EcId, registers: FpuState) -> Result<(), Error> {
        (self.owner, self.registers) = (Some(ec), registers);
        Ok(())
    }

    fn hand_over(
        &mut self,
        (from, to): (EcId, EcId),
        lend: bool,
        saved: &mut SavedFpus,
    ) -> Result<(), Error> {
        self.switch_to(from, saved);
        if lend {
            saved.of(from).copy_from(&self.registers);
        }
        saved.of(to);
        self.owner = Some(to);
        Ok(())
    }
}

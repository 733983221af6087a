//! FPU state that an EC keeps on a kernel page.

use hypercall_engine::hedron::EcId;

use super::state::{OwnCpu, State};
use hedrun_kvm::KvmError;

impl State {
    /// Copies the EC's state to its page if `store` is set, and else from there.
    pub fn exchange_xsave_page(
        &mut self,
        ec: EcId,
        store: bool,
        own: &mut OwnCpu<'_>,
    ) -> Result<(), KvmError> {
        let Some(address) = self.kernel.xsave_page(ec) else { return Ok(()) };
        if own.fpu.holds(ec) {
            own.fpu.put_away(own.vcpu, &mut self.fpus)?;
        }
        let state = self.fpus.of(ec);
        if store {
            self.ram.write(address, &state.to_page());
        } else {
            state.take_page(|page| self.ram.read(address, page), self.kernel.features().xcr0);
        }
        Ok(())
    }
}

//! FPU state on a kernel page. The page has it whenever its EC does not have the CPU.

use crate::hedron::abi::PAGE_SIZE;
use crate::hedron::{CpuId, EcId, Effect, Kernel};

const MXCSR: u64 = 24;
const HEADER: u64 = 512;

impl Kernel {
    /// The physical address of the EC's XSAVE area, if it was given one.
    pub fn xsave_page(&self, ec: EcId) -> Option<u64> {
        Some(self.kps[self.ecs.get(ec)?.kernel_pages.xsave?].frame * PAGE_SIZE)
    }

    /// A new EC's page gets the two control words of a new EC. The rest stays.
    pub(in crate::hedron) fn prepare_xsave_page(&self, ec: EcId) {
        if let Some(page) = self.xsave_page(ec) {
            self.host.write(page, &0x37f_u16.to_le_bytes());
            self.host.write(page + MXCSR, &0x1f80_u32.to_le_bytes());
        }
    }

    pub(in crate::hedron) fn has_valid_xsave_page(&self, ec: EcId) -> bool {
        let Some(page) = self.xsave_page(ec) else { return true };
        let word = |offset| {
            let mut bytes = [0; 8];
            self.host.read(page + offset, &mut bytes);
            u64::from_le_bytes(bytes)
        };
        word(MXCSR) as u32 >> 16 == 0
            && word(HEADER) & !self.host.features().xcr0 == 0
            && word(HEADER + 16) == 0
    }

    /// To be called with each choice of what a CPU runs.
    pub(in crate::hedron) fn switch_xsave_page(&mut self, cpu: CpuId, next: Option<EcId>) {
        let previous = std::mem::replace(&mut self.cpus[cpu.index()].off_its_xsave_page, next);
        if previous != next {
            self.effects.extend(previous.map(Effect::StoreFpu));
            self.effects.extend(next.map(Effect::LoadFpu));
        }
    }

    /// The state that one EC gets from another must reach its page, or the page would replace it.
    pub(in crate::hedron) fn hand_over_fpu(&mut self, effect: Effect) {
        let (Effect::LendFpu { from, to } | Effect::PassFpu { from, to }) = effect else { return };
        let cpu = &mut self.cpus[self.ecs[from].cpu.index()];
        if matches!(effect, Effect::LendFpu { .. }) {
            (cpu.last_ec, cpu.has_left_last_ec) = (Some(to), false);
        }
        let is_on_page = cpu.off_its_xsave_page != Some(from);
        if is_on_page && self.ecs[from].kernel_pages.xsave.is_some() {
            self.effects.push_back(Effect::LoadFpu(from));
        }
        self.effects.push_back(effect);
        if self.ecs[to].kernel_pages.xsave.is_some() {
            self.effects.push_back(Effect::StoreFpu(to));
        }
    }
}

//! Interrupts before `irq_ctrl`: the kernel has a semaphore for each global system interrupt.

use super::Caller;
use super::irq::{MSI_ADDRESS, MSI_REMAPPABLE};
use crate::hedron::abi::{Rights, Selector};
use crate::hedron::dialect::{GsiMode, Interrupts};
use crate::hedron::hypercall::AssignGsi;
use crate::hedron::{
    CpuId, Effect, Kernel, Object, Output, PdId, Pin, PinMode, Record, Refusal, SmId, Vector,
};

const ISA_INTERRUPTS: u8 = 16;
/// The message's data is added to the index in its address.
const MSI_SUBHANDLE: u64 = 1 << 3;

#[derive(Clone, Copy)]
pub struct Gsi {
    sm: SmId,
    forward_to: Option<SmId>,
    /// None if only a message can raise it.
    pin: Option<Pin>,
    mode: PinMode,
    /// None until it is assigned or unmasked.
    cpu: Option<CpuId>,
}

impl Kernel {
    /// The semaphores follow the idle SCs' slots in the hypervisor's object space.
    pub(in crate::hedron) fn add_gsis(&mut self) {
        let Interrupts::Semaphores { count, mode } = self.rules.interrupts else { return };
        for number in 0..count {
            let platform = &self.config.platform;
            let pin = platform.ioapics.iter().find_map(|ioapic| {
                let pin = u32::from(number).checked_sub(ioapic.gsi_base)? as u8;
                (pin <= ioapic.highest_pin()).then_some(Pin { ioapic: ioapic.id, number: pin })
            });
            let is_pci = mode != GsiMode::Caller && number >= ISA_INTERRUPTS;
            let is_level = mode != GsiMode::Caller && platform.level_isa_pins.contains(&number);
            let mode = PinMode { level_triggered: is_pci || is_level, active_low: is_pci };
            let selector = Selector(self.rules.hip.cpu_slots as u64 + u64::from(number));
            let sm = self.add_sm((PdId::HYPERVISOR, selector), 0);
            self.sms[sm].gsi = Some(number);
            self.install(PdId::HYPERVISOR, selector, Object::Sm(sm));
            self.gsis.push(Gsi { sm, forward_to: None, pin, mode, cpu: None });
        }
    }

    pub(in crate::hedron) fn forwarding_target(&self, sm: SmId) -> Option<SmId> {
        self.gsis[usize::from(self.sms[sm].gsi?)].forward_to
    }

    /// Each GSI that can fire, with the semaphore whose waiters it wakes.
    pub(in crate::hedron) fn gsi_vectors(&self) -> impl Iterator<Item = (Vector, SmId)> {
        self.gsis.iter().zip(0..).filter_map(|(gsi, number)| {
            let sm = gsi.forward_to.unwrap_or(gsi.sm);
            let woken = self.sms[sm].signal.map_or(sm, |signal| signal.target);
            Some((Vector { cpu: gsi.cpu?, number }, woken))
        })
    }

    pub(super) fn gsi_fired(&mut self, vector: Vector, gsi: Gsi) {
        if let Some(pin) = gsi.pin.filter(|_| gsi.mode.level_triggered) {
            self.effects.push_back(Effect::MaskPin { pin, masked: true });
        }
        let signalled = Some(gsi.forward_to.unwrap_or(gsi.sm));
        self.records.push_back(Record::Interrupt { vector, configured: true, signalled });
        self.submit(gsi.sm);
    }

    /// What each down on its semaphore does. A pin that was never assigned goes to the boot CPU.
    pub(super) fn unmask_gsi(&mut self, number: u8) {
        match self.gsis[usize::from(number)] {
            Gsi { pin: Some(pin), cpu: Some(_), .. } => {
                self.effects.push_back(Effect::MaskPin { pin, masked: false });
            }
            Gsi { pin: Some(pin), cpu: None, .. } => {
                self.route_gsi(pin, Vector { cpu: CpuId::BOOT, number });
            }
            Gsi { pin: None, .. } => {}
        }
    }

    fn route_gsi(&mut self, pin: Pin, vector: Vector) {
        let gsi = &mut self.gsis[usize::from(vector.number)];
        gsi.cpu = Some(vector.cpu);
        self.effects.push_back(Effect::RoutePin { pin, mode: gsi.mode, vector });
    }

    pub(super) fn assign_gsi(
        &mut self,
        caller: Caller,
        request: AssignGsi,
    ) -> Result<Output, Refusal> {
        self.check_online(request.cpu)?;
        let sm: SmId = self.resolve(caller, request.sm, Rights::NONE)?;
        let number = self.sms[sm].gsi.ok_or(Refusal::NotInterruptSemaphore { sm })?;
        if let Some(selector) = request.forward_to {
            let target: SmId =
                self.resolve(caller, selector, Rights::NONE).map_err(Refusal::BadForwarding)?;
            if target == sm {
                self.forward(number, None);
                return Ok(Output::Nothing);
            }
            if self.sms[target].gsi.is_some() {
                return Err(Refusal::ForwardingToInterrupt { sm: target });
            }
            self.forward(number, Some(target));
        }

        let (index, vector) = (usize::from(number), Vector { cpu: request.cpu, number });
        let Some(pin) = self.gsis[index].pin else {
            let message = self.msi_message(caller, vector, request.device_page)?;
            self.gsis[index].cpu = Some(request.cpu);
            return Ok(message);
        };
        if self.rules.has_genode_extensions && request.device_page != 0 {
            return Err(Refusal::MsiForPin { gsi: number });
        }
        match (request.mode, self.rules.interrupts) {
            (Some(mode), _) => self.gsis[index].mode = mode,
            (None, Interrupts::Semaphores { mode: GsiMode::Caller, .. }) => {
                return Err(Refusal::NoTriggerMode { gsi: number });
            }
            (None, _) => {}
        }
        self.route_gsi(pin, vector);
        Ok(Output::Msi { address: 0, data: 0 })
    }

    /// Interrupts that no one has taken yet go to the new target too.
    fn forward(&mut self, number: u8, target: Option<SmId>) {
        let gsi = &mut self.gsis[usize::from(number)];
        let (sm, previous) = (gsi.sm, std::mem::replace(&mut gsi.forward_to, target));
        if let Some(target) = target {
            self.sms[target].holders += 1;
            for _ in 0..std::mem::take(&mut self.sms[sm].count) {
                self.submit(target);
            }
        }
        if let Some(previous) = previous {
            self.release_sm(previous);
        }
    }

    /// The message that raises a vector through the IOMMU.
    pub(super) fn remapped_message(&self, vector: Vector) -> Output {
        let (base, index) = (MSI_ADDRESS | MSI_REMAPPABLE, u64::from(self.remapping_index(vector)));
        if self.gsis.is_empty() {
            Output::Msi { address: base | index << 5, data: 0 }
        } else {
            Output::Msi { address: base | MSI_SUBHANDLE, data: index }
        }
    }

    /// The vector's index in the IOMMU's interrupt remapping table.
    pub fn remapping_index(&self, vector: Vector) -> u16 {
        match u16::from(vector.number) {
            number if self.gsis.is_empty() => {
                number * self.rules.hip.cpu_slots as u16 + vector.cpu.0
            }
            gsi => gsi,
        }
    }
}

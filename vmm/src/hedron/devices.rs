//! Between the kernel and the devices: interrupts, DMA, sleep and timers.

use std::time::{Duration, SystemTime};

use hedrun_devices::{DmaFault, DmaSpace, Event, Interrupt, Pc, PinRoute, Requester, Source};
use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights};
use hypercall_engine::hedron::{Ioapic, Kernel, Pin, PinMode, Platform, Table, Vector};

use super::Options;
use super::machine::Machine;
use super::state::State;
use crate::console::Output;
use crate::error::{Context, Error};
use hedrun_memory::Ram;

/// A PCI function to emulate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Device {
    Edu { slot: Option<u8> },
}

pub fn build(options: &Options, console: &Output, debugcon: Option<&Output>) -> Result<Pc, Error> {
    let config = hedrun_devices::Config {
        cpus: options.cpus,
        memory: options.memory,
        iommu: options.iommu,
        boot_time: SystemTime::now(),
    };
    let mut pc = match debugcon {
        Some(debugcon) => Pc::new(config, Box::new(console.sink()), Box::new(debugcon.sink())),
        None => Pc::new(config, Box::new(console.sink()), Box::new(std::io::sink())),
    };
    // Those with a slot come first, so that no other takes it.
    let mut devices = options.devices.clone();
    devices.sort_by_key(|Device::Edu { slot }| slot.is_none());
    for Device::Edu { slot } in devices {
        pc.plug_edu(slot).map_err(|error| Error::Usage(format!("--device edu: {error}")))?;
    }
    Ok(pc)
}

/// What the kernel would learn from ACPI.
pub fn platform(pc: &Pc) -> Platform {
    let found = pc.platform();
    Platform {
        ioapics: vec![Ioapic {
            id: 0,
            version_register: found.ioapic_version_register,
            gsi_base: 0,
            address: found.ioapic as u32,
        }],
        mmconfig: found.mmconfig,
        pci_functions: found.pci_functions.iter().map(|requester| requester.0).collect(),
        hpet: Some(found.hpet),
        dmar_table: found.dmar_table,
        xsdt: found.xsdt,
        pm1a_control_port: Some(found.pm1a_control_port),
        level_isa_pins: found.level_isa_pins,
    }
}

fn target(vector: Vector) -> Interrupt {
    Interrupt { apic_id: vector.cpu.0 as u8, vector: vector.hardware_vector() }
}

impl State {
    /// With the time since boot. The next [`settle`](Self::settle) sees to the devices' timer.
    pub fn devices(&mut self) -> (&mut Pc, Duration) {
        self.devices_touched = true;
        (&mut self.pc, self.hold.uptime())
    }

    pub(super) fn route_pin(&mut self, pin: Pin, mode: PinMode, vector: Vector) {
        let route = PinRoute {
            target: target(vector),
            level_triggered: mode.level_triggered,
            remapping_index: self.kernel.remapping_index(vector),
        };
        let (pc, now) = self.devices();
        pc.route_pin(pin.number, route, now);
    }

    pub(super) fn allow_msi(&mut self, vector: Vector, requester: Option<u16>) {
        let source = requester.map_or(Source::Hpet, |id| Source::Pci(Requester(id)));
        self.pc.allow_interrupt(self.kernel.remapping_index(vector), source, target(vector));
    }

    /// To be called when the devices' timer has run out.
    pub fn advance_devices(&mut self) {
        self.device_alarm = None;
        if !self.hold.is_on() {
            self.poll_devices();
        }
    }

    /// To be called when a device of the host has interrupted, which no hold can put off.
    pub fn poll_devices(&mut self) {
        self.devices_touched = true;
        self.pc.advance(self.hold.uptime(), &mut Dma { kernel: &self.kernel, ram: &self.ram });
    }

    /// A timer that is set for earlier stays.
    pub(super) fn set_device_timer(&mut self, machine: &Machine) -> Result<(), Error> {
        let Some(deadline) = self.pc.next_deadline() else { return Ok(()) };
        if self.device_alarm.is_none_or(|set| deadline < set) {
            self.device_alarm = Some(deadline);
            // A delay of zero would switch the timer off.
            let delay = deadline.saturating_sub(self.hold.uptime()).max(Duration::from_nanos(1));
            machine.device_timer.lock().reset(delay, None).cannot("set the devices' timer")?;
        }
        Ok(())
    }

    pub(super) fn serve(&mut self, machine: &Machine, event: Event) -> Result<(), Error> {
        match event {
            Event::Shutdown(how) => machine.finish.shut_down(how),
            Event::ConsoleHasRoom => machine.attention.write(1).cannot("wake a thread")?,
            Event::OutputFailed { error, .. } => Err(error).cannot("keep guest output")?,
            Event::Interrupt(Interrupt { apic_id, vector }) => {
                match Vector::from_interrupt(apic_id.into(), vector) {
                    Some(vector) => self.kernel.interrupt(vector),
                    None => self.warn(format_args!(
                        "dropped an interrupt for CPU {apic_id}: the kernel keeps hardware vector \
                         {vector} for itself"
                    )),
                }
            }
            Event::InterruptBlocked(blocked) => {
                let device =
                    if let Source::Pci(device) = blocked.sender { Some(device) } else { None };
                self.warn(format_args!("{blocked}{}", self.assignment(device)));
            }
            Event::DmaBlocked(blocked) => {
                self.warn(format_args!("{blocked}{}", self.assignment(Some(blocked.device))));
            }
            // The kernel has parked the CPUs, if it was the one to ask.
            Event::Sleep => {}
            Event::WindowsMoved => self.host_devices.map_windows(&self.pc)?,
            Event::PassthroughFailed(error) => return Err((*error).into()),
            Event::Wake => {
                let mut vector = [0; 4];
                machine.ram.read(self.pc.platform().waking_vector, &mut vector);
                self.kernel.wake(u32::from_le_bytes(vector));
            }
        }
        Ok(())
    }

    fn assignment(&self, device: Option<Requester>) -> String {
        let pd = device.and_then(|device| self.kernel.device_pd(device.0));
        pd.map(|pd| format!(". The device is assigned to {pd}")).unwrap_or_default()
    }
}

/// Memory as the emulated devices see it.
struct Dma<'a> {
    kernel: &'a Kernel,
    ram: &'a Ram,
}

impl Dma<'_> {
    fn translate(&self, device: Requester, address: u64, needed: Rights) -> Result<u64, DmaFault> {
        let (config, page) = (self.kernel.config(), address / PAGE_SIZE);
        if config.platform.dmar_table.is_none() {
            let is_hidden = config.hypervisor_frames.contains(&page);
            return if is_hidden { Err(DmaFault::Hypervisor) } else { Ok(address) };
        }
        let pd = self.kernel.device_pd(device.0).ok_or(DmaFault::Unassigned)?;
        let mapping = self.kernel.mapping(pd, Table::Device, page).ok_or(DmaFault::Unmapped)?;
        let physical = mapping.first_frame * PAGE_SIZE + address % PAGE_SIZE;
        if mapping.rights.contains(needed) { Ok(physical) } else { Err(DmaFault::Forbidden) }
    }
}

impl DmaSpace for Dma<'_> {
    fn read(&mut self, device: Requester, address: u64, data: &mut [u8]) -> Result<(), DmaFault> {
        let physical = self.translate(device, address, Rights::READ)?;
        self.ram.try_read(physical, data).ok_or(DmaFault::NotRam)
    }

    fn write(&mut self, device: Requester, address: u64, data: &[u8]) -> Result<(), DmaFault> {
        let physical = self.translate(device, address, Rights::WRITE)?;
        self.ram.try_write(physical, data).ok_or(DmaFault::NotRam)
    }
}

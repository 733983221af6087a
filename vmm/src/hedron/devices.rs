//! Between the kernel and the devices: the platform, interrupts and DMA.

use std::time::Duration;

use hedrun_devices::vfio::Window;
use hedrun_devices::{DmaFault, DmaSpace, Interrupt, Pc, PinRoute, Requester, Source};
use hedrun_x86::{Identity, cpuid};
use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights};
use hypercall_engine::hedron::{Ioapic, Kernel, PinMode, Platform, Table, Vector};

use super::options::{Device, Options};
use super::passthrough::HostDevices;
use crate::console::Output;
use crate::error::Error;
use crate::tsc::Tsc;
use hedrun_memory::{Ram, Region};

/// The devices, and the framebuffer if there is one.
pub struct Built {
    pub pc: Pc,
    pub host_devices: HostDevices,
    pub framebuffer: Option<Region>,
}

pub fn build(
    options: &mut Options,
    console: &Output,
    debugcon: Option<&Output>,
) -> Result<Built, Error> {
    let config = hedrun_devices::Config {
        cpus: options.cpus,
        memory: options.memory,
        iommu: options.iommu,
        boot_time: Tsc::date_at_boot(options.determinism.is_some()),
    };
    let mut pc = match debugcon {
        Some(debugcon) => Pc::new(config, Box::new(console.sink()), Box::new(debugcon.sink())),
        None => Pc::new(config, Box::new(console.sink()), Box::new(std::io::sink())),
    };
    let mut framebuffer = None;
    let mut plug = |pc: &mut Pc, is_wanted: fn(&Device) -> bool| {
        options.devices.iter().copied().filter(is_wanted).try_for_each(|device| {
            match device {
                Device::Edu { slot } => {
                    pc.plug_edu(slot).map(drop).map_err(|error| format!("edu: {error}"))
                }
                Device::Vga { slot } => (pc.plug_vga(slot))
                    .map(|Window { address, mapping }| {
                        framebuffer = Some(Region { address, mapping })
                    })
                    .map_err(|error| format!("vga: {error}")),
            }
            .map_err(|problem| Error::Usage(format!("--device {problem}")))
        })
    };
    // Those with a slot come first, so that no other takes it. A display or a disk moves no other device.
    plug(&mut pc, |it| {
        matches!(it, Device::Edu { slot: Some(_) } | Device::Vga { slot: Some(_) })
    })?;
    plug(&mut pc, |it| matches!(it, Device::Edu { slot: None }))?;
    let host_devices = HostDevices::plug(&options.host_devices, &mut pc)?;
    plug(&mut pc, |it| matches!(it, Device::Vga { slot: None }))?;
    if !options.disks.is_empty() {
        let disks = options.disks.drain(..).map(|disk| Box::new(disk) as _).collect();
        pc.plug_ahci(disks).map_err(|error| Error::Usage(format!("--disk: {error}")))?;
    }
    Ok(Built { pc, host_devices, framebuffer })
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
        cpu_signature: cpuid(1, 0, Identity { apic_id: 0, cr4: 0, xcr0: 0 })[0],
        pm1a_control_port: Some(found.pm1a_control_port),
        level_isa_pins: found.level_isa_pins,
    }
}

fn target(vector: Vector) -> Interrupt {
    Interrupt { apic_id: vector.cpu.0 as u8, vector: vector.hardware_vector() }
}

pub fn pin_route(kernel: &Kernel, mode: PinMode, vector: Vector) -> PinRoute {
    PinRoute {
        target: target(vector),
        level_triggered: mode.level_triggered,
        remapping_index: kernel.remapping_index(vector),
    }
}

pub fn allow_msi(pc: &mut Pc, kernel: &Kernel, vector: Vector, requester: Option<u16>) {
    let source = requester.map_or(Source::Hpet, |id| Source::Pci(Requester(id)));
    pc.allow_interrupt(kernel.remapping_index(vector), source, target(vector));
}

/// Brings the devices up to `now`. Their DMA goes through the kernel's tables.
pub fn advance(pc: &mut Pc, kernel: &Kernel, ram: &Ram, now: Duration) {
    pc.advance(now, &mut Dma { kernel, ram });
}

/// A sentence to add to a warning about this device, or nothing.
pub fn assignment(kernel: &Kernel, device: Option<Requester>) -> String {
    let pd = device.and_then(|device| kernel.device_pd(device.0));
    pd.map(|pd| format!(". The device is assigned to {pd}")).unwrap_or_default()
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

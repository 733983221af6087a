//! A PCI function whose registers are those of a real device.
//!
//! The guest gets a model of all that holds an address or an interrupt, since its addresses are not
//! the host's.

use std::ops::Range;
use std::sync::Arc;

use vfio_bindings::bindings::vfio::VFIO_PCI_CONFIG_REGION_INDEX;
use vm_memory::MmapRegion;

use super::layout::Layout;
use super::{Error, HostAddress, Problem, Window};
use crate::event::Event;
use crate::pci::config_space::{COMMAND, DECODE_MEMORY, DECODE_PORTS};
use crate::pci::{ConfigSpace, DmaSpace, Function, Upstream};

/// The regions before it are the BARs.
pub const CONFIG_REGION: u32 = VFIO_PCI_CONFIG_REGION_INDEX;

/// How a device interrupts, and with how many vectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signalling {
    Off,
    Intx,
    Msi(u32),
    MsiX(u32),
}

/// A real device. An access that it refuses reads as all ones.
pub trait Hardware: Send {
    fn size(&self, region: u32) -> u64;
    fn read(&self, region: u32, offset: u64, data: &mut [u8]);
    fn write(&mut self, region: u32, offset: u64, data: &[u8]);
    fn mappable(&self, region: u32) -> Vec<Range<u64>>;
    fn map(&self, region: u32, part: Range<u64>) -> Option<MmapRegion>;
    fn signal_by(&mut self, signalling: Signalling) -> Result<(), Problem>;
    /// The vectors that have fired. INTx is vector 0, and stays masked once it has fired.
    fn take_fired(&mut self) -> Vec<u32>;
    /// INTx fires again if it is still asserted.
    fn unmask_intx(&mut self);
}

pub struct HostFunction<H: Hardware> {
    address: HostAddress,
    /// Declared first, so that the BARs are unmapped before the device is closed.
    layout: Layout,
    hardware: H,
    signalling: Signalling,
}

impl<H: Hardware> HostFunction<H> {
    pub fn new(address: HostAddress, hardware: H) -> Result<Self, Problem> {
        let layout = Layout::of(&hardware);
        let mut function = Self { address, layout, hardware, signalling: Signalling::Off };
        function.pass_command_on();
        function.update_signalling()?;
        Ok(function)
    }

    /// The real device always decodes: otherwise an access to a mapped BAR would be a fault of the host.
    fn pass_command_on(&mut self) {
        let command = self.layout.config.get(COMMAND, 2) | DECODE_MEMORY | DECODE_PORTS;
        self.hardware.write(CONFIG_REGION, COMMAND as u64, &command.to_le_bytes()[..2]);
    }

    fn update_signalling(&mut self) -> Result<(), Problem> {
        let Layout { config, msi, msix, .. } = &mut self.layout;
        let msi = msi.map(|msi| msi.enabled_vectors(config));
        let wanted = match (msix.as_ref().map(|msix| msix.enabled_vectors(config)), msi) {
            (Some(vectors @ 1..), _) => Signalling::MsiX(vectors),
            (_, Some(vectors @ 1..)) => Signalling::Msi(vectors),
            _ if config.intx().is_some() => Signalling::Intx,
            _ => Signalling::Off,
        };
        if wanted == std::mem::replace(&mut self.signalling, wanted) {
            return Ok(());
        }
        config.set_intx_pending(false);
        self.hardware.signal_by(wanted)
    }

    fn send_pending(&mut self, upstream: &mut Upstream<'_>) {
        let Layout { config, msi, msix, .. } = &mut self.layout;
        let messages = match (self.signalling, msi, msix) {
            (Signalling::Msi(_), Some(msi), _) => msi.take_pending(config),
            (Signalling::MsiX(_), _, Some(msix)) => msix.take_pending(config),
            _ => return,
        };
        messages.into_iter().for_each(|message| upstream.send(config, message));
    }

    fn is_modelled(&self, offset: usize) -> bool {
        self.layout.modelled.get(offset) == Some(&true)
    }

    fn decoded(&self) -> [Option<Range<u64>>; ConfigSpace::BARS] {
        std::array::from_fn(|bar| self.layout.config.decoded(bar))
    }
}

impl<H: Hardware> Function for HostFunction<H> {
    fn config(&self) -> &ConfigSpace {
        &self.layout.config
    }

    fn config_mut(&mut self) -> &mut ConfigSpace {
        &mut self.layout.config
    }

    fn read_config(&mut self, offset: usize, data: &mut [u8]) {
        self.hardware.read(CONFIG_REGION, offset as u64, data);
        for (byte, offset) in data.iter_mut().zip(offset..) {
            if self.is_modelled(offset) {
                *byte = self.layout.config.get(offset, 1) as u8;
            }
        }
    }

    fn write_config(&mut self, offset: usize, data: &[u8], upstream: &mut Upstream<'_>) {
        if !(offset..offset + data.len()).any(|offset| self.is_modelled(offset)) {
            return self.hardware.write(CONFIG_REGION, offset as u64, data);
        }
        let decoded = self.decoded();
        for (&byte, offset) in data.iter().zip(offset..) {
            if self.is_modelled(offset) {
                self.layout.config.write(offset, &[byte]);
            } else {
                self.hardware.write(CONFIG_REGION, offset as u64, &[byte]);
            }
        }
        if offset & !1 == COMMAND {
            self.pass_command_on();
        }
        if self.decoded() != decoded {
            upstream.events.push(Event::WindowsMoved);
        }
        if let Err(problem) = self.update_signalling() {
            let error = Error { address: self.address, problem };
            upstream.events.push(Event::PassthroughFailed(Box::new(error)));
        }
        self.send_pending(upstream);
    }

    fn read_bar(&mut self, bar: usize, offset: u64, data: &mut [u8]) {
        if !self.layout.msix.as_ref().is_some_and(|msix| msix.read(bar, offset, data)) {
            self.hardware.read(bar as u32, offset, data);
        }
    }

    fn write_bar(&mut self, bar: usize, offset: u64, data: &[u8], upstream: &mut Upstream<'_>) {
        if self.layout.msix.as_mut().is_some_and(|msix| msix.write(bar, offset, data)) {
            self.send_pending(upstream);
        } else {
            self.hardware.write(bar as u32, offset, data);
        }
    }

    fn advance(&mut self, _: &mut dyn DmaSpace, upstream: &mut Upstream<'_>) {
        let Layout { config, msi, msix, .. } = &mut self.layout;
        for vector in self.hardware.take_fired() {
            let message = match (self.signalling, &mut *msi, &mut *msix) {
                (Signalling::Msi(_), Some(msi), _) => msi.raise(config, vector),
                (Signalling::MsiX(_), _, Some(msix)) => msix.raise(config, vector),
                (signalling, ..) => {
                    config.set_intx_pending(signalling == Signalling::Intx);
                    None
                }
            };
            if let Some(message) = message {
                upstream.send(config, message);
            }
        }
    }

    fn resample_intx(&mut self) {
        if self.signalling == Signalling::Intx {
            // What fired before now may have been dealt with since.
            self.hardware.take_fired();
            self.layout.config.set_intx_pending(false);
            self.hardware.unmask_intx();
        }
    }

    fn may_interrupt_unbidden(&self, intx_is_heard: bool) -> bool {
        match self.signalling {
            Signalling::Off => false,
            Signalling::Intx => intx_is_heard,
            Signalling::Msi(_) | Signalling::MsiX(_) => self.layout.config.is_bus_master(),
        }
    }

    fn windows(&self) -> Vec<Window> {
        let decoded = self.decoded();
        let windows = self.layout.mapped.iter().filter_map(|part| {
            let address = decoded[part.bar].as_ref()?.start + part.offset;
            Some(Window { address, mapping: Arc::clone(&part.mapping) })
        });
        windows.collect()
    }
}

impl<H: Hardware> Drop for HostFunction<H> {
    /// A window may keep the device open for longer, so this does not wait for Linux to silence it.
    fn drop(&mut self) {
        self.layout.config.write(COMMAND, &[0, 0]);
        self.pass_command_on();
        // Nobody is left to tell, and closing the device turns its interrupts off too.
        let _ = self.hardware.signal_by(Signalling::Off);
    }
}

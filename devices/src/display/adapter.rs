//! The PCI function of QEMU's standard display, after its public description.

use std::io;
use std::sync::Arc;

use vm_memory::mmap::MmapRegionBuilder;
use vm_memory::{Bytes, MmapRegion, VolatileMemory};

use super::SharedDisplay;
use super::modes::FRAMEBUFFER_SIZE;
use crate::pci::{Bar, BarKind, ConfigSpace, Function, Upstream};
use crate::register;

const REGISTERS_BAR: usize = 2;
// Offsets into that BAR.
const VGA_PORTS: u64 = 0x400;
const VGA_PORTS_END: u64 = 0x420;
const EXTENSIONS: u64 = 0x500;
const EXTENSIONS_END: u64 = 0x516;
const FIRST_VGA_PORT: u16 = 0x3c0;

#[derive(Clone)]
pub(crate) struct Adapter {
    config: ConfigSpace,
    display: SharedDisplay,
    pub memory: Arc<MmapRegion>,
}

impl Adapter {
    pub const FRAMEBUFFER_BAR: usize = 0;

    pub fn new(display: SharedDisplay) -> io::Result<Self> {
        let mut config = ConfigSpace::new(0x1234, 0x1111, 0x0300_0002);
        let bar = |prefetchable, size| Bar { kind: BarKind::Memory32, prefetchable, size };
        config.define_bar(Self::FRAMEBUFFER_BAR, bar(true, FRAMEBUFFER_SIZE as u64));
        config.define_bar(REGISTERS_BAR, bar(false, 0x1000));
        let memory = MmapRegionBuilder::new(FRAMEBUFFER_SIZE)
            .with_mmap_prot(libc::PROT_READ | libc::PROT_WRITE)
            .with_mmap_flags(libc::MAP_SHARED | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE)
            .build()
            .map_err(io::Error::other)?;
        Ok(Self { config, display, memory: Arc::new(memory) })
    }
}

fn vga_port(offset: u64) -> u16 {
    FIRST_VGA_PORT + (offset - VGA_PORTS) as u16
}

fn extension_index(offset: u64) -> u16 {
    (offset - EXTENSIONS) as u16 / 2
}

impl Function for Adapter {
    fn try_clone(&self) -> Option<Box<dyn Function>> {
        Some(Box::new(self.clone()))
    }

    fn config(&self) -> &ConfigSpace {
        &self.config
    }

    fn config_mut(&mut self) -> &mut ConfigSpace {
        &mut self.config
    }

    fn read_bar(&mut self, bar: usize, offset: u64, data: &mut [u8]) {
        match (bar, offset) {
            // What lies beyond the end stays zero.
            (Self::FRAMEBUFFER_BAR, _) => {
                _ = self.memory.as_volatile_slice().read(data, offset as usize)
            }
            (_, VGA_PORTS..VGA_PORTS_END) => self.display.lock().read_port(vga_port(offset), data),
            (_, EXTENSIONS..EXTENSIONS_END) => {
                let value = self.display.lock().extensions.read(extension_index(offset));
                register::read(value.into(), 0, data);
            }
            _ => {}
        }
    }

    fn write_bar(&mut self, bar: usize, offset: u64, data: &[u8], _: &mut Upstream<'_>) {
        match (bar, offset) {
            (Self::FRAMEBUFFER_BAR, _) => {
                _ = self.memory.as_volatile_slice().write(data, offset as usize)
            }
            (_, VGA_PORTS..VGA_PORTS_END) => self.display.lock().write_port(vga_port(offset), data),
            (_, EXTENSIONS..EXTENSIONS_END) => {
                let value = register::value_of(data) as u16;
                self.display.lock().write_extension(extension_index(offset), value);
            }
            _ => {}
        }
    }
}

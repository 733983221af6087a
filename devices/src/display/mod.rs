//! The display: a VGA in text mode, and with [`Adapter`] the linear framebuffer of QEMU's standard one.
//!
//! Both text and pixels lie in memory that a guest reaches without an exit, and are looked at only when
//! someone asks for the [`Screen`].

mod adapter;
pub(crate) mod bios;
mod modes;
mod screen;
mod vga;

use std::sync::Arc;

pub(crate) use adapter::Adapter;
use modes::{Extensions, MODES};
pub use screen::{Cell, Picture, Screen, TEXT_MEMORY, TextScreen};
use vga::Vga;
use vm_memory::MmapRegion;

use crate::shared::Shared;

use crate::register;

const EXTENSION_INDEX_PORT: u16 = 0x1ce;
const EXTENSION_DATA_PORTS: [u16; 2] = [0x1cf, 0x1d0];
/// Takes the number of a mode, for the BIOS alone. It lies among the VGA's ports, because a driver that
/// emulates the BIOS may let it reach no others.
const MODE_PORT: u16 = 0x3d0;
const TEXT_MODE: u16 = 3;

/// The machine and the adapter's registers in memory lead to the same display.
pub(crate) type SharedDisplay = Shared<Display>;

#[derive(Clone)]
pub(crate) struct Display {
    vga: Vga,
    extensions: Extensions,
    /// As the BIOS has last set it.
    mode: u16,
    /// With the address that firmware has given it.
    pub framebuffer: Option<(u64, Arc<MmapRegion>)>,
}

impl Display {
    pub fn new() -> Self {
        Self {
            vga: Vga::new(),
            extensions: Extensions::default(),
            mode: TEXT_MODE,
            framebuffer: None,
        }
    }

    pub fn has_port(port: u16) -> bool {
        matches!(port, EXTENSION_INDEX_PORT..=0x1d0 | 0x3c0..=0x3df)
    }

    pub fn read_port(&mut self, port: u16, data: &mut [u8]) {
        let has_adapter = self.framebuffer.is_some();
        match port {
            EXTENSION_INDEX_PORT if has_adapter => {
                register::read(self.extensions.index.into(), 0, data)
            }
            _ if has_adapter && EXTENSION_DATA_PORTS.contains(&port) => {
                register::read(self.extensions.read(self.extensions.index).into(), 0, data)
            }
            MODE_PORT => register::read(self.mode.into(), 0, data),
            _ => data.iter_mut().zip(port..).for_each(|(byte, port)| *byte = self.vga.read(port)),
        }
    }

    pub fn write_port(&mut self, port: u16, data: &[u8]) {
        let value = register::value_of(data) as u16;
        match port {
            EXTENSION_INDEX_PORT => self.extensions.index = value,
            _ if EXTENSION_DATA_PORTS.contains(&port) => {
                self.write_extension(self.extensions.index, value)
            }
            MODE_PORT if data.len() == 2 => self.set_mode(value),
            _ => data.iter().zip(port..).for_each(|(byte, port)| self.vga.write(port, *byte)),
        }
    }

    fn write_extension(&mut self, index: u16, value: u16) {
        if let Some((_, memory)) = &self.framebuffer {
            self.extensions.write(index, value, memory);
        }
    }

    /// A mode that it lacks changes nothing.
    fn set_mode(&mut self, request: u16) {
        const KEEPS_MEMORY: u16 = 1 << 15;
        let number = request & 0x1ff;
        let mode = MODES.iter().find(|mode| mode.number == number);
        match (mode, &self.framebuffer) {
            (Some(mode), Some((_, memory))) => {
                self.extensions.set_mode(mode, request & KEEPS_MEMORY != 0, memory)
            }
            _ if number == TEXT_MODE => {
                (self.vga, self.extensions) = (Vga::new(), Extensions::default())
            }
            _ => return,
        }
        self.mode = number;
    }

    /// None in a graphics mode. `read` fills a buffer from an address within [`TEXT_MEMORY`].
    pub fn text(&self, read: impl Fn(u64, &mut [u8])) -> Option<TextScreen> {
        self.extensions.geometry().is_none().then(|| screen::text(&self.vga, read))
    }

    pub fn screen(&self, read: impl Fn(u64, &mut [u8])) -> Screen {
        match self.extensions.geometry().zip(self.framebuffer.as_ref()) {
            Some((geometry, (_, memory))) => {
                let palette = self.vga.palette(self.extensions.has_wide_palette());
                Screen::Picture(screen::picture(geometry, memory, &palette))
            }
            None => Screen::Text(screen::text(&self.vga, read)),
        }
    }
}

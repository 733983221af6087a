//! The display, the keyboard and the disks, as their owner sees them.

use std::io;

use super::Pc;
use super::wiring::KEYBOARD_PIN;
use crate::display::{Adapter, Screen, TextScreen};
use crate::keyboard::KeyEvent;
use crate::pci::{Ahci, MOST_DISKS, Requester, Storage};
use crate::vfio::Window;

impl Pc {
    /// Adds QEMU's standard display to bus 0, in the lowest free slot unless one is given. Only before
    /// [`firmware`](Self::firmware), which describes it.
    ///
    /// The owner may treat the result as RAM for good. The framebuffer is also wherever the guest moves
    /// its BAR to, through `read_mmio` and `write_mmio`.
    pub fn plug_vga(&mut self, slot: Option<u8>) -> io::Result<Window> {
        if self.display.lock().framebuffer.is_some() {
            return Err(io::Error::other("a machine has one display"));
        }
        let adapter = Adapter::new(self.display.clone())?;
        let memory = adapter.memory.clone();
        let requester = self.pci.plug(slot, Box::new(adapter)).map_err(io::Error::other)?;
        let config = self.pci.function(requester).map(|function| function.config());
        let bar = config.and_then(|config| config.decoded(Adapter::FRAMEBUFFER_BAR));
        let address = bar.expect("the bus has just placed the BAR").start;
        self.display.lock().framebuffer = Some((address, memory.clone()));
        Ok(Window { address, mapping: memory })
    }

    /// Adds an AHCI controller with up to [`MOST_DISKS`] to bus 0, in the lowest free slot.
    pub fn plug_ahci(&mut self, disks: Vec<Box<dyn Storage>>) -> io::Result<Requester> {
        if disks.len() > MOST_DISKS {
            return Err(io::Error::other(format!("a controller takes {MOST_DISKS} disks")));
        }
        self.pci.plug(None, Box::new(Ahci::new(disks))).map_err(io::Error::other)
    }

    /// `read` fills a buffer from the RAM at an address within [`TEXT_MEMORY`](crate::TEXT_MEMORY).
    pub fn screen(&self, read: impl Fn(u64, &mut [u8])) -> Screen {
        self.display.lock().screen(read)
    }

    /// Like [`screen`](Self::screen), and None in a graphics mode.
    pub fn text_screen(&self, read: impl Fn(u64, &mut [u8])) -> Option<TextScreen> {
        self.display.lock().text(read)
    }

    /// Returns whether the keyboard has taken them: all, or none if 32,768 would then wait.
    /// [`Event::ConsoleHasRoom`](crate::Event::ConsoleHasRoom) says when to offer them again.
    pub fn keyboard_input(&mut self, events: &[KeyEvent]) -> bool {
        let is_taken = self.keyboard.keyboard.add(events);
        self.keyboard.fill_output();
        self.update_pins();
        is_taken
    }

    /// Whether a key would interrupt a CPU now.
    pub fn interrupts_on_key(&self) -> bool {
        self.keyboard.interrupts_on_key() && self.ioapic.unmasked_pins() & 1 << KEYBOARD_PIN != 0
    }
}

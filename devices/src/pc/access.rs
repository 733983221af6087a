//! Routes each access of the guest to its device.

use std::time::Duration;

use super::Pc;
use super::wiring::*;
use crate::display::Display;
use crate::event::{Event, Output, Shutdown};
use crate::hpet::Hpet;
use crate::interrupt::Ioapic;
use crate::memory_map::{HPET_BASE, IOAPIC_BASE, MMCONFIG};
use crate::pci::{Requester, Upstream};
use crate::power::{PM1_EVENT_PORT, Power};
use crate::register;
use crate::uart::COM1_BASE;
use crate::uart::Uart;

const PCI_ADDRESS_ENABLE: u32 = 1 << 31;

fn offset_in(address: u64, base: u64, size: u64) -> Option<u64> {
    address.checked_sub(base).filter(|&offset| offset < size)
}

fn is_power_port(port: u16) -> bool {
    (PM1_EVENT_PORT..PM1_EVENT_PORT + Power::PORTS).contains(&port)
}

/// The function and the register behind an offset into MMCONFIG, if the access is a valid one.
fn config_target(offset: u64, width: usize) -> Option<(Requester, usize)> {
    let register = offset as usize & 0xfff;
    (register % 4 + width <= 4).then_some((Requester((offset >> 12) as u16), register))
}

fn further_uart(uarts: &mut [Uart], port: u16) -> Option<&mut Uart> {
    uarts.get_mut(ABSENT_SERIAL_BASES.iter().position(|base| *base == port & !7)?)
}

impl Pc {
    /// Whether this is the data port of the console or of the debug console.
    pub fn is_output_port(port: u16) -> bool {
        matches!(port, COM1_BASE | DEBUGCON_PORT)
    }

    /// A port that no device claims reads as all ones.
    pub fn read_port(&mut self, port: u16, data: &mut [u8], now: Duration) {
        self.catch_up(now);
        data.fill(0xff);
        if port == PCI_ADDRESS_PORT && data.len() == 4 {
            register::read(self.pci_address.into(), 0, data);
        } else if let Some(offset) = self.config_offset(port) {
            self.read_config(offset, data);
        } else if Display::has_port(port) {
            self.display.lock().read_port(port, data);
        } else if !self.read_bar(port.into(), true, data) {
            for (byte, port) in data.iter_mut().zip(port..=u16::MAX) {
                *byte = self.read_legacy(port);
            }
        }
        self.update_pins();
    }

    /// A port that no device claims ignores the write.
    pub fn write_port(&mut self, port: u16, data: &[u8], now: Duration) {
        self.catch_up(now);
        if port == PCI_ADDRESS_PORT && data.len() == 4 {
            self.pci_address = register::value_of(data) as u32;
        } else if let Some(offset) = self.config_offset(port) {
            self.write_config(offset, data);
        } else if Display::has_port(port) {
            self.display.lock().write_port(port, data);
        } else if !self.write_bar(port.into(), true, data) {
            for (&byte, port) in data.iter().zip(port..=u16::MAX) {
                self.write_legacy(port, byte, data.len());
            }
        }
        self.update_pins();
    }

    /// Memory that no device claims reads as zero.
    pub fn read_mmio(&mut self, address: u64, data: &mut [u8], now: Duration) {
        self.catch_up(now);
        data.fill(0);
        if MMCONFIG.contains(&address) {
            for (word, offset) in data.chunks_mut(4).zip((address - MMCONFIG.start..).step_by(4)) {
                self.read_config(offset, word);
            }
        } else if let Some(offset) = offset_in(address, IOAPIC_BASE, Ioapic::SIZE) {
            self.ioapic.read(offset, data);
        } else if let Some(offset) = offset_in(address, HPET_BASE, Hpet::SIZE) {
            self.hpet.read(offset, data);
        } else {
            self.read_bar(address, false, data);
        }
    }

    /// Memory that no device claims ignores the write.
    pub fn write_mmio(&mut self, address: u64, data: &[u8], now: Duration) {
        self.catch_up(now);
        if MMCONFIG.contains(&address) {
            for (word, offset) in data.chunks(4).zip((address - MMCONFIG.start..).step_by(4)) {
                self.write_config(offset, word);
            }
        } else if let Some(offset) = offset_in(address, IOAPIC_BASE, Ioapic::SIZE) {
            self.ioapic.write(offset, data);
        } else if let Some(offset) = offset_in(address, HPET_BASE, Hpet::SIZE) {
            self.hpet.write(offset, data);
        } else {
            self.write_bar(address, false, data);
        }
        self.update_pins();
    }

    fn read_legacy(&mut self, port: u16) -> u8 {
        match port {
            DEBUGCON_PORT => 0xe9,
            EXIT_PORT | RESET_PORT => 0,
            KEYBOARD_DATA_PORT => self.read_keyboard(),
            KEYBOARD_COMMAND_PORT => self.keyboard.read_status(),
            PIT_GATE_PORT => self.pit.read_gate_port(),
            RTC_DATA_PORT => self.rtc.read(),
            _ if port & !3 == PIT_BASE => self.pit.read(port as u8 & 3),
            _ if port & !7 == COM1_BASE => self.uart.read(port as u8 & 7, &mut self.events),
            _ if is_power_port(port) => self.power.read(port - PM1_EVENT_PORT),
            _ => further_uart(&mut self.further_uarts, port)
                .map_or(0xff, |uart| uart.read(port as u8 & 7, &mut self.events)),
        }
    }

    fn read_keyboard(&mut self) -> u8 {
        let byte = self.keyboard.read_data();
        self.update_pins();
        self.keyboard.fill_output();
        if self.keyboard.keyboard.take_room() {
            self.events.push(Event::ConsoleHasRoom);
        }
        byte
    }

    fn write_legacy(&mut self, port: u16, byte: u8, access_width: usize) {
        match port {
            DEBUGCON_PORT => self.write_debugcon(byte),
            EXIT_PORT => self.events.push(Event::Shutdown(Shutdown::Exit(byte))),
            RESET_PORT if access_width == 1 && byte & RESET_VALUE != 0 => {
                self.events.push(Event::Shutdown(Shutdown::Reset));
            }
            KEYBOARD_DATA_PORT => self.keyboard.write_data(byte),
            KEYBOARD_COMMAND_PORT => {
                if self.keyboard.write_command(byte) {
                    self.events.push(Event::Shutdown(Shutdown::Reset));
                }
            }
            PIT_GATE_PORT => self.pit.write_gate_port(byte),
            RTC_INDEX_PORT => self.rtc.select(byte),
            RTC_DATA_PORT => self.rtc.write(byte),
            _ if port & !3 == PIT_BASE => self.pit.write(port as u8 & 3, byte),
            _ if port & !7 == COM1_BASE => self.uart.write(port as u8 & 7, byte, &mut self.events),
            _ if is_power_port(port) => {
                if let Some(sleep_type) = self.power.write(port - PM1_EVENT_PORT, byte) {
                    self.enter_sleep_state(sleep_type, self.now);
                }
            }
            _ => {
                if let Some(uart) = further_uart(&mut self.further_uarts, port) {
                    uart.write(port as u8 & 7, byte, &mut self.events);
                } else if let Some(index) =
                    ABSENT_SERIAL_BASES.iter().position(|&base| base == port)
                {
                    self.counts.absent_serial[index] += 1;
                }
            }
        }
    }

    fn write_debugcon(&mut self, byte: u8) {
        self.counts.debugcon += 1;
        let mut debugcon = self.debugcon.lock();
        if let Err(error) = debugcon.write_all(&[byte]).and_then(|()| debugcon.flush()) {
            self.events.push(Event::OutputFailed { output: Output::Debugcon, error });
        }
    }

    /// The offset into MMCONFIG that a port stands for.
    fn config_offset(&self, port: u16) -> Option<u64> {
        let address = self.pci_address;
        (port & !3 == PCI_DATA_PORT && address & PCI_ADDRESS_ENABLE != 0)
            .then(|| u64::from((address & 0xff_ff00) << 4 | address & 0xfc) | u64::from(port & 3))
    }

    fn read_config(&mut self, offset: u64, data: &mut [u8]) {
        data.fill(0xff);
        if let Some((requester, register)) = config_target(offset, data.len())
            && let Some(function) = self.pci.function(requester)
        {
            function.read_config(register, data);
        }
    }

    fn write_config(&mut self, offset: u64, data: &[u8]) {
        let Self { pci, router, events, now, .. } = self;
        if let Some((requester, register)) = config_target(offset, data.len())
            && let Some(function) = pci.function(requester)
        {
            let mut upstream = Upstream { requester, now: *now, router, events };
            function.write_config(register, data, &mut upstream);
        }
    }

    /// Returns whether a BAR claims the address.
    fn read_bar(&mut self, address: u64, is_port: bool, data: &mut [u8]) -> bool {
        let target = self.pci.decode(address, is_port);
        target.map(|(_, function, bar, offset)| function.read_bar(bar, offset, data)).is_some()
    }

    fn write_bar(&mut self, address: u64, is_port: bool, data: &[u8]) -> bool {
        let Self { pci, router, events, now, .. } = self;
        let Some((requester, function, bar, offset)) = pci.decode(address, is_port) else {
            return false;
        };
        function.write_bar(
            bar,
            offset,
            data,
            &mut Upstream { requester, now: *now, router, events },
        );
        true
    }
}

//! The whole machine: routes each access to its device.

use std::io::Write;
use std::time::{Duration, SystemTime};

use crate::event::{Event, EventQueue, Output};
use crate::firmware::{self, FirmwareBlob};
use crate::uart::{COM1_BASE, Uart};

const DEBUGCON_PORT: u16 = 0xe9;
const EXIT_PORT: u16 = 0xf4;
const ABSENT_SERIAL_BASES: [u16; 3] = [0x2f8, 0x3e8, 0x2e8];

/// What the machine is made of. Fill in what matters and take the rest from `Default`.
#[derive(Clone, Debug)]
pub struct Config {
    /// CPU `n` has APIC id and ACPI id `n`.
    pub cpus: u8,
    /// What the CMOS clock shows at time zero.
    pub boot_time: SystemTime,
}

impl Default for Config {
    fn default() -> Self {
        Self { cpus: 1, boot_time: SystemTime::UNIX_EPOCH }
    }
}

/// How many bytes the guest has written to each place that it might take for its console.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OutputCounts {
    /// COM1.
    pub console: u64,
    /// Port 0xe9.
    pub debugcon: u64,
    /// The data ports of COM2, COM3 and COM4, which do not exist.
    pub absent_serial: [u64; 3],
}

/// Every device of the machine.
///
/// An access is 1 to 8 bytes wide, and `now` is the time since boot. Drain
/// [`next_event`](Self::next_event) after each call that takes `&mut self`.
pub struct Pc {
    uart: Uart,
    debugcon: Box<dyn Write + Send>,
    counts: OutputCounts,
    events: EventQueue,
}

impl Pc {
    /// Both writers are flushed after every byte.
    pub fn new(
        _config: Config,
        console: Box<dyn Write + Send>,
        debugcon: Box<dyn Write + Send>,
    ) -> Self {
        Self {
            uart: Uart::new(console),
            debugcon,
            counts: OutputCounts::default(),
            events: EventQueue::default(),
        }
    }

    /// What firmware would have left in RAM.
    pub fn firmware(&self) -> Vec<FirmwareBlob> {
        vec![firmware::bios_data_area()]
    }

    /// Takes the oldest event.
    pub fn next_event(&mut self) -> Option<Event> {
        self.events.pop()
    }

    /// Offers input to COM1 and returns how many bytes it took. If that is not all of them,
    /// [`Event::ConsoleHasRoom`] says when to offer the rest.
    pub fn console_input(&mut self, bytes: &[u8]) -> usize {
        self.uart.receive(bytes)
    }

    /// Says where the guest's output went.
    pub fn output_counts(&self) -> OutputCounts {
        OutputCounts { console: self.uart.bytes_sent(), ..self.counts }
    }

    /// A port that no device claims reads as all ones.
    pub fn read_port(&mut self, port: u16, data: &mut [u8], _now: Duration) {
        data.fill(0xff);
        for (byte, port) in data.iter_mut().zip(port..=u16::MAX) {
            *byte = match port {
                DEBUGCON_PORT => 0xe9,
                EXIT_PORT => 0,
                _ if port & !7 == COM1_BASE => self.uart.read(port as u8 & 7, &mut self.events),
                _ => 0xff,
            };
        }
    }

    /// A port that no device claims ignores the write.
    pub fn write_port(&mut self, port: u16, data: &[u8], _now: Duration) {
        for (&byte, port) in data.iter().zip(port..=u16::MAX) {
            match port {
                DEBUGCON_PORT => self.write_debugcon(byte),
                EXIT_PORT => self.events.push(Event::Exit(byte)),
                _ if port & !7 == COM1_BASE => {
                    self.uart.write(port as u8 & 7, byte, &mut self.events)
                }
                _ => {
                    if let Some(index) = ABSENT_SERIAL_BASES.iter().position(|&base| base == port) {
                        self.counts.absent_serial[index] += 1;
                    }
                }
            }
        }
    }

    /// Memory that no device claims reads as zero.
    pub fn read_mmio(&mut self, _address: u64, data: &mut [u8], _now: Duration) {
        data.fill(0);
    }

    /// Memory that no device claims ignores the write.
    pub fn write_mmio(&mut self, _address: u64, _data: &[u8], _now: Duration) {}

    fn write_debugcon(&mut self, byte: u8) {
        self.counts.debugcon += 1;
        if let Err(error) = self.debugcon.write_all(&[byte]).and_then(|()| self.debugcon.flush()) {
            self.events.push(Event::OutputFailed { output: Output::Debugcon, error });
        }
    }
}

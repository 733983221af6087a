//! COM1. The guest gets the host's 16550, but for its interrupts: the VMM makes those itself, and
//! polls for input while the guest wants an interrupt for it.

use hedron_rt::{hip, port};

pub const FIRST: u16 = 0x3f8;
pub const LAST: u16 = FIRST + 7;
const DATA: u16 = FIRST;
const INTERRUPT_ENABLE: u16 = FIRST + 1;
const INTERRUPT_ID: u16 = FIRST + 2;
const LINE_CONTROL: u16 = FIRST + 3;
const LINE_STATUS: u16 = FIRST + 5;

/// Bits of the interrupt enable register.
const RECEIVED: u8 = 1;
const TRANSMITTED: u8 = 2;
/// In the line control register: the first two ports have the divisor.
const DLAB: u8 = 0x80;
/// Bits of the line status register.
const DATA_READY: u8 = 1;
const TRANSMITTER_READY: u8 = 0x20;

const POLL_MILLISECONDS: u64 = 10;

pub struct Uart {
    enabled: u8,
    shows_divisor: bool,
    /// The transmitter has become empty, and the guest has not seen that as an interrupt's cause.
    has_transmitted: bool,
    /// An edge for the interrupt controller.
    raises: bool,
    next_poll: u64,
}

fn has_status(bit: u8) -> bool {
    port::read(LINE_STATUS) & bit != 0
}

impl Uart {
    pub const fn new() -> Self {
        Self {
            enabled: 0,
            shows_divisor: false,
            has_transmitted: false,
            raises: false,
            next_poll: 0,
        }
    }

    pub fn read(&mut self, port: u16) -> u8 {
        const FIFO_STATE: u8 = 0xc0;
        match port {
            INTERRUPT_ENABLE if !self.shows_divisor => self.enabled,
            INTERRUPT_ID => port::read(port) & FIFO_STATE | self.take_cause(),
            // A write waits for the host's transmitter, so the guest need not.
            LINE_STATUS => port::read(port) | TRANSMITTER_READY,
            _ => port::read(port),
        }
    }

    /// The low bits of the interrupt identification register.
    fn take_cause(&mut self) -> u8 {
        const NONE: u8 = 1;
        const TRANSMITTER_EMPTY: u8 = 2;
        const DATA_AVAILABLE: u8 = 4;
        if self.enabled & RECEIVED != 0 && has_status(DATA_READY) {
            DATA_AVAILABLE
        } else if self.enabled & TRANSMITTED != 0 && core::mem::take(&mut self.has_transmitted) {
            TRANSMITTER_EMPTY
        } else {
            NONE
        }
    }

    pub fn write(&mut self, port: u16, value: u8) {
        match port {
            DATA if !self.shows_divisor => {
                while !has_status(TRANSMITTER_READY) {}
                port::write(port, value);
                self.transmitter_is_empty();
            }
            INTERRUPT_ENABLE if !self.shows_divisor => {
                let added = value & !core::mem::replace(&mut self.enabled, value & 0xf);
                if added & TRANSMITTED != 0 {
                    self.transmitter_is_empty();
                }
            }
            LINE_CONTROL => {
                self.shows_divisor = value & DLAB != 0;
                port::write(port, value);
            }
            _ => port::write(port, value),
        }
    }

    fn transmitter_is_empty(&mut self) {
        self.has_transmitted = true;
        self.raises |= self.enabled & TRANSMITTED != 0;
    }

    pub fn deadline(&self) -> Option<u64> {
        (self.enabled & RECEIVED != 0).then_some(self.next_poll)
    }

    /// Whether an interrupt has arisen since the last call.
    pub fn take_interrupt(&mut self, now: u64) -> bool {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.next_poll = now + POLL_MILLISECONDS * u64::from(hip().tsc_khz);
            self.raises |= has_status(DATA_READY);
        }
        core::mem::take(&mut self.raises)
    }
}

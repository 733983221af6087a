//! COM1: a 16550A whose line is the host's console.
//!
//! `vm-superio` supplies the registers, the transmitter and loopback. It only pulses its interrupt
//! and ignores the FIFO control register, so those two are modelled here.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::io::Write;

use vm_superio::serial::{Error, NoEvents};
use vm_superio::{Serial, Trigger};

use crate::event::{Event, EventQueue, Output};
use crate::shared::{Shared, SharedWriter};

pub(crate) const COM1_BASE: u16 = 0x3f8;

const DATA: u8 = 0;
const INTERRUPT_ENABLE: u8 = 1;
const INTERRUPT_ID: u8 = 2;
const FIFO_CONTROL: u8 = 2;
const LINE_CONTROL: u8 = 3;
const MODEM_CONTROL: u8 = 4;
const LINE_STATUS: u8 = 5;

const ENABLE_RECEIVED: u8 = 1 << 0;
const ENABLE_TRANSMITTER_EMPTY: u8 = 1 << 1;
const ID_NONE: u8 = 0x01;
const ID_TRANSMITTER_EMPTY: u8 = 0x02;
const ID_RECEIVED: u8 = 0x04;
const ID_FIFOS_ON: u8 = 0xc0;
const FIFO_ENABLE: u8 = 1 << 0;
const FIFO_CLEAR_RECEIVER: u8 = 1 << 1;
const DIVISOR_LATCH: u8 = 1 << 7;
const LOOPBACK: u8 = 1 << 4;
const DATA_READY: u8 = 1 << 0;

const INPUT_CAPACITY: usize = 64;

struct IgnorePulses;

impl Trigger for IgnorePulses {
    type E = Infallible;

    fn trigger(&self) -> Result<(), Infallible> {
        Ok(())
    }
}

pub(crate) struct Uart {
    /// Its receive FIFO holds looped-back bytes only.
    serial: Serial<IgnorePulses, NoEvents, SharedWriter>,
    /// Host input. It counts as still on the wire, where a FIFO reset or loopback cannot reach it.
    input: VecDeque<u8>,
    input_was_refused: bool,
    /// A copy, because the divisor latch can hide the register.
    interrupt_enable: u8,
    transmitter_empty_pending: bool,
    fifos_on: bool,
    bytes_sent: u64,
}

impl Clone for Uart {
    fn clone(&self) -> Self {
        let (state, console) = (self.serial.state(), self.serial.writer().clone());
        let serial = Serial::from_state(&state, IgnorePulses, NoEvents, console);
        Self { serial: serial.expect("the state is its own"), input: self.input.clone(), ..*self }
    }
}

impl Uart {
    pub fn new(console: Box<dyn Write + Send>) -> Self {
        Self::writing_to(Shared::new(console))
    }

    /// Another one, whose output goes to the same place.
    pub fn beside(&self) -> Self {
        Self::writing_to(self.serial.writer().clone())
    }

    fn writing_to(console: SharedWriter) -> Self {
        Self {
            serial: Serial::new(IgnorePulses, console),
            input: VecDeque::new(),
            input_was_refused: false,
            interrupt_enable: 0,
            transmitter_empty_pending: false,
            fifos_on: false,
            bytes_sent: 0,
        }
    }

    pub fn bytes_sent(&self) -> u64 {
        self.bytes_sent
    }

    /// Takes as many of `bytes` as fit, and returns that number.
    pub fn receive(&mut self, bytes: &[u8]) -> usize {
        let taken = bytes.len().min(INPUT_CAPACITY - self.input.len());
        self.input.extend(&bytes[..taken]);
        self.input_was_refused |= taken < bytes.len();
        taken
    }

    pub fn read(&mut self, register: u8, events: &mut EventQueue) -> u8 {
        match register {
            DATA if !self.divisor_latched() && !self.has_looped_data() => self.take_input(events),
            INTERRUPT_ID => {
                let id = self.interrupt_id();
                self.transmitter_empty_pending &= id != ID_TRANSMITTER_EMPTY;
                id | if self.fifos_on { ID_FIFOS_ON } else { 0 }
            }
            LINE_STATUS if self.has_input() => self.serial.read(LINE_STATUS) | DATA_READY,
            _ => self.serial.read(register),
        }
    }

    pub fn write(&mut self, register: u8, value: u8, events: &mut EventQueue) {
        match register {
            DATA if !self.divisor_latched() => {
                self.transmitter_empty_pending = true;
                self.bytes_sent += u64::from(!self.in_loopback());
            }
            INTERRUPT_ENABLE if !self.divisor_latched() => {
                let newly_enabled = value & !self.interrupt_enable;
                self.transmitter_empty_pending |= newly_enabled & ENABLE_TRANSMITTER_EMPTY != 0;
                self.interrupt_enable = value;
            }
            FIFO_CONTROL => {
                let fifos_on = value & FIFO_ENABLE != 0;
                if value & FIFO_CLEAR_RECEIVER != 0 || fifos_on != self.fifos_on {
                    self.drop_looped_data();
                }
                self.fifos_on = fifos_on;
            }
            _ => {}
        }
        if let Err(Error::IOError(error)) = self.serial.write(register, value) {
            events.push(Event::OutputFailed { output: Output::Console, error });
        }
    }

    /// As on QEMU, the modem control register's OUT2 does not gate the line.
    pub fn line(&mut self) -> bool {
        self.interrupt_id() != ID_NONE
    }

    pub fn interrupts_on_input(&self) -> bool {
        self.interrupt_enable & ENABLE_RECEIVED != 0
    }

    fn interrupt_id(&mut self) -> u8 {
        let enabled = self.interrupt_enable;
        if enabled & ENABLE_RECEIVED != 0 && (self.has_input() || self.has_looped_data()) {
            ID_RECEIVED
        } else if enabled & ENABLE_TRANSMITTER_EMPTY != 0 && self.transmitter_empty_pending {
            ID_TRANSMITTER_EMPTY
        } else {
            ID_NONE
        }
    }

    fn take_input(&mut self, events: &mut EventQueue) -> u8 {
        if self.in_loopback() {
            return 0;
        }
        let byte = self.input.pop_front().unwrap_or(0);
        if self.input.is_empty() && std::mem::take(&mut self.input_was_refused) {
            events.push(Event::ConsoleHasRoom);
        }
        byte
    }

    fn drop_looped_data(&mut self) {
        let line_control = self.serial.read(LINE_CONTROL);
        // Writes to the line control register cannot fail.
        let _ = self.serial.write(LINE_CONTROL, line_control & !DIVISOR_LATCH);
        while self.has_looped_data() {
            self.serial.read(DATA);
        }
        let _ = self.serial.write(LINE_CONTROL, line_control);
    }

    fn has_input(&mut self) -> bool {
        !self.input.is_empty() && !self.in_loopback()
    }

    fn has_looped_data(&mut self) -> bool {
        self.serial.read(LINE_STATUS) & DATA_READY != 0
    }

    fn in_loopback(&mut self) -> bool {
        self.serial.read(MODEM_CONTROL) & LOOPBACK != 0
    }

    fn divisor_latched(&mut self) -> bool {
        self.serial.read(LINE_CONTROL) & DIVISOR_LATCH != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn uart() -> (Uart, EventQueue) {
        (Uart::new(Box::new(std::io::sink())), EventQueue::default())
    }

    #[test]
    fn an_empty_transmitter_holds_the_line_until_its_id_is_read() {
        let (mut uart, mut events) = uart();
        uart.write(INTERRUPT_ENABLE, ENABLE_TRANSMITTER_EMPTY, &mut events);
        assert!(uart.line());
        assert_eq!(uart.read(INTERRUPT_ID, &mut events), ID_TRANSMITTER_EMPTY);
        assert!(!uart.line());
        uart.write(DATA, b'x', &mut events);
        assert!(uart.line());
    }

    #[test]
    fn input_holds_the_line_until_all_is_read_and_then_asks_for_more() {
        let (mut uart, mut events) = uart();
        uart.write(INTERRUPT_ENABLE, ENABLE_RECEIVED, &mut events);
        assert_eq!(uart.receive(&[7; 100]), INPUT_CAPACITY);
        for _ in 0..INPUT_CAPACITY {
            assert!(uart.line());
            assert_eq!(uart.read(DATA, &mut events), 7);
        }
        assert!(!uart.line());
        assert!(matches!(events.pop(), Some(Event::ConsoleHasRoom)));
    }
}

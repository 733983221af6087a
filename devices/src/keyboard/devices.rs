//! What is plugged into the two PS/2 ports.

use std::collections::VecDeque;

const ACK: u8 = 0xfa;
const RESEND: u8 = 0xfe;
const TEST_PASSED: u8 = 0xaa;
const EXTENDED: u8 = 0xe0;
const RELEASE_IN_SET_1: u8 = 0x80;
const RELEASE_IN_SET_2: u8 = 0xf0;

const SET_RESOLUTION: u8 = 0xe8;
const REPORT_STATUS: u8 = 0xe9;
const SET_LEDS: u8 = 0xed;
const ECHO: u8 = 0xee;
const CHOOSE_SET: u8 = 0xf0;
const IDENTIFY: u8 = 0xf2;
const SET_RATE: u8 = 0xf3;
const ENABLE: u8 = 0xf4;
const DISABLE: u8 = 0xf5;
const SET_DEFAULTS: u8 = 0xf6;
const RESET: u8 = 0xff;

/// The code of set 2 for each of set 1.
#[rustfmt::skip]
const SET_2: [u8; 0x5e] = [
    0x00, 0x76, 0x16, 0x1e, 0x26, 0x25, 0x2e, 0x36, 0x3d, 0x3e, 0x46, 0x45, 0x4e, 0x55, 0x66, 0x0d,
    0x15, 0x1d, 0x24, 0x2d, 0x2c, 0x35, 0x3c, 0x43, 0x44, 0x4d, 0x54, 0x5b, 0x5a, 0x14, 0x1c, 0x1b,
    0x23, 0x2b, 0x34, 0x33, 0x3b, 0x42, 0x4b, 0x4c, 0x52, 0x0e, 0x12, 0x5d, 0x1a, 0x22, 0x21, 0x2a,
    0x32, 0x31, 0x3a, 0x41, 0x49, 0x4a, 0x59, 0x7c, 0x11, 0x29, 0x58, 0x05, 0x06, 0x04, 0x0c, 0x03,
    0x0b, 0x83, 0x0a, 0x01, 0x09, 0x77, 0x7e, 0x6c, 0x75, 0x7d, 0x7b, 0x6b, 0x73, 0x74, 0x79, 0x69,
    0x72, 0x7a, 0x70, 0x71, 0x84, 0x60, 0x61, 0x78, 0x07, 0x0f, 0x17, 0x1f, 0x27, 0x2f,
];

/// A key goes down or up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyEvent {
    /// In scan code set 1. An extended key has 0xe0 in the high byte.
    pub scancode: u16,
    pub is_pressed: bool,
}

impl KeyEvent {
    fn bytes(self, in_set_1: bool) -> impl Iterator<Item = u8> {
        let [code, prefix] = self.scancode.to_le_bytes();
        let (release, code) = match (in_set_1, self.is_pressed) {
            (true, true) => (None, code),
            (true, false) => (None, code | RELEASE_IN_SET_1),
            (false, is_pressed) => (
                (!is_pressed).then_some(RELEASE_IN_SET_2),
                SET_2.get(usize::from(code)).copied().unwrap_or(0),
            ),
        };
        [(prefix == EXTENDED).then_some(EXTENDED), release, Some(code)].into_iter().flatten()
    }
}

#[derive(Clone)]
pub(crate) struct Keyboard {
    events: VecDeque<KeyEvent>,
    /// The rest of the event that is being sent.
    bytes: VecDeque<u8>,
    uses_set_1: bool,
    is_scanning: bool,
    /// The command that the next byte belongs to.
    command: Option<u8>,
    has_refused: bool,
}

impl Keyboard {
    const MOST_EVENTS: usize = 1 << 15;

    pub fn new() -> Self {
        let (events, bytes) = Default::default();
        Self {
            events,
            bytes,
            uses_set_1: false,
            is_scanning: true,
            command: None,
            has_refused: false,
        }
    }

    /// Takes all of them or none. Unlike on a real keyboard, they wait while it does not scan.
    pub fn add(&mut self, events: &[KeyEvent]) -> bool {
        let fits = self.events.len() + events.len() <= Self::MOST_EVENTS;
        self.events.extend(events.iter().filter(|_| fits));
        self.has_refused |= !fits;
        fits
    }

    /// Whether it has room again, after it has refused some events.
    pub fn take_room(&mut self) -> bool {
        self.events.is_empty() && std::mem::take(&mut self.has_refused)
    }

    pub fn is_scanning(&self) -> bool {
        self.is_scanning
    }

    pub fn next_byte(&mut self, is_translated: bool) -> Option<u8> {
        if self.bytes.is_empty() && self.is_scanning {
            self.bytes.extend(self.events.pop_front()?.bytes(is_translated || self.uses_set_1));
        }
        self.bytes.pop_front()
    }

    /// Returns its reply, as the controller passes it on.
    pub fn take(&mut self, byte: u8, is_translated: bool) -> &'static [u8] {
        match (self.command.take(), byte) {
            (Some(CHOOSE_SET), 0) => {
                return match (self.uses_set_1, is_translated) {
                    (true, false) => &[ACK, 1],
                    (false, false) => &[ACK, 2],
                    (true, true) => &[ACK, 0x43],
                    (false, true) => &[ACK, 0x41],
                };
            }
            (Some(CHOOSE_SET), 1 | 2) => self.uses_set_1 = byte == 1,
            (Some(CHOOSE_SET), _) => return &[RESEND],
            (Some(_), _) => {}
            (None, SET_LEDS | CHOOSE_SET | SET_RATE) => self.command = Some(byte),
            (None, ECHO) => return &[ECHO],
            (None, IDENTIFY) if is_translated => return &[ACK, 0xab, 0x41],
            (None, IDENTIFY) => return &[ACK, 0xab, 0x83],
            (None, ENABLE | DISABLE | SET_DEFAULTS) => self.is_scanning = byte != DISABLE,
            (None, RESET) => {
                (self.uses_set_1, self.is_scanning) = (false, true);
                self.bytes.clear();
                return &[ACK, TEST_PASSED];
            }
            (None, _) => return &[RESEND],
        }
        &[ACK]
    }
}

#[derive(Clone, Default)]
pub(crate) struct Mouse {
    expects_value: bool,
}

impl Mouse {
    /// Returns its reply.
    pub fn take(&mut self, byte: u8) -> &'static [u8] {
        if std::mem::take(&mut self.expects_value) {
            return &[ACK];
        }
        self.expects_value = matches!(byte, SET_RESOLUTION | SET_RATE);
        match byte {
            RESET => &[ACK, TEST_PASSED, 0],
            IDENTIFY => &[ACK, 0],
            // No button, four counts for each millimetre, and 100 samples a second.
            REPORT_STATUS => &[ACK, 0, 2, 100],
            _ => &[ACK],
        }
    }
}

//! The 8042 controller, with a PS/2 keyboard and a mouse that never moves.

mod devices;

use std::collections::VecDeque;

pub use devices::KeyEvent;
use devices::{Keyboard, Mouse};

/// Powered up and not locked.
const STATUS_IDLE: u8 = 0x1c;
const OUTPUT_FULL: u8 = 1 << 0;
const OUTPUT_IS_OF_MOUSE: u8 = 1 << 5;

// Bits of the mode.
const KEYBOARD_INTERRUPT: u8 = 1 << 0;
const MOUSE_INTERRUPT: u8 = 1 << 1;
const KEYBOARD_OFF: u8 = 1 << 4;
const MOUSE_OFF: u8 = 1 << 5;
const TRANSLATE: u8 = 1 << 6;

const READ_MODE: u8 = 0x20;
const WRITE_MODE: u8 = 0x60;
const DISABLE_MOUSE: u8 = 0xa7;
const ENABLE_MOUSE: u8 = 0xa8;
const TEST_MOUSE_PORT: u8 = 0xa9;
const SELF_TEST: u8 = 0xaa;
const TEST_KEYBOARD_PORT: u8 = 0xab;
const DISABLE_KEYBOARD: u8 = 0xad;
const ENABLE_KEYBOARD: u8 = 0xae;
const READ_OUTPUT_PORT: u8 = 0xd0;
const WRITE_OUTPUT_PORT: u8 = 0xd1;
const ECHO_AS_KEYBOARD: u8 = 0xd2;
const ECHO_AS_MOUSE: u8 = 0xd3;
const WRITE_TO_MOUSE: u8 = 0xd4;
const PULSE_RESET: u8 = 0xfe;
const SELF_TEST_PASSED: u8 = 0x55;
/// No reset, and A20 on.
const OUTPUT_PORT: u8 = 0xcf;
const MOST_REPLIES: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Port {
    Keyboard,
    Mouse,
}

#[derive(Clone)]
pub(crate) struct KeyboardController {
    mode: u8,
    /// The command that the next byte of data belongs to.
    command: Option<u8>,
    output: Option<(Port, u8)>,
    /// They come before any key.
    replies: VecDeque<(Port, u8)>,
    pub keyboard: Keyboard,
    mouse: Mouse,
}

impl KeyboardController {
    /// As firmware leaves it.
    pub fn new() -> Self {
        Self {
            mode: KEYBOARD_INTERRUPT | MOUSE_OFF | TRANSLATE,
            command: None,
            output: None,
            replies: VecDeque::new(),
            keyboard: Keyboard::new(),
            mouse: Mouse::default(),
        }
    }

    pub fn read_status(&self) -> u8 {
        match self.output {
            None => STATUS_IDLE,
            Some((Port::Keyboard, _)) => STATUS_IDLE | OUTPUT_FULL,
            Some((Port::Mouse, _)) => STATUS_IDLE | OUTPUT_FULL | OUTPUT_IS_OF_MOUSE,
        }
    }

    /// The next byte waits for [`Self::fill_output`], so that the line can fall between the two.
    pub fn read_data(&mut self) -> u8 {
        self.output.take().map_or(0, |(_, byte)| byte)
    }

    pub fn fill_output(&mut self) {
        if self.output.is_none() {
            self.output = self.replies.pop_front();
        }
        if self.output.is_none() && self.mode & KEYBOARD_OFF == 0 {
            let byte = self.keyboard.next_byte(self.mode & TRANSLATE != 0);
            self.output = byte.map(|byte| (Port::Keyboard, byte));
        }
    }

    pub fn line(&self, port: Port) -> bool {
        let enable = if port == Port::Mouse { MOUSE_INTERRUPT } else { KEYBOARD_INTERRUPT };
        self.mode & enable != 0 && self.output.is_some_and(|(sender, _)| sender == port)
    }

    pub fn interrupts_on_key(&self) -> bool {
        self.mode & (KEYBOARD_INTERRUPT | KEYBOARD_OFF) == KEYBOARD_INTERRUPT
            && self.output.is_none()
            && self.keyboard.is_scanning()
    }

    /// Returns whether the command resets the machine.
    pub fn write_command(&mut self, command: u8) -> bool {
        self.command = None;
        match command {
            READ_MODE => self.reply(Port::Keyboard, &[self.mode]),
            SELF_TEST => self.reply(Port::Keyboard, &[SELF_TEST_PASSED]),
            TEST_MOUSE_PORT | TEST_KEYBOARD_PORT => self.reply(Port::Keyboard, &[0]),
            READ_OUTPUT_PORT => self.reply(Port::Keyboard, &[OUTPUT_PORT]),
            DISABLE_MOUSE => self.mode |= MOUSE_OFF,
            ENABLE_MOUSE => self.mode &= !MOUSE_OFF,
            DISABLE_KEYBOARD => self.mode |= KEYBOARD_OFF,
            ENABLE_KEYBOARD => self.mode &= !KEYBOARD_OFF,
            WRITE_MODE | WRITE_OUTPUT_PORT..=WRITE_TO_MOUSE => self.command = Some(command),
            _ => {}
        }
        self.fill_output();
        command == PULSE_RESET
    }

    pub fn write_data(&mut self, byte: u8) {
        match self.command.take() {
            Some(WRITE_MODE) => self.mode = byte,
            Some(ECHO_AS_KEYBOARD) => self.reply(Port::Keyboard, &[byte]),
            Some(ECHO_AS_MOUSE) => self.reply(Port::Mouse, &[byte]),
            Some(WRITE_TO_MOUSE) => {
                let reply = self.mouse.take(byte);
                self.mode &= !MOUSE_OFF;
                self.reply(Port::Mouse, reply);
            }
            Some(_) => {}
            None => {
                let reply = self.keyboard.take(byte, self.mode & TRANSLATE != 0);
                self.mode &= !KEYBOARD_OFF;
                self.reply(Port::Keyboard, reply);
            }
        }
        self.fill_output();
    }

    fn reply(&mut self, port: Port, bytes: &[u8]) {
        let room = MOST_REPLIES - self.replies.len();
        self.replies.extend(bytes.iter().take(room).map(|byte| (port, *byte)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn drain(controller: &mut KeyboardController) -> Vec<u8> {
        let next = || {
            controller.fill_output();
            (controller.read_status() & OUTPUT_FULL != 0).then(|| controller.read_data())
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn it_has_output_only_when_asked() {
        let mut controller = KeyboardController::new();
        assert_eq!(controller.read_status(), 0x1c);
        controller.write_command(SELF_TEST);
        assert_eq!((controller.read_status(), controller.read_data()), (0x1d, 0x55));
        controller.write_command(WRITE_MODE);
        controller.write_data(0x47);
        assert_eq!(controller.read_status(), 0x1c);
        controller.write_command(READ_MODE);
        assert_eq!(controller.read_data(), 0x47);
    }

    #[test]
    fn keys_come_in_the_set_that_the_driver_has_chosen() {
        let mut controller = KeyboardController::new();
        let (a, up) = (0x1e, 0xe048);
        let events = [(a, true), (a, false), (up, true), (up, false)];
        let events = events.map(|(scancode, is_pressed)| KeyEvent { scancode, is_pressed });
        assert!(controller.keyboard.add(&events));
        assert_eq!(drain(&mut controller), [0x1e, 0x9e, 0xe0, 0x48, 0xe0, 0xc8]);
        controller.write_command(WRITE_MODE);
        controller.write_data(0);
        assert!(controller.keyboard.add(&events));
        assert_eq!(drain(&mut controller), [0x1c, 0xf0, 0x1c, 0xe0, 0x75, 0xe0, 0xf0, 0x75]);
    }

    #[test]
    fn both_devices_answer_a_reset_and_tell_what_they_are() {
        let mut controller = KeyboardController::new();
        [0xff, 0xf2].into_iter().for_each(|command| controller.write_data(command));
        assert_eq!(drain(&mut controller), [0xfa, 0xaa, 0xfa, 0xab, 0x41]);
        controller.write_command(WRITE_TO_MOUSE);
        controller.write_data(0xff);
        assert_eq!(controller.read_status(), 0x3d);
        assert_eq!(drain(&mut controller), [0xfa, 0xaa, 0]);
    }
}

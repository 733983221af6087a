//! An 8042 with nothing plugged in. It answers a driver's probing, and never interrupts.

/// Powered up and not locked.
const STATUS_IDLE: u8 = 0x1c;
const OUTPUT_FULL: u8 = 1 << 0;

const READ_MODE: u8 = 0x20;
const WRITE_MODE: u8 = 0x60;
const TEST_MOUSE_PORT: u8 = 0xa9;
const SELF_TEST: u8 = 0xaa;
const TEST_KEYBOARD_PORT: u8 = 0xab;
const PULSE_RESET: u8 = 0xfe;
const SELF_TEST_PASSED: u8 = 0x55;

#[derive(Default)]
pub(crate) struct KeyboardController {
    mode: u8,
    expects_mode: bool,
    output: Option<u8>,
}

impl KeyboardController {
    pub fn read_status(&self) -> u8 {
        STATUS_IDLE | if self.output.is_some() { OUTPUT_FULL } else { 0 }
    }

    pub fn read_data(&mut self) -> u8 {
        self.output.take().unwrap_or(0)
    }

    /// Returns whether the command resets the machine.
    pub fn write_command(&mut self, command: u8) -> bool {
        self.expects_mode = command == WRITE_MODE;
        match command {
            READ_MODE => self.output = Some(self.mode),
            SELF_TEST => self.output = Some(SELF_TEST_PASSED),
            TEST_MOUSE_PORT | TEST_KEYBOARD_PORT => self.output = Some(0),
            _ => {}
        }
        command == PULSE_RESET
    }

    pub fn write_data(&mut self, byte: u8) {
        if std::mem::take(&mut self.expects_mode) {
            self.mode = byte;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_output_only_when_asked() {
        let mut controller = KeyboardController::default();
        assert_eq!(controller.read_status(), 0x1c);
        controller.write_command(SELF_TEST);
        assert_eq!((controller.read_status(), controller.read_data()), (0x1d, 0x55));
        controller.write_command(WRITE_MODE);
        controller.write_data(0x47);
        assert_eq!(controller.read_status(), 0x1c);
        controller.write_command(READ_MODE);
        assert_eq!(controller.read_data(), 0x47);
    }
}

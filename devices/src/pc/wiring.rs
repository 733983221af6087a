//! The ports and IOAPIC pins of the legacy devices.

pub const KEYBOARD_PIN: u8 = 1;
pub const PIT_PIN: u8 = 2;
pub const COM1_PIN: u8 = 4;
pub const RTC_PIN: u8 = 8;
pub const SCI_PIN: u8 = 9;
pub const MOUSE_PIN: u8 = 12;

pub const PIT_BASE: u16 = 0x40;
pub const KEYBOARD_DATA_PORT: u16 = 0x60;
pub const PIT_GATE_PORT: u16 = 0x61;
pub const KEYBOARD_COMMAND_PORT: u16 = 0x64;
pub const RTC_INDEX_PORT: u16 = 0x70;
pub const RTC_DATA_PORT: u16 = 0x71;
pub const DEBUGCON_PORT: u16 = 0xe9;
pub const EXIT_PORT: u16 = 0xf4;
pub const ABSENT_SERIAL_BASES: [u16; 3] = [0x2f8, 0x3e8, 0x2e8];
pub const PCI_ADDRESS_PORT: u16 = 0xcf8;
pub const PCI_DATA_PORT: u16 = 0xcfc;
pub const RESET_PORT: u16 = 0xcf9;
/// The bit of [`RESET_PORT`] that resets.
pub const RESET_VALUE: u8 = 1 << 2;

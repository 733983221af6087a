//! Polled output on COM1. There is no lock, so lines from several CPUs can mix.

use core::fmt::{self, Write};

use crate::{Crd, port};

const DATA: u16 = 0x3f8;
const LINE_STATUS: u16 = DATA + 5;
const TRANSMITTER_READY: u8 = 0x20;

/// What a PD must hold to print.
pub const PORTS: Crd = Crd::ports(DATA, 3);

struct Console;

impl Write for Console {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for byte in text.bytes() {
            while port::read(LINE_STATUS) & TRANSMITTER_READY == 0 {}
            port::write(DATA, byte);
        }
        Ok(())
    }
}

#[doc(hidden)]
pub fn print(text: fmt::Arguments<'_>) {
    // The port cannot fail, and a failing `Display` has nowhere better to be reported.
    let _ = Console.write_fmt(text);
}

#[macro_export]
macro_rules! print {
    ($($format:tt)*) => { $crate::console::print(format_args!($($format)*)) };
}

#[macro_export]
macro_rules! println {
    () => { $crate::print!("\n") };
    ($($format:tt)*) => { $crate::print!("{}\n", format_args!($($format)*)) };
}

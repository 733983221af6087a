//! I/O ports. An access to a port that the PD does not hold raises #GP.

use core::arch::asm;

pub fn read(port: u16) -> u8 {
    let value;
    // SAFETY: Changes only `al`.
    unsafe { asm!("in al, dx", in("dx") port, out("al") value, options(nostack, preserves_flags)) };
    value
}

pub fn write(port: u16, value: u8) {
    // SAFETY: Changes no register.
    unsafe { asm!("out dx, al", in("dx") port, in("al") value, options(nostack, preserves_flags)) };
}

//! A real-time clock that shows the host's. The guest cannot set it, and it never interrupts.

use hedron_rt::port;

pub const INDEX: u16 = 0x70;
pub const DATA: u16 = 0x71;

pub struct Rtc {
    index: u8,
}

impl Rtc {
    pub const fn new() -> Self {
        Self { index: 0 }
    }

    /// The top bit would mask NMIs.
    pub fn select(&mut self, index: u8) {
        self.index = index & 0x7f;
    }

    pub fn read(&self) -> u8 {
        match self.index {
            // The date, the time, and the status registers A, B and D.
            0..=0xb | 0xd => {
                port::write(INDEX, self.index);
                port::read(DATA)
            }
            _ => 0,
        }
    }
}

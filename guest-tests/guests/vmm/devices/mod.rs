//! The devices of the guest's PC, and their ports. All times are values of the TSC.

mod pic;
mod pit;
mod rtc;
mod uart;

use core::arch::x86_64::_rdtsc;

use hedron_rt::Crd;
use pic::Pic;
use pit::Pit;
use rtc::Rtc;
use uart::Uart;

/// What the devices need of the host, beside COM1.
pub const HOST_PORTS: Crd = Crd::ports(rtc::INDEX, 1);

const TIMER_IRQ: u8 = 0;
const COM1_IRQ: u8 = 4;

/// Of the keyboard controller there is only the reset line, and a status that lets a guest use it.
const KEYBOARD_COMMAND: u16 = 0x64;
const KEYBOARD_IS_BUSY: u8 = 2;
const RESET: u8 = 0xfe;

pub fn now() -> u64 {
    // SAFETY: It only reads the counter.
    unsafe { _rdtsc() }
}

pub struct Devices {
    pub pic: Pic,
    /// No device is wired to it.
    secondary_pic: Pic,
    pit: Pit,
    rtc: Rtc,
    uart: Uart,
}

impl Devices {
    pub const fn new() -> Self {
        let (pic, secondary_pic) = (Pic::new(0x08), Pic::new(0x70));
        Self { pic, secondary_pic, pit: Pit::new(), rtc: Rtc::new(), uart: Uart::new() }
    }

    pub fn read(&mut self, port: u16) -> u8 {
        match port {
            0x20 | 0x21 => self.pic.read(port & 1),
            0xa0 | 0xa1 => self.secondary_pic.read(port & 1),
            0x40..=0x42 => self.pit.read_counter(usize::from(port & 3), now()),
            0x61 => self.pit.read_port_b(now()),
            KEYBOARD_COMMAND => !KEYBOARD_IS_BUSY,
            rtc::DATA => self.rtc.read(),
            uart::FIRST..=uart::LAST => self.uart.read(port),
            _ => 0xff,
        }
    }

    pub fn write(&mut self, port: u16, value: u8) {
        match port {
            0x20 | 0x21 => self.pic.write(port & 1, value),
            0xa0 | 0xa1 => self.secondary_pic.write(port & 1, value),
            0x40..=0x42 => self.pit.write_counter(usize::from(port & 3), value, now()),
            0x43 => self.pit.write_control(value, now()),
            0x61 => self.pit.write_port_b(value),
            KEYBOARD_COMMAND if value == RESET => hedron_rt::exit(0),
            rtc::INDEX => self.rtc.select(value),
            uart::FIRST..=uart::LAST => self.uart.write(port, value),
            _ => {}
        }
    }

    /// Raises the interrupts that are due.
    pub fn advance(&mut self) {
        let now = now();
        if self.pit.take_interrupt(now) {
            self.pic.raise(TIMER_IRQ);
        }
        if self.uart.take_interrupt(now) {
            self.pic.raise(COM1_IRQ);
        }
    }

    /// When [`advance`](Self::advance) may next raise an interrupt that is not masked.
    pub fn next_deadline(&self) -> Option<u64> {
        let deadlines = [(TIMER_IRQ, self.pit.deadline()), (COM1_IRQ, self.uart.deadline())];
        let unmasked = deadlines.into_iter().filter(|(irq, _)| !self.pic.is_masked(*irq));
        unmasked.filter_map(|(_, deadline)| deadline).min()
    }
}

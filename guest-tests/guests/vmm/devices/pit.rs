//! An 8254 timer. Counter 0 interrupts, and port 0x61 shows the output of counter 2. It has no
//! gates, BCD or read-back command, and mode 3 counts like mode 2.

use hedron_rt::hip;

const HERTZ: u128 = 1_193_182;

fn tsc_hertz() -> u128 {
    u128::from(hip().tsc_khz) * 1000
}

/// Which bytes of a count go through the port.
#[derive(Clone, Copy)]
enum Access {
    Low,
    High,
    LowThenHigh,
}

#[derive(Clone, Copy)]
struct Counter {
    access: Access,
    is_periodic: bool,
    /// From 1 to 65536.
    initial: u64,
    /// None until the count is written.
    started: Option<u64>,
    latched: Option<u16>,
    written_low: Option<u8>,
    has_read_low: bool,
}

impl Counter {
    const STOPPED: Self = Self {
        access: Access::LowThenHigh,
        is_periodic: false,
        initial: 0x1_0000,
        started: None,
        latched: None,
        written_low: None,
        has_read_low: false,
    };

    /// In the timer's own ticks.
    fn elapsed(&self, now: u64) -> u64 {
        let tsc_ticks = self.started.map_or(0, |started| now.saturating_sub(started));
        (u128::from(tsc_ticks) * HERTZ / tsc_hertz()) as u64
    }

    fn count(&self, now: u64) -> u16 {
        let elapsed = self.elapsed(now);
        self.initial.wrapping_sub(if self.is_periodic { elapsed % self.initial } else { elapsed })
            as u16
    }

    /// When the count next runs out. Periods that have passed unseen are lost.
    fn next_expiry(&self, now: u64) -> Option<u64> {
        let periods = self.elapsed(now) / self.initial + 1;
        let tsc_ticks = (u128::from(periods * self.initial) * tsc_hertz()).div_ceil(HERTZ);
        (self.is_periodic || periods == 1).then_some(self.started? + tsc_ticks as u64)
    }
}

pub struct Pit {
    counters: [Counter; 3],
    deadline: Option<u64>,
    port_b: u8,
}

impl Pit {
    pub const fn new() -> Self {
        Self { counters: [Counter::STOPPED; 3], deadline: None, port_b: 0 }
    }

    pub fn write_control(&mut self, value: u8, now: u64) {
        let index = usize::from(value >> 6);
        let Some(counter) = self.counters.get_mut(index) else { return };
        let access = match value >> 4 & 3 {
            0 => {
                counter.latched = counter.latched.or(Some(counter.count(now)));
                return;
            }
            1 => Access::Low,
            2 => Access::High,
            _ => Access::LowThenHigh,
        };
        let is_periodic = matches!(value >> 1 & 7, 2 | 3 | 6 | 7);
        *counter = Counter { access, is_periodic, ..Counter::STOPPED };
        if index == 0 {
            self.deadline = None;
        }
    }

    pub fn write_counter(&mut self, index: usize, value: u8, now: u64) {
        let counter = &mut self.counters[index];
        let bytes = match (counter.access, counter.written_low.take()) {
            (Access::Low, _) => [value, 0],
            (Access::High, _) => [0, value],
            (Access::LowThenHigh, Some(low)) => [low, value],
            (Access::LowThenHigh, None) => {
                counter.written_low = Some(value);
                return;
            }
        };
        counter.initial = if bytes == [0, 0] { 0x1_0000 } else { u16::from_le_bytes(bytes).into() };
        counter.started = Some(now);
        if index == 0 {
            self.deadline = counter.next_expiry(now);
        }
    }

    pub fn read_counter(&mut self, index: usize, now: u64) -> u8 {
        let counter = &mut self.counters[index];
        let [low, high] = counter.latched.unwrap_or_else(|| counter.count(now)).to_le_bytes();
        let (byte, is_last) = match counter.access {
            Access::Low => (low, true),
            Access::LowThenHigh if !counter.has_read_low => (low, false),
            Access::High | Access::LowThenHigh => (high, true),
        };
        counter.has_read_low = !is_last;
        counter.latched.take_if(|_| is_last);
        byte
    }

    pub fn write_port_b(&mut self, value: u8) {
        self.port_b = value & 0xf;
    }

    pub fn read_port_b(&mut self, now: u64) -> u8 {
        const REFRESH: u8 = 0x10;
        const OUTPUT_2: u8 = 0x20;
        let counter = &self.counters[2];
        self.port_b ^= REFRESH;
        self.port_b | if counter.elapsed(now) >= counter.initial { OUTPUT_2 } else { 0 }
    }

    pub fn deadline(&self) -> Option<u64> {
        self.deadline
    }

    /// Whether counter 0 has run out since the last call.
    pub fn take_interrupt(&mut self, now: u64) -> bool {
        let is_due = self.deadline.is_some_and(|deadline| deadline <= now);
        if is_due {
            self.deadline = self.counters[0].next_expiry(now);
        }
        is_due
    }
}

//! The 8254 interval timer, and port 0x61, which gates its channel 2. It counts in binary only.

use std::time::Duration;

use crate::frequency::Frequency;

const CLOCK: Frequency = Frequency(1_193_182);

const CONTROL: u8 = 3;
const READ_BACK: u8 = 3;
const READ_BACK_NO_COUNT: u8 = 1 << 5;
const READ_BACK_NO_STATUS: u8 = 1 << 4;

const ACCESS_LATCH: u8 = 0;
const ACCESS_LOW: u8 = 1;
const ACCESS_HIGH: u8 = 2;

const ONE_SHOT: u8 = 0;
const GATED_ONE_SHOT: u8 = 1;
const RATE: u8 = 2;
const SQUARE_WAVE: u8 = 3;
const GATED_STROBE: u8 = 5;

#[derive(Clone, Copy)]
struct Channel {
    /// The low six bits of the control word.
    control: u8,
    /// From 1 to 65536.
    count: u64,
    /// The tick at which counting began. None while the channel waits for a count or a trigger.
    start: Option<u64>,
    /// The tick at which the gate fell, while it is low.
    gate_fell: Option<u64>,
    written_low: Option<u8>,
    reads_high_next: bool,
    latched_count: Option<u16>,
    latched_status: Option<u8>,
}

impl Channel {
    fn mode(&self) -> u8 {
        match self.control >> 1 & 7 {
            alias @ 6.. => alias - 4,
            mode => mode,
        }
    }

    fn is_triggered_by_gate(&self) -> bool {
        matches!(self.mode(), GATED_ONE_SHOT | GATED_STROBE)
    }

    fn elapsed(&self, tick: u64) -> Option<u64> {
        let paused_at = self.gate_fell.filter(|_| !self.is_triggered_by_gate());
        Some(paused_at.unwrap_or(tick).saturating_sub(self.start?))
    }

    fn value(&self, tick: u64) -> u16 {
        let elapsed = self.elapsed(tick).unwrap_or(0);
        let counted = match self.mode() {
            RATE => elapsed % self.count,
            SQUARE_WAVE => elapsed % self.count * 2 % self.count,
            _ => elapsed,
        };
        self.count.wrapping_sub(counted) as u16
    }

    fn output(&self, tick: u64) -> bool {
        let Some(elapsed) = self.elapsed(tick) else { return self.mode() != ONE_SHOT };
        match self.mode() {
            ONE_SHOT | GATED_ONE_SHOT => elapsed >= self.count,
            RATE => elapsed % self.count != self.count - 1,
            SQUARE_WAVE => elapsed % self.count < self.count.div_ceil(2),
            _ => elapsed != self.count,
        }
    }

    /// The first tick after `tick` at which the output rises, given a high gate.
    fn next_rise(&self, tick: u64) -> Option<u64> {
        let elapsed = self.elapsed(tick)?;
        let rise = match self.mode() {
            ONE_SHOT | GATED_ONE_SHOT => self.count,
            RATE | SQUARE_WAVE => (elapsed / self.count + 1) * self.count,
            _ => self.count + 1,
        };
        (rise > elapsed).then_some(self.start? + rise)
    }

    fn set_gate(&mut self, high: bool, tick: u64) {
        if !high {
            self.gate_fell.get_or_insert(tick);
            return;
        }
        let elapsed = self.elapsed(tick);
        if self.gate_fell.take().is_some() {
            self.start = match self.mode() {
                GATED_ONE_SHOT | GATED_STROBE => Some(tick),
                RATE | SQUARE_WAVE => elapsed.map(|_| tick),
                _ => elapsed.map(|elapsed| tick - elapsed),
            };
        }
    }

    fn latch_count(&mut self, tick: u64) {
        self.latched_count = self.latched_count.or(Some(self.value(tick)));
    }

    fn latch_status(&mut self, tick: u64) {
        let flags = u8::from(self.output(tick)) << 7 | u8::from(self.start.is_none()) << 6;
        self.latched_status.get_or_insert(flags | self.control);
    }

    fn read(&mut self, tick: u64) -> u8 {
        if let Some(status) = self.latched_status.take() {
            return status;
        }
        let [low, high] = self.latched_count.unwrap_or(self.value(tick)).to_le_bytes();
        let byte = match self.control >> 4 {
            ACCESS_LOW => low,
            ACCESS_HIGH => high,
            _ => {
                self.reads_high_next ^= true;
                if self.reads_high_next { low } else { high }
            }
        };
        self.latched_count.take_if(|_| !self.reads_high_next);
        byte
    }

    fn write(&mut self, byte: u8, tick: u64) {
        let count = match (self.control >> 4, self.written_low.take()) {
            (ACCESS_LOW, _) => [byte, 0],
            (ACCESS_HIGH, _) => [0, byte],
            (_, Some(low)) => [low, byte],
            (_, None) => {
                self.written_low = Some(byte);
                return;
            }
        };
        self.count = u64::from(u16::from_le_bytes(count).wrapping_sub(1)) + 1;
        self.start = (!self.is_triggered_by_gate()).then_some(tick);
    }
}

/// Accesses take place at the time of the last [`Pit::advance`].
#[derive(Clone)]
pub(crate) struct Pit {
    channels: [Channel; 3],
    tick: u64,
    speaker_on: bool,
    refresh: bool,
}

impl Pit {
    /// As firmware leaves it: channel 0 ticks at 18.2 Hz.
    pub fn new() -> Self {
        let channel = Channel {
            control: 0x30 | RATE << 1,
            count: 1 << 16,
            start: Some(0),
            gate_fell: None,
            written_low: None,
            reads_high_next: false,
            latched_count: None,
            latched_status: None,
        };
        let channels = [channel, channel, Channel { gate_fell: Some(0), ..channel }];
        Self { channels, tick: 0, speaker_on: false, refresh: false }
    }

    /// Returns whether the interrupt line has risen since the last call.
    pub fn advance(&mut self, now: Duration) -> bool {
        let rise = self.channels[0].next_rise(self.tick);
        self.tick = CLOCK.ticks(now);
        rise.is_some_and(|rise| rise <= self.tick)
    }

    pub fn line(&self) -> bool {
        self.channels[0].output(self.tick)
    }

    pub fn next_rise(&self) -> Option<Duration> {
        self.channels[0].next_rise(self.tick).map(|tick| CLOCK.time(tick))
    }

    /// `register` is below 4.
    pub fn read(&mut self, register: u8) -> u8 {
        self.channels.get_mut(usize::from(register)).map_or(0, |channel| channel.read(self.tick))
    }

    pub fn write(&mut self, register: u8, value: u8) {
        match (register, value >> 6) {
            (CONTROL, READ_BACK) => self.read_back(value),
            (CONTROL, channel) if value >> 4 & 3 == ACCESS_LATCH => {
                self.channels[usize::from(channel)].latch_count(self.tick);
            }
            (CONTROL, channel) => {
                let channel = &mut self.channels[usize::from(channel)];
                *channel = Channel {
                    control: value & 0x3f,
                    start: None,
                    written_low: None,
                    reads_high_next: false,
                    latched_count: None,
                    ..*channel
                };
            }
            (channel, _) => self.channels[usize::from(channel)].write(value, self.tick),
        }
    }

    pub fn read_gate_port(&mut self) -> u8 {
        // Delay loops wait for this bit to change.
        self.refresh ^= true;
        let channel = &self.channels[2];
        u8::from(channel.gate_fell.is_none())
            | u8::from(self.speaker_on) << 1
            | u8::from(self.refresh) << 4
            | u8::from(channel.output(self.tick)) << 5
    }

    pub fn write_gate_port(&mut self, value: u8) {
        self.channels[2].set_gate(value & 1 != 0, self.tick);
        self.speaker_on = value & 2 != 0;
    }

    fn read_back(&mut self, command: u8) {
        let chosen = self.channels.iter_mut().zip(1..).filter(|(_, bit)| command >> bit & 1 != 0);
        for (channel, _) in chosen {
            if command & READ_BACK_NO_COUNT == 0 {
                channel.latch_count(self.tick);
            }
            if command & READ_BACK_NO_STATUS == 0 {
                channel.latch_status(self.tick);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn programmed(channel: u8, mode: u8, count: u16) -> Pit {
        let mut pit = Pit::new();
        pit.write(CONTROL, channel << 6 | 0x30 | mode << 1);
        count.to_le_bytes().into_iter().for_each(|byte| pit.write(channel, byte));
        pit
    }

    #[test]
    fn a_one_shot_rises_once() {
        let mut pit = programmed(0, ONE_SHOT, 1193);
        assert_eq!(pit.next_rise(), Some(CLOCK.time(1193)));
        assert!(!pit.advance(CLOCK.time(1192)) && !pit.line());
        assert!(pit.advance(CLOCK.time(1193)) && pit.line());
        assert_eq!(pit.next_rise(), None);
    }

    #[test]
    fn missed_periods_are_one_edge_and_keep_the_phase() {
        let mut pit = programmed(0, RATE, 100);
        assert!(pit.advance(CLOCK.time(1050)));
        assert_eq!(pit.next_rise(), Some(CLOCK.time(1100)));
    }

    #[test]
    fn read_back_gives_the_status_and_then_the_latched_count() {
        let mut pit = programmed(0, RATE, 0x1234);
        pit.advance(CLOCK.time(4));
        pit.write(CONTROL, 0xc2);
        pit.advance(CLOCK.time(0x104));
        assert_eq!([(); 5].map(|()| pit.read(0)), [0xb4, 0x30, 0x12, 0x30, 0x11]);
    }

    #[test]
    fn channel_2_counts_only_while_its_gate_is_high() {
        let mut pit = programmed(2, ONE_SHOT, 100);
        pit.advance(CLOCK.time(1000));
        pit.write_gate_port(1);
        pit.advance(CLOCK.time(1099));
        assert_eq!(pit.read_gate_port() & 0x21, 0x01);
        pit.advance(CLOCK.time(1100));
        assert_eq!(pit.read_gate_port() & 0x21, 0x21);
    }
}

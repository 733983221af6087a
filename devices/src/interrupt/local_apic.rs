//! A CPU's local APIC, for fixed interrupts and its timer. Its owner carries out interrupt commands.

use std::time::Duration;

use crate::frequency::Frequency;

const ID: u8 = 0x02;
const VERSION: u8 = 0x03;
const TASK_PRIORITY: u8 = 0x08;
const PROCESSOR_PRIORITY: u8 = 0x0a;
const END_OF_INTERRUPT: u8 = 0x0b;
const LOGICAL_ID: u8 = 0x0d;
const DESTINATION_FORMAT: u8 = 0x0e;
const SPURIOUS: u8 = 0x0f;
const IN_SERVICE: u8 = 0x10;
const REQUESTED: u8 = 0x20;
const COMMAND: u8 = 0x30;
const COMMAND_HIGH: u8 = 0x31;
const LVT_TIMER: u8 = 0x32;
const LVT_ERROR: u8 = 0x37;
const INITIAL_COUNT: u8 = 0x38;
const CURRENT_COUNT: u8 = 0x39;
const DIVIDER: u8 = 0x3e;

const ENABLED: u32 = 1 << 8;
const DELIVERY_PENDING: u32 = 1 << 12;
const MASKED: u32 = 1 << 16;
const PERIODIC: u32 = 1 << 17;
const TSC_DEADLINE: u32 = 1 << 18;
/// Keeps a periodic timer from leaving its CPU no time to run.
const SHORTEST_PERIOD: Duration = Duration::from_micros(100);

#[derive(Clone, Copy, Default)]
struct Vectors([u32; 8]);

impl Vectors {
    fn set(&mut self, vector: u8, on: bool) {
        let (word, bit) = (&mut self.0[usize::from(vector / 32)], 1 << (vector % 32));
        *word = if on { *word | bit } else { *word & !bit };
    }

    fn highest(&self) -> Option<u8> {
        let word = self.0.iter().rposition(|word| *word != 0)?;
        Some(word as u8 * 32 + self.0[word].ilog2() as u8)
    }
}

/// A register is named by its offset in the xAPIC page, divided by 16. `now` is the time since boot.
pub struct LocalApic {
    registers: [u32; 64],
    requested: Vectors,
    in_service: Vectors,
    clock: Frequency,
    expiry: Option<Duration>,
    tsc_deadline: u64,
}

impl LocalApic {
    /// As Linux leaves it: the timer divides by 16, and the logical id is the CPU's bit.
    pub fn new(id: u8, timer_khz: u32) -> Self {
        let mut registers = [0; 64];
        registers[usize::from(ID)] = u32::from(id) << 24;
        registers[usize::from(VERSION)] = 0x5_0014;
        registers[usize::from(LOGICAL_ID)] = 1u32.unbounded_shl(24 + u32::from(id));
        registers[usize::from(DESTINATION_FORMAT)] = u32::MAX;
        registers[usize::from(DIVIDER)] = 3;
        let clock = Frequency(u64::from(timer_khz.max(1)) * 1000);
        let (requested, in_service) = Default::default();
        let mut apic =
            Self { registers, requested, in_service, clock, expiry: None, tsc_deadline: 0 };
        apic.silence();
        apic
    }

    /// Disables it and drops all that is pending. The LVT's vectors and the divider stay.
    pub fn silence(&mut self) {
        (self.requested, self.in_service, self.expiry, self.tsc_deadline) = Default::default();
        self.write(TASK_PRIORITY, 0, Duration::ZERO);
        self.write(SPURIOUS, 0xff, Duration::ZERO);
    }

    pub fn read(&mut self, register: u8, now: Duration) -> u32 {
        self.advance(now);
        match register {
            PROCESSOR_PRIORITY => self.priority().into(),
            IN_SERVICE..0x18 => self.in_service.0[usize::from(register - IN_SERVICE)],
            REQUESTED..0x28 => self.requested.0[usize::from(register - REQUESTED)],
            CURRENT_COUNT if !self.is_in_deadline_mode() => {
                let left = self.expiry.unwrap_or(now).saturating_sub(now);
                (self.clock.ticks(left) / self.divisor()).min(self.get(INITIAL_COUNT).into()) as u32
            }
            _ => self.get(register),
        }
    }

    /// Returns the vector whose service the write has ended.
    pub fn write(&mut self, register: u8, mut value: u32, now: Duration) -> Option<u8> {
        self.advance(now);
        match register {
            END_OF_INTERRUPT => {
                return self
                    .in_service
                    .highest()
                    .inspect(|&ended| self.in_service.set(ended, false));
            }
            TASK_PRIORITY => value &= 0xff,
            SPURIOUS if value & ENABLED == 0 => {
                let entries = &mut self.registers[LVT_TIMER.into()..=LVT_ERROR.into()];
                entries.iter_mut().for_each(|entry| *entry |= MASKED);
            }
            LVT_TIMER..=LVT_ERROR => {
                if register == LVT_TIMER && (value ^ self.get(LVT_TIMER)) & TSC_DEADLINE != 0 {
                    (self.expiry, self.tsc_deadline) = (None, 0);
                }
                value = value & !DELIVERY_PENDING | if self.is_enabled() { 0 } else { MASKED };
            }
            INITIAL_COUNT if !self.is_in_deadline_mode() => {
                self.expiry = (value != 0).then(|| now + self.time(value));
            }
            COMMAND => value &= !DELIVERY_PENDING,
            SPURIOUS | LOGICAL_ID | DESTINATION_FORMAT | COMMAND_HIGH | DIVIDER => {}
            _ => return None,
        }
        self.registers[usize::from(register)] = value;
        None
    }

    /// Only then does a write of the TSC deadline have any effect.
    pub fn is_in_deadline_mode(&self) -> bool {
        self.get(LVT_TIMER) & TSC_DEADLINE != 0
    }

    pub fn tsc_deadline(&mut self, now: Duration) -> u64 {
        self.advance(now);
        self.tsc_deadline
    }

    /// `time` is when the TSC reaches `value`.
    pub fn set_tsc_deadline(&mut self, value: u64, time: Duration) {
        if self.is_in_deadline_mode() {
            (self.tsc_deadline, self.expiry) = (value, (value != 0).then_some(time));
        }
    }

    /// What CR8 shows.
    pub fn task_priority_class(&self) -> u8 {
        self.get(TASK_PRIORITY) as u8 >> 4
    }

    pub fn set_task_priority_class(&mut self, class: u8) {
        self.registers[usize::from(TASK_PRIORITY)] = u32::from(class & 15) << 4;
    }

    /// A disabled APIC takes none, and vectors below 16 are illegal.
    pub fn raise(&mut self, vector: u8) {
        if self.is_enabled() && vector >= 16 {
            self.requested.set(vector, true);
        }
    }

    /// The interrupt that the CPU would take.
    pub fn pending(&self) -> Option<u8> {
        self.requested.highest().filter(|vector| vector >> 4 > self.priority() >> 4)
    }

    /// The CPU takes the [pending](Self::pending) interrupt.
    pub fn acknowledge(&mut self) -> Option<u8> {
        let vector = self.pending()?;
        self.requested.set(vector, false);
        self.in_service.set(vector, true);
        Some(vector)
    }

    /// When [`Self::advance`] will make an interrupt pending.
    pub fn next_deadline(&self) -> Option<Duration> {
        let entry = self.get(LVT_TIMER);
        let is_heard = entry & MASKED == 0 && entry as u8 >> 4 > self.priority() >> 4;
        self.expiry.filter(|_| is_heard)
    }

    pub fn advance(&mut self, now: Duration) {
        let Some(expiry) = self.expiry.take_if(|expiry| *expiry <= now) else { return };
        let entry = self.get(LVT_TIMER);
        self.tsc_deadline = 0;
        if entry & (PERIODIC | TSC_DEADLINE) == PERIODIC {
            let period = self.time(self.get(INITIAL_COUNT)).max(SHORTEST_PERIOD);
            let late = (now - expiry).as_nanos() % period.as_nanos();
            self.expiry = Some(now + period - Duration::from_nanos(late as u64));
        }
        if entry & MASKED == 0 {
            self.raise(entry as u8);
        }
    }

    fn get(&self, register: u8) -> u32 {
        self.registers.get(usize::from(register)).copied().unwrap_or(0)
    }

    fn is_enabled(&self) -> bool {
        self.get(SPURIOUS) & ENABLED != 0
    }

    fn priority(&self) -> u8 {
        (self.get(TASK_PRIORITY) as u8).max(self.in_service.highest().unwrap_or(0) & 0xf0)
    }

    fn divisor(&self) -> u64 {
        let code = self.get(DIVIDER);
        1 << (((code & 3 | code >> 1 & 4) + 1) % 8)
    }

    fn time(&self, count: u32) -> Duration {
        self.clock.time(u64::from(count) * self.divisor())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ZERO: Duration = Duration::ZERO;

    fn enabled() -> LocalApic {
        let mut apic = LocalApic::new(3, 16_000);
        apic.write(SPURIOUS, 0x1ff, ZERO);
        apic
    }

    #[test]
    fn an_interrupt_waits_for_those_of_its_class_and_above() {
        let mut apic = enabled();
        [0x31, 0x35, 0x21].into_iter().for_each(|vector| apic.raise(vector));
        assert_eq!((apic.acknowledge(), apic.pending()), (Some(0x35), None));
        apic.raise(0x40);
        assert_eq!(apic.acknowledge(), Some(0x40));
        assert_eq!(
            [(); 3].map(|()| apic.write(END_OF_INTERRUPT, 0, ZERO)),
            [Some(0x40), Some(0x35), None]
        );
        apic.set_task_priority_class(3);
        assert_eq!(apic.pending(), None);
        apic.set_task_priority_class(2);
        assert_eq!(apic.pending(), Some(0x31));
    }

    #[test]
    fn the_timer_divides_by_16_at_first_and_keeps_its_phase() {
        let (mut apic, ms) = (enabled(), Duration::from_millis);
        apic.write(LVT_TIMER, PERIODIC | 0x20, ZERO);
        apic.write(INITIAL_COUNT, 10_000, ZERO);
        assert_eq!((apic.read(CURRENT_COUNT, ms(4)), apic.pending()), (6000, None));
        apic.advance(ms(35));
        assert_eq!((apic.pending(), apic.next_deadline()), (Some(0x20), Some(ms(40))));
    }

    #[test]
    fn a_tsc_deadline_needs_its_mode_and_clears_itself() {
        let (mut apic, time) = (enabled(), Duration::from_secs(1));
        apic.set_tsc_deadline(99, time);
        assert_eq!(apic.tsc_deadline(ZERO), 0);
        apic.write(LVT_TIMER, TSC_DEADLINE | 0x20, ZERO);
        apic.set_tsc_deadline(99, time);
        assert_eq!((apic.tsc_deadline(ZERO), apic.tsc_deadline(time)), (99, 0));
        assert_eq!(apic.pending(), Some(0x20));
    }

    #[test]
    fn a_silenced_apic_keeps_its_vectors_and_takes_nothing() {
        let mut apic = enabled();
        apic.write(LVT_TIMER, 0x20, ZERO);
        apic.raise(0x30);
        apic.silence();
        apic.raise(0x31);
        assert_eq!((apic.read(LVT_TIMER, ZERO), apic.pending()), (MASKED | 0x20, None));
    }
}

//! In a deterministic run, which CPU has the clock, and for how long.

use hedrun_x86::InstructionClock;

/// In ticks. A lone CPU has turns too: input comes in between them.
const TURN: u64 = 10_000;
const LONE_TURN: u64 = 200_000;
/// With a seed, a turn is up to two to one of these powers long.
const CHAOS_ORDERS: u64 = 15;
const AWAKE: u64 = 0;

/// What hedrun's side of a hypercall, an exception or an exit takes.
pub const KERNEL_ENTRY_TICKS: u64 = 200;

/// Its choices depend on the time and on who is awake, and not on how often it is asked.
#[derive(Clone)]
pub struct Turns {
    pub clock: &'static InstructionClock,
    seed: Option<u64>,
    /// By CPU. `u64::MAX` waits for [`Self::wake`].
    wakes_at: Vec<u64>,
    pub current: usize,
    /// Of the current turn.
    pub end: u64,
}

impl Turns {
    pub fn new(clock: &'static InstructionClock, cpus: usize, seed: Option<u64>) -> Self {
        let mut turns = Self { clock, seed, wakes_at: vec![AWAKE; cpus], current: 0, end: 0 };
        turns.begin(0);
        turns
    }

    pub fn wake(&mut self, cpu: usize) {
        self.wakes_at[cpu] = AWAKE;
    }

    /// Ends its turn.
    pub fn sleep(&mut self, until: Option<u64>) {
        (self.wakes_at[self.current], self.end) = (until.unwrap_or(u64::MAX), 0);
    }

    pub fn is_over(&self) -> bool {
        self.clock.now() >= self.end
    }

    /// Begins the next turn if it is due. None while all CPUs sleep.
    pub fn next(&mut self) -> Option<usize> {
        if self.is_over() {
            let count = self.wakes_at.len();
            let mut awake = (1..=count)
                .map(|distance| (self.current + distance) % count)
                .filter(|cpu| self.wakes_at[*cpu] <= self.clock.now());
            let chosen = match self.seed {
                Some(_) => awake.max_by_key(|cpu| self.random(*cpu as u64)),
                None => awake.next(),
            };
            self.begin(chosen?);
        }
        Some(self.current)
    }

    fn begin(&mut self, cpu: usize) {
        let length = match self.random(u64::MAX) {
            Some(number) => 1 + (number >> 32) % (1 << (number % CHAOS_ORDERS)),
            None if self.wakes_at.len() == 1 => LONE_TURN,
            None => TURN,
        };
        (self.current, self.end, self.wakes_at[cpu]) =
            (cpu, self.clock.now().saturating_add(length), AWAKE);
    }

    /// None without a seed.
    pub fn random(&self, purpose: u64) -> Option<u64> {
        Some(self.clock.random(self.seed?.rotate_left(16) ^ purpose))
    }

    /// The next moment at which a CPU or a device has something to do.
    pub fn next_event(&self, device_deadline: Option<u64>) -> Option<u64> {
        // Later times would leave the clock no room, and are more than a century away.
        let times = self.wakes_at.iter().copied().chain(device_deadline);
        times.min().filter(|tick| *tick < 1 << 62).map(|tick| tick.max(self.clock.now() + 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpus_take_turns_and_sleepers_are_passed_over() {
        let clock = Box::leak(Box::new(InstructionClock::starting_at(1)));
        let mut turns = Turns::new(clock, 3, None);
        assert_eq!([turns.next(), turns.next()], [Some(0); 2]);
        clock.advance(TURN);
        assert_eq!(turns.next(), Some(1));
        turns.sleep(Some(5 * TURN));
        for cpu in [2, 0] {
            assert_eq!(turns.next(), Some(cpu));
            turns.sleep(None);
        }
        assert_eq!((turns.next(), turns.next_event(None)), (None, Some(5 * TURN)));
        turns.wake(2);
        assert_eq!(turns.next(), Some(2));
    }
}

//! Which of KVM and the software CPU runs a thread next.
//!
//! KVM is fast while a thread computes, and slow at each exit. So all is measured in exits. A stretch,
//! from one hypercall, fault or device access to the next, is long if it takes two exits' time in
//! software. Whatever the software CPU's own speed, the wrong choice for a stretch near that length
//! costs at most half as much again as the right one.

use std::time::Duration;

use hypercall_engine::hedron::EcId;
use rustc_hash::FxHashMap;

use crate::tsc::Tsc;

const LONG_STRETCH: u64 = 2;
/// One long stretch may be the host's doing, or a first translation.
const LONG_STRETCHES_BEFORE_KVM: u8 = 3;
/// On KVM a thread earns the time that it runs, and pays this much for each stretch. In debt, it leaves.
const PRICE_OF_STRETCH: i64 = 3;
const FIRST_CREDIT: i64 = 8;
const MOST_CREDIT: i64 = 64;

/// Until an exit has been timed.
const ASSUMED_EXIT: Duration = Duration::from_micros(20);
/// A VM takes about this long to make, so a CPU first spends as much in long stretches.
const COMPUTING_BEFORE_VM: Duration = Duration::from_millis(5);
const MOST_THREADS: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Placement {
    Soft,
    Kvm,
    /// By what each thread does.
    Adaptive,
    /// For tests: wherever this seed says, and only for a moment.
    Random(u64),
}

/// Times are in TSC ticks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    /// Until one stretch has taken `patience`, which is looked at after each `batch` of instructions.
    Soft { patience: Option<u64>, batch: Option<u32> },
    /// Until it has used up its credit, or for at most `longest`.
    Kvm { credit: Option<Credit>, longest: Option<u64> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Credit {
    ticks: i64,
    price: i64,
}

impl Credit {
    /// What is left after a run with so many stretches.
    fn after(self, ticks: u64, stretches: u64) -> i64 {
        self.ticks + ticks as i64 - stretches as i64 * self.price
    }

    pub fn is_used_up(self, ticks: u64, stretches: u64) -> bool {
        self.after(ticks, stretches) < 0
    }
}

#[derive(Clone, Copy)]
enum Habit {
    /// `goes_on` if the last was cut short, so that the next run is its rest.
    LongStretches {
        count: u8,
        goes_on: bool,
    },
    OnKvm {
        credit: i64,
    },
}

/// One CPU's choices.
pub struct Chooser {
    placement: Placement,
    /// What an exit costs, once it has been timed.
    exit: Option<u64>,
    clock: Tsc,
    assumed_exit: u64,
    /// In long stretches on the software CPU.
    computed: u64,
    /// A thread that is missing has had a short stretch last.
    habits: FxHashMap<EcId, Habit>,
    random: fastrand::Rng,
}

impl Chooser {
    pub const SOFT: Choice = Choice::Soft { patience: None, batch: None };

    pub fn new(placement: Placement, clock: Tsc) -> Self {
        let seed = if let Placement::Random(seed) = placement { seed } else { 0 };
        Self {
            placement,
            exit: None,
            clock,
            assumed_exit: clock.ticks(ASSUMED_EXIT),
            computed: 0,
            habits: FxHashMap::default(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    fn exit(&self) -> u64 {
        self.exit.unwrap_or(self.assumed_exit)
    }

    pub fn wants_exit_timed(&self) -> bool {
        self.placement == Placement::Adaptive && self.exit.is_none()
    }

    pub fn set_exit_time(&mut self, ticks: Option<u64>) {
        self.exit = ticks;
    }

    /// For good, because KVM has failed.
    pub fn give_up_kvm(&mut self) {
        self.placement = Placement::Soft;
    }

    #[inline]
    pub fn choose(&mut self, ec: EcId) -> Choice {
        match self.placement {
            Placement::Soft => Self::SOFT,
            Placement::Kvm => Choice::Kvm { credit: None, longest: None },
            Placement::Adaptive => match self.habits.get(&ec) {
                Some(&Habit::OnKvm { credit }) => {
                    Choice::Kvm { credit: Some(self.credit(credit)), longest: None }
                }
                _ => Choice::Soft { patience: Some(LONG_STRETCH * self.exit()), batch: None },
            },
            Placement::Random(_) if self.random.bool() => {
                Choice::Soft { patience: Some(0), batch: Some(self.random.u32(1..1000)) }
            }
            Placement::Random(_) => {
                Choice::Kvm { credit: None, longest: Some(self.random.u64(..100 * self.exit())) }
            }
        }
    }

    fn credit(&self, ticks: i64) -> Credit {
        Credit { ticks, price: PRICE_OF_STRETCH * self.exit() as i64 }
    }

    /// `ticks` is the length of the last stretch, and `has_ended` whether the thread ended that itself.
    #[inline]
    pub fn ran_in_software(&mut self, ec: EcId, ticks: u64, has_ended: bool) {
        if ticks < LONG_STRETCH * self.exit() {
            if has_ended && !self.habits.is_empty() {
                match self.habits.get_mut(&ec) {
                    Some(Habit::LongStretches { goes_on: goes_on @ true, .. }) => *goes_on = false,
                    _ => _ = self.habits.remove(&ec),
                }
            }
            return;
        }
        self.computed += ticks;
        let count = match self.habits.get(&ec) {
            Some(Habit::LongStretches { count, .. }) => count.saturating_add(1),
            _ => 1,
        };
        let is_worth_it = count >= LONG_STRETCHES_BEFORE_KVM
            && self.clock.duration(self.computed) >= COMPUTING_BEFORE_VM;
        let on_kvm = Habit::OnKvm { credit: FIRST_CREDIT * self.exit() as i64 };
        // Freed threads are not told of.
        if self.habits.len() == MOST_THREADS {
            self.habits.clear();
        }
        let not_yet = Habit::LongStretches { count, goes_on: !has_ended };
        self.habits.insert(ec, if is_worth_it { on_kvm } else { not_yet });
    }

    pub fn ran_on_kvm(&mut self, ec: EcId, ticks: u64, stretches: u64) {
        let Some(&Habit::OnKvm { credit }) = self.habits.get(&ec) else { return };
        match self.credit(credit).after(ticks, stretches).min(MOST_CREDIT * self.exit() as i64) {
            ..0 => self.leave_kvm(ec),
            credit => _ = self.habits.insert(ec, Habit::OnKvm { credit }),
        }
    }

    pub fn leave_kvm(&mut self, ec: EcId) {
        self.habits.remove(&ec);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EC: EcId = EcId::ROOT;
    /// A tick is a nanosecond.
    const CLOCK: Tsc = Tsc { khz: 1_000_000, boot: 0, counted: None };

    /// The time that a model of a thread takes for each stretch of `work`, once it has settled. The
    /// software CPU is `slowdown` times slower, and a move costs two exits.
    fn time_per_stretch(chooser: &mut Chooser, work: u64, slowdown: u64) -> u64 {
        let (exit, mut was_on_kvm) = (chooser.exit(), false);
        let stretch = |_| {
            let (mut left, mut time) = (work, 0);
            while left > 0 {
                let choice = chooser.choose(EC);
                let is_on_kvm = matches!(choice, Choice::Kvm { .. });
                time += if std::mem::replace(&mut was_on_kvm, is_on_kvm) == is_on_kvm {
                    0
                } else {
                    exit
                };
                if let Choice::Soft { patience: Some(patience), .. } = choice {
                    let done = left.min(patience.div_ceil(slowdown));
                    (left, time) = (left - done, time + done * slowdown);
                    chooser.ran_in_software(EC, done * slowdown, left == 0);
                } else {
                    chooser.ran_on_kvm(EC, left + exit, 1);
                    (left, time) = (0, time + left + exit);
                }
            }
            time
        };
        (0..4000).map(stretch).skip(3000).sum::<u64>() / 1000
    }

    #[test]
    fn no_length_of_work_is_placed_much_worse_than_it_could_be() {
        for (exit, slowdown) in
            [2000, 50_000].into_iter().flat_map(|exit| [1, 2, 3, 4].map(|it| (exit, it)))
        {
            for work in (0..75).map(|step| (10.0 * 1.2_f64.powi(step)) as u64) {
                let mut chooser = Chooser::new(Placement::Adaptive, CLOCK);
                chooser.set_exit_time(Some(exit));
                let (time, best) = (
                    time_per_stretch(&mut chooser, work, slowdown),
                    (work * slowdown).min(work + exit),
                );
                assert!(
                    2 * time <= 3 * best,
                    "{work} with exits of {exit}, {slowdown} times slower: {time}"
                );
            }
        }
    }

    #[test]
    fn a_thread_comes_back_when_it_stops_computing() {
        let mut chooser = Chooser::new(Placement::Adaptive, CLOCK);
        time_per_stretch(&mut chooser, 1_000_000, 2);
        assert!(matches!(chooser.choose(EC), Choice::Kvm { .. }));
        assert_eq!(time_per_stretch(&mut chooser, 100, 2), 200);
    }

    #[test]
    fn a_short_computation_makes_no_vm() {
        let mut chooser = Chooser::new(Placement::Adaptive, CLOCK);
        (0..40).for_each(|_| chooser.ran_in_software(EC, 100_000, false));
        assert!(matches!(chooser.choose(EC), Choice::Soft { .. }));
    }
}

//! Which steps are taken, and the hash and the text of what they see.

use core::fmt::{self, Write};

use hedron_rt::{exit, print, println};

use super::layout::{TEXT, TEXT_SIZE, has_pd_ctrl};
use super::switch;
use super::thread::Thread;
use crate::prelude::*;

pub const STEPS_PER_HASH: u64 = 200;

pub static SEED: Shared = Shared::new();
static STEPS: Shared = Shared::new();
static NEXT_STEP: Shared = Shared::new();
static SHOW_FROM: Shared = Shared::new();
/// The address and the length of the ranges that are still to come. A length of all ones keeps every step.
static KEPT: [Shared; 2] = [const { Shared::new() }; 2];
static HASH: Shared = Shared::new();
static CALLS: Shared = Shared::new();
static TEXT_LENGTH: Shared = Shared::new();

pub fn mix(hash: u64, value: u64) -> u64 {
    let hash = (hash ^ value).wrapping_mul(0x100_0000_01b3);
    hash ^ hash >> 29
}

pub fn set_up(seed: u64, steps: u64, options: impl Iterator<Item = &'static str>) {
    SEED.set(seed);
    STEPS.set(steps);
    SHOW_FROM.set(u64::MAX);
    KEPT[1].set(u64::MAX);
    for option in options {
        match option.split_once('=') {
            Some(("show", step)) => SHOW_FROM.set(step.parse().expect("a step")),
            // Other PDs cannot read the command line.
            Some(("keep", ranges)) => {
                let place = TEXT + TEXT_SIZE - PAGE_SIZE;
                (place..).zip(ranges.bytes()).for_each(|(address, byte)| at(address).set(byte));
                KEPT[0].set(place);
                KEPT[1].set(ranges.len() as u64);
            }
            _ => panic!("there is no option `{option}`"),
        }
    }
}

fn is_kept(step: u64) -> bool {
    if KEPT[1].get() == u64::MAX {
        return true;
    }
    // SAFETY: `set_up` has copied this text there, and nothing changes it.
    let text =
        unsafe { core::slice::from_raw_parts(KEPT[0].get() as *const u8, KEPT[1].get() as usize) };
    let ranges = str::from_utf8(text).unwrap().split('+').filter_map(|range| range.split_once('-'));
    let number = |text: &str| text.parse::<u64>().expect("a step");
    ranges.map(|(first, last)| number(first)..=number(last)).any(|range| range.contains(&step))
}

pub fn is_over() -> bool {
    NEXT_STEP.get() > STEPS.get()
}

/// The number of the next step, unless it is to be skipped.
pub fn begin_step() -> Option<u64> {
    let step = NEXT_STEP.get();
    NEXT_STEP.set(step + 1);
    if step > 0 && step < STEPS.get() && step.is_multiple_of(STEPS_PER_HASH) {
        let _ = writeln!(Text, "before step {step}: {:x}", HASH.get());
    }
    (!is_over() && is_kept(step)).then_some(step)
}

pub fn count_hypercall() {
    CALLS.set(CALLS.get() + u64::from(!is_over()));
}

pub fn note(thread: &Thread, what: &str, values: &[u64]) {
    if is_over() {
        return;
    }
    let values = values.iter().map(|value| switch::same_in_every_build(*value));
    let start = mix(
        HASH.get(),
        thread.number << 16 | (what.len() as u64) << 8 | u64::from(what.as_bytes()[0]),
    );
    HASH.set(values.clone().fold(start, mix));
    let step = NEXT_STEP.get().saturating_sub(1);
    let shows_kept_steps = SHOW_FROM.get() != u64::MAX && KEPT[1].get() != u64::MAX;
    if step >= SHOW_FROM.get() || shows_kept_steps && is_kept(step) {
        let _ =
            write!(Text, "step {step}, thread {} in PD {}: {what}", thread.number, thread.pd.get());
        values.for_each(|value| _ = write!(Text, " {value:x}"));
        let _ = writeln!(Text);
        if !has_pd_ctrl() {
            flush();
        }
    }
}

/// Only the root PD has the console, so text waits for [`flush`]. What does not fit is lost.
struct Text;

impl Write for Text {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let free = TEXT + TEXT_LENGTH.get()..TEXT + TEXT_SIZE - PAGE_SIZE;
        let added = free.zip(text.bytes()).map(|(address, byte)| at(address).set(byte)).count();
        TEXT_LENGTH.set(TEXT_LENGTH.get() + added as u64);
        Ok(())
    }
}

pub fn flush() {
    // SAFETY: `Text` has written that much, and no other thread runs meanwhile.
    let text =
        unsafe { core::slice::from_raw_parts(TEXT as *const u8, TEXT_LENGTH.get() as usize) };
    print!("{}", str::from_utf8(text).unwrap());
    TEXT_LENGTH.set(0);
}

pub fn finish() -> ! {
    println!("hypercalls: {}\nhash: {:x}\ndone", CALLS.get(), HASH.get());
    exit(0)
}

//! Timers and sleep states.

use hedrun_guests::DRIVERS;
use libtest_mimic::Trial;

use crate::harness::run;

pub fn trials() -> Vec<Trial> {
    crate::trials![
        timers_interrupt_as_on_the_real_kernel_under_qemu,
        an_interrupt_storm_cannot_starve_the_timeout,
        the_machine_sleeps_wakes_and_powers_off,
    ]
}

fn timers_interrupt_as_on_the_real_kernel_under_qemu() {
    for options in [&[][..], &["--iommu"]] {
        let outcome = run(DRIVERS, options, &["timers"]).exits(0).says_nothing();
        assert_eq!(outcome.stdout, include_str!("expected/timers.txt"));
    }
}

fn an_interrupt_storm_cannot_starve_the_timeout() {
    assert_eq!(run(DRIVERS, &["--timeout", "3"], &["storm"]).exits(124).stdout, "storming\n");
}

fn the_machine_sleeps_wakes_and_powers_off() {
    assert_eq!(
        run(DRIVERS, &["--cpus", "2"], &["sleep_states"]).exits(0).stdout,
        "waking vector: 0x8000\n\
         edge after waking: TIMEOUT\n\
         edge after unmasking: SUCCESS\n\
         suspend until the alarm: SUCCESS\n\
         the alarm has rung: yes\n"
    );
}

//! Random hypercalls from several PDs harm neither hedrun nor another PD.

use hedrun_guests::HAVOC;
use libtest_mimic::Trial;

use crate::harness::{assert_in_order, run};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        random_hypercalls_leave_the_victim_alone,
        the_victim_notices_attackers_that_hold_its_pd,
        selectors_and_addresses_can_be_used_again_and_again,
    ]
}

const UNHARMED: &str = "harm to the victim: 0\n";
const UNREAD: &str = "secrets read: 0\n";

fn attack(mode: &str) -> String {
    run(HAVOC, &["--cpus", "2"], &[mode, "1", "15000"]).exits(0).stdout
}

fn random_hypercalls_leave_the_victim_alone() {
    let console = attack("random");
    assert_in_order(&console, &["privileged calls granted: 0\n", UNREAD, UNHARMED, "done\n"]);
    assert!(!console.contains("granted=0 "), "a hypercall was always refused:\n{console}");
}

fn the_victim_notices_attackers_that_hold_its_pd() {
    let console = attack("betrayed");
    assert!(console.ends_with("done\n") && !console.contains(UNHARMED), "{console}");
}

fn selectors_and_addresses_can_be_used_again_and_again() {
    assert_eq!(run(HAVOC, &[], &["cycles", "100"]).exits(0).stdout, "cycles: 100\ndone\n");
}

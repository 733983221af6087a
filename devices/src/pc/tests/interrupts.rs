use super::*;
use crate::{BlockReason, BlockedInterrupt, Source};

const COM1_LINE_HIGH: (u16, u8) = (0x3f9, 2);

#[test]
fn a_timer_behind_a_masked_pin_sets_no_deadline_and_leaves_no_edge() {
    let mut bench = Bench::new(false);
    assert!(!bench.pc.can_interrupt(true));
    bench.out(&[(0x43, 0x30), (0x40, 0xa9), (0x40, 0x04)]);
    assert_eq!(bench.pc.next_deadline(), None);
    bench.now = Duration::from_secs(1);
    bench.route(2, false);
    assert_eq!((bench.interrupts(), bench.pc.next_deadline()), (0, None));

    bench.out(&[(0x43, 0x30), (0x40, 0xa9), (0x40, 0x04)]);
    bench.run_to_deadline();
    assert_eq!((bench.interrupts(), bench.now.as_micros()), (1, 1_000_999));
}

#[test]
fn a_level_that_the_kernel_masks_late_fires_once_for_each_unmask() {
    let mut bench = Bench::new(false);
    bench.route(4, true);
    bench.out(&[COM1_LINE_HIGH]);
    for _ in 0..3 {
        assert_eq!(bench.interrupts(), 1);
        bench.now += Duration::from_millis(5);
        bench.pc.mask_pin(4, true, bench.now);
        assert_eq!((bench.interrupts(), bench.pc.next_deadline()), (0, None));
        bench.pc.mask_pin(4, false, bench.now);
    }
}

#[test]
fn a_level_that_nobody_masks_or_clears_fires_every_100_microseconds() {
    let mut bench = Bench::new(false);
    bench.route(4, true);
    bench.out(&[COM1_LINE_HIGH]);
    for _ in 0..10 {
        assert_eq!(bench.interrupts(), 1);
        bench.run_to_deadline();
    }
    assert_eq!(bench.now, Duration::from_millis(1));
}

#[test]
fn the_shortest_period_gives_an_interrupt_every_50_microseconds() {
    let mut bench = Bench::new(false);
    for (offset, value) in
        [(0x114, 0xfee0_1000), (0x110, 0x40), (0x100, 0x414c), (0x108, 1), (0x10, 1)]
    {
        bench.store(0xfed0_0000 + offset, value);
    }
    for _ in 0..20 {
        bench.run_to_deadline();
        assert_eq!(bench.interrupts(), 1);
    }
    assert_eq!(bench.now, Duration::from_millis(1));
}

#[test]
fn the_hpet_can_take_the_pin_of_the_pit() {
    let mut bench = Bench::new(false);
    bench.route(2, false);
    assert!(bench.pc.can_interrupt(false));
    bench.store(0xfed0_0010, 3);
    assert!(!bench.pc.can_interrupt(false));
}

#[test]
fn console_input_can_interrupt_while_it_is_open() {
    let mut bench = Bench::new(false);
    bench.route(4, false);
    bench.out(&[(0x3f9, 1)]);
    assert!(bench.pc.can_interrupt(true) && !bench.pc.can_interrupt(false));
    bench.pc.console_input(b"x");
    assert_eq!(bench.interrupts(), 1);
}

#[test]
fn a_pin_without_its_remapping_entry_is_reported_once() {
    let mut bench = Bench::new(true);
    bench.route(4, true);
    bench.pc.forbid_interrupt(7);
    bench.out(&[COM1_LINE_HIGH]);
    assert!(matches!(
        bench.events()[..],
        [Event::InterruptBlocked(BlockedInterrupt {
            sender: Source::Ioapic,
            reason: BlockReason::NoEntry(7),
            ..
        })]
    ));
    assert_eq!(bench.pc.next_deadline(), None);
    bench.route(4, true);
    assert_eq!(bench.interrupts(), 1);
}

//! Counts, down to zero, the order of waking, and deadlines.

use crate::support::*;

pub fn semaphores() {
    let sm = new_sm(3);
    let up_times = |count| (0..count).for_each(|_| up(sm).unwrap());
    say("down", down(sm));
    say("count left", drain(sm));
    say("deadline in the past", down_until(sm, PAST));
    say("up", up(sm));
    say("deadline in the past, count 1", down_until(sm, PAST));
    up_times(5);
    say("down_zero", down_to_zero(sm, 0));
    say("count left", drain(sm));
    say("down_zero with a deadline", down_to_zero(sm, in_ms(1)));
    let deadline = in_ms(30);
    let (status, returned) = (down_until(sm, deadline), now());
    say("deadline in the future", status);
    say("returned at or after it", returned >= deadline);
    say("up without the right", up(copy_with(sm, Rights::SM_DOWN)));
    say("down without the right", down(copy_with(sm, Rights::SM_UP)));
    say("down on a count of 2^32", down_until(new_sm(1 << 32), PAST));

    for (priority, letter) in [(3, 'a'), (9, 'b'), (5, 'c')] {
        spawn(priority, move || down(sm).map(|()| mark(letter)).unwrap());
    }
    for _ in 0..3 {
        up_times(1);
        mark('.');
    }
    say_order("waiters of priority 3, 9, 5 wake in");
    say("count after three hand-overs", drain(sm));
    spawn(3, move || down_to_zero(sm, 0).map(|()| mark('z')).unwrap());
    up_times(3);
    say_order("blocked down_zero");
    say("count after three ups", drain(sm));

    let deadline = in_ms(500);
    spawn(3, move || {
        mark_status(down_until(sm, deadline));
        mark_status(down(sm));
    });
    up_times(1);
    sleep_until(deadline + ticks(20));
    say_order("statuses after an early wake-up and its old deadline");
    up_times(1);
    say_order("and after the next up");

    // Earlier deadlines have higher priorities, so a host that stalls cannot change the order.
    let (finished, start) = (new_sm(0), in_ms(200));
    for place in [3, 1, 2] {
        spawn(10 - place, move || {
            sleep_until(start + ticks(30) * u64::from(place));
            mark_digit(place.into());
            up(finished).unwrap();
        });
    }
    (0..3).for_each(|_| wait_for(finished).unwrap());
    say_order("deadlines fire in");
}

pub fn semaphore_limits() {
    let full = new_sm(u64::MAX);
    say("up on the highest count", up(full));
    say("count afterwards", drain(full));
    say("unused flag bits of an up", raw(number::SM_CTRL, 0b1110, full, []));
    say("count afterwards", drain(full));

    let (sm, timed_out) = (new_sm(0), new_sm(0));
    spawn(2, move || {
        mark_status(down_until(sm, in_ms(5)));
        up(timed_out).unwrap();
    });
    spawn(2, move || mark_status(down_until(sm, u64::MAX)));
    wait_for(timed_out).unwrap();
    say_order("the first waiter times out");
    up(sm).unwrap();
    say_order("an up reaches the second, whose deadline is the highest");
    say("count afterwards", drain(sm));
}

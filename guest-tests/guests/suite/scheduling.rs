//! Priorities, preemption, round robin and `sc_ctrl`.

use crate::support::*;

fn spawn_marker(priority: u8, letter: char) {
    spawn(priority, move || mark(letter));
}

fn spawn_waiter(priority: u8, semaphore: Sel, letter: char) -> Thread {
    spawn(priority, move || down(semaphore).map(|()| mark(letter)).unwrap())
}

pub fn sched() {
    priorities();
    quanta();
    accounting();
}

fn priorities() {
    spawn_marker(2, 'n');
    mark('r');
    say_order("a new higher priority runs at once");
    spawn(50, || {
        for (priority, letter) in [(3, '3'), (7, '7'), (5, 'a'), (5, 'b'), (60, '!')] {
            spawn_marker(priority, letter);
        }
        mark('L');
    });
    say_order("ready threads run by priority, then by age");
    spawn(5, || {
        spawn_marker(5, 'n');
        mark('c');
    });
    say_order("a new equal priority waits");
    let semaphore = new_sm(0);
    for (priority, name) in [(5, "a woken equal priority waits too"), (4, "a woken lower priority")]
    {
        spawn_waiter(priority, semaphore, 'w');
        spawn(5, move || up(semaphore).map(|()| mark('u')).unwrap());
        say_order(name);
    }
    let (woke, give_up) = (shared(false), in_ms(20_000));
    spawn(2, || {
        sleep_ms(10);
        woke.set(true);
    });
    while !woke.get() && now() < give_up {}
    say("a timeout preempts a spinning thread", woke.get());
}

fn quanta() {
    let hog = || {
        spawn_marker(4, 'l');
        spin_ms(50);
        mark('h');
    };
    Thread::new(SELF, 0, hog).start(5, 5000);
    say_order("an expired quantum does not help a lower priority");

    let (turn, turns) = (shared(' '), shared(0));
    let take_turns = move |letter| {
        while turns.get() < 9 {
            if turn.get() != letter && turns.get() < 9 {
                turn.set(letter);
                turns.update(|turns| turns + 1);
                mark(letter);
            }
        }
    };
    spawn(50, move || {
        for letter in ['a', 'b', 'c'] {
            Thread::new(SELF, 0, move || take_turns(letter)).start(5, 100_000);
        }
    });
    say_order("round robin");
}

fn accounting() {
    let output = raw(number::SC_CTRL, 0, Sel::ROOT_SC, [7, 7]);
    say("sc_ctrl", output);
    say("high half of the time", output.rsi);
    let burn = Local::here().portal(|_| spin_ms(40));
    let start = now();
    let client = spawn(2, move || call(burn).unwrap());
    let elapsed_us = (now() - start) * 1000 / ticks(1);
    let used = consumed_time(client.sc).unwrap();
    let plausible = (39_000..elapsed_us + 1000).contains(&used);
    say("40 ms in a server are charged to the client, in microseconds", plausible);
    sleep_ms(20);
    say("a blocked SC is charged nothing", consumed_time(client.sc) == Ok(used));
}

pub fn queue_order() {
    let semaphore = new_sm(0);
    for letter in ['a', 'b', 'c'] {
        spawn_waiter(5, semaphore, letter);
    }
    spawn(9, move || (0..3).for_each(|_| up(semaphore).unwrap()));
    say_order("equals that are woken together");

    spawn_waiter(5, semaphore, 'w');
    spawn(9, move || {
        spawn_marker(5, 'n');
        up(semaphore).unwrap();
    });
    say_order("a woken thread and an older new one");

    spawn(5, || {
        spawn_marker(5, 'n');
        spawn_marker(9, 'h');
        mark('p');
    });
    say_order("a preempted thread and a new one");

    spawn(5, move || {
        spawn_marker(5, 'n');
        mark_status(down_until(semaphore, PAST));
    });
    say_order("a thread whose deadline has passed and a new one");

    let thread = spawn(3, move || (0..2).for_each(|_| mark_status(down(semaphore))));
    say(
        "a second SC for an EC",
        create_sc(new_selector(), SELF, thread.ec, Qpd::new(9, 1_000_000)),
    );
    spawn(5, move || up(semaphore).map(|()| mark('u')).unwrap());
    say_order("it runs on the better one");

    let thread = Thread::new(SELF, 0, || mark('t'));
    let qpd = Qpd(Qpd::new(2, 1_000_000).0 | 0xf00 | 1 << 50);
    say("unused bits of a QPD", create_sc(thread.sc, SELF, thread.ec, qpd));
    say_order("the thread");
}

pub fn time_accounting() {
    let (own_sc, readings) = (shared(EMPTY), shared([0; 3]));
    let thread = Thread::new(SELF, 0, || {
        let read = || consumed_time(own_sc.get()).unwrap();
        let before = read();
        spin_ms(5);
        let running = read();
        spawn(9, || {});
        readings.set([before, running, read()]);
    });
    own_sc.set(thread.sc);
    thread.start(2, 100_000_000);
    let [before, running, preempted] = readings.get();
    say("a new SC has used", before);
    say("while it keeps running", running);
    say("once preempted, at least 5 ms", preempted >= 4900);
    let output = raw(number::SC_CTRL, 0, thread.sc, []);
    say("rdx holds the whole time", Ok(output.rdx) == consumed_time(thread.sc));

    let idle = new_selector();
    take(Crd::object(Sel(0)), Crd::object(idle)).unwrap();
    let start = consumed_time(idle).unwrap();
    say(
        "sleeping is charged to the idle SC",
        eventually(|| consumed_time(idle).unwrap() > start + 5000),
    );
}

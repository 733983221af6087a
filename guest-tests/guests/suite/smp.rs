//! Two CPUs.

use crate::support::*;

fn cpu_number() -> u64 {
    execute!("rdtscp; mov eax, ecx")
}

/// Runs `body` in a new thread on CPU 1. The result waits for its end.
fn on_cpu_1<T: Copy + 'static>(body: impl Fn() -> T + 'static) -> impl FnOnce() -> T {
    let (finished, result) = (new_sm(0), shared(None));
    spawn_on(1, 1, move || {
        result.set(Some(body()));
        up(finished).unwrap();
    });
    move || wait_for(finished).ok().and_then(|()| result.get()).unwrap()
}

pub fn smp() {
    hip().cpus().take(4).for_each(|cpu| mark_digit(cpu.flags.into()));
    say_order("flags of CPUs 0 to 3");
    let third_cpu = EcConfig { cpu: 2, ..crate::create::PLAIN_EC };
    say("create_ec on CPU 2", create_ec(new_selector(), third_cpu));
    say("rdtscp in the root", cpu_number());
    let portals = [0, 1].map(|cpu| Local::new(SELF, cpu, events(cpu)).portal(|_| {}));
    say("CPU 0 calls CPU 1", call(portals[1]));
    let (number, statuses) = on_cpu_1(move || (cpu_number(), portals.map(call)))();
    say("rdtscp on CPU 1", number);
    say("CPU 1 calls CPU 0", statuses[0]);
    say("CPU 1 calls CPU 1", statuses[1]);

    let (ping, pong) = (new_sm(0), new_sm(0));
    let echo = on_cpu_1(move || (0..100).filter(|_| down(ping).and(up(pong)).is_ok()).count());
    (0..100).for_each(|_| up(ping).and(wait_for(pong)).unwrap());
    say("ping-pong rounds", echo());

    remote_recall();
    remote_reader();
    mutual_exclusion();
    let misplaced = Local::new(SELF, 0, events(1)).portal(|_| _ = attempt!("ud2"));
    say("exception portal on the wrong CPU", call(misplaced));
}

fn remote_recall() {
    let (spinning, recalled_by) = (shared(false), shared(None));
    let spinner = spawn_on(1, 100, || {
        while recalled_by.get().is_none() {
            spinning.set(true);
        }
    });
    say("we run while priority 100 spins on CPU 1", eventually(|| spinning.get()));
    on_event(|_, number| {
        recalled_by.set(Some(number));
        true
    });
    say("recall it", recall(spinner.ec));
    assert!(eventually(|| recalled_by.get().is_some()));
    say("the event that it gets", recalled_by.get().unwrap());
    remove_event_hook();
}

fn remote_reader() {
    let reads = shared(0u64);
    alias(new_pages(&[0]), Rights::R, WINDOW);
    let reader = on_cpu_1(|| {
        while is_readable(WINDOW) {
            reads.update(|reads| reads + 1);
        }
        load(WINDOW).0
    });
    assert!(eventually(|| reads.get() > 0));
    unmap(WINDOW, 0).unwrap();
    let reads_at_revoke = reads.get();
    say("reader on CPU 1 after a revoke", reader());
    say("it read nothing after the revoke returned", reads.get() - reads_at_revoke <= 1);
}

fn mutual_exclusion() {
    let (lock, total) = (new_sm(1), shared(0u64));
    let add = move || {
        for _ in 0..200 {
            down(lock).unwrap();
            total.update(|total| total + 1);
            up(lock).unwrap();
        }
    };
    let other = on_cpu_1(add);
    add();
    other();
    say("increments under a semaphore", total.get());
}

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

/// A CPU that never leaves user mode must still lose what is taken from it.
pub fn smp_revocation() {
    events(0);
    let (pages, generation, seen) = (new_pages(&[0; 32]), shared(0), shared(0));
    (0..32).for_each(|index| at(pages + index * PAGE_SIZE).set(index));
    alias(pages, Rights::R, WINDOW);
    let reader = on_cpu_1(|| {
        let mut stale = 0u64;
        while seen.get() < 31 {
            let (at_least, value) = (generation.get(), at(WINDOW).get());
            stale += u64::from(value < at_least);
            seen.set(value.max(at_least));
        }
        stale
    });
    for index in 1..32 {
        alias(pages + index * PAGE_SIZE, Rights::R, WINDOW);
        generation.set(index);
        assert!(eventually(|| seen.get() == index));
    }
    say("reads of a page that had been replaced", reader());

    alias(pages, Rights::RW, WINDOW);
    let writer = on_cpu_1(|| attempt!("2: inc rax; mov [rdx], rax; jmp 2b", 0, WINDOW));
    assert!(eventually(|| at(pages).get() > 0));
    alias(pages, Rights::R, WINDOW);
    let at_downgrade = at(pages).get();
    say("writer after a downgrade", writer());
    say("writes after the call returned", at(pages).get() - at_downgrade);

    let reads = new_pages(&[0]);
    take_ports(0x80, 0).unwrap();
    let reader = on_cpu_1(move || {
        attempt!("mov rsi, rax; 2: in al, dx; inc qword ptr [rsi]; jmp 2b", reads, 0x80)
    });
    assert!(eventually(|| at(reads).get() > 0));
    revoke(Crd::ports(0x80, 0), Revoke::SelfAndDescendants).unwrap();
    say("port reader after a revoke", reader());

    let (kp, spinning) = (new_kp_at(WINDOW), at(WINDOW));
    let writer = on_cpu_1(|| attempt!("2: inc rax; mov [rdx], rax; jmp 2b", 0, WINDOW));
    assert!(eventually(|| spinning.get() > 0));
    unmap_kp(kp).unwrap();
    say("writer after its kernel page is unmapped", writer());
}

pub fn smp_scheduling() {
    let (spinning, stop, wake) = (shared(false), shared(false), new_sm(0));
    spawn_on(1, 9, move || down(wake).map(|()| stop.set(true)).unwrap());
    let spinner = on_cpu_1(|| {
        while !stop.get() {
            spinning.set(true);
        }
    });
    assert!(eventually(|| spinning.get()));
    up(wake).unwrap();
    say("an up preempts a lower priority on another CPU", eventually(|| stop.get()));
    spinner();

    say("a deadline on CPU 1", on_cpu_1(move || down_until(wake, in_ms(5)))());
    let (before, there, after) = (now(), on_cpu_1(now)(), now());
    let slack = ticks(100);
    say("the CPUs' clocks agree", before < there + slack && there < after + slack);
    let idle = new_selectors(2);
    take(Crd::objects(Sel(0), 2, Rights::ALL), Crd::objects(idle, 2, Rights::ALL)).unwrap();
    (0..4).for_each(|cpu| mark(if consumed_time(idle + cpu).is_ok() { 'x' } else { '-' }));
    say_order("idle SCs of the hypervisor");
    write_msr(0x1a0, 0).unwrap();
    say_hex("an MSR of CPU 1 after a write on CPU 0", on_cpu_1(|| read_msr(0x1a0).unwrap())());
}

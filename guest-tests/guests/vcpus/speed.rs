//! Rows of the benchmark. Each prints TSC ticks per operation, as the median of seven batches.

use crate::{compute::guest_loop, vm::*};

/// The guest does RSI operations, and then stores to the unmapped address in RBX.
fn measure(vm: &Vm, code: Code, in_ring_3: bool, operations: u64) -> u64 {
    let time = || {
        vm.prepare(code);
        if in_ring_3 {
            vm.enter_ring_3();
        }
        vm.rflags.set(0x3002);
        vm.cr4.set(0x220);
        vm.rsi.set(operations);
        vm.rbx.set(0x3_0000);
        let start = now();
        assert_eq!(vm.go(Mtd::VCPU), exit::EPT_VIOLATION);
        now() - start
    };
    // In native mode this gets the guest its VM.
    vm.run_with(code!(64, "mov [0x30000], al"), |vm| {
        vm.enter_ring_3();
        vm.spin_first(64);
    });
    time();
    let mut times = [(); 7].map(|()| time());
    times.sort_unstable();
    times[3] / operations
}

pub fn row(name: &str) {
    let vm = Vm::new();
    vm.replace_portal(exit::PORT, Mtd::RIP);
    vm.on_exit(|vm| {
        vm.rip.update(|rip| rip + vm.length.get());
        vm.reason() == exit::PORT
    });
    let plain = Code { bits: 64, bytes: const { &guest_loop(false) } };
    let exiting = Code { bits: 64, bytes: const { &guest_loop(true) } };
    let ticks = match name {
        "long_run" => measure(vm, plain, true, 200_000),
        "short_run" => measure(vm, plain, false, 200),
        "vector_step" => measure(
            vm,
            code!(64, "2: addps xmm0, xmm1; dec rsi; jnz 2b; mov [rbx], al"),
            false,
            1000,
        ),
        "x87_step" => {
            measure(vm, code!(64, "2: fnop; dec rsi; jnz 2b; mov [rbx], al"), false, 1000)
        }
        "port_exit" => {
            measure(vm, code!(64, "2: out 0x80, al; dec rsi; jnz 2b; mov [rbx], al"), false, 2000)
        }
        "port_exit_after_work" => measure(vm, exiting, true, 1000),
        _ => panic!("there is no test `{name}`"),
    };
    say("tsc_khz", hip().tsc_khz);
    say(name, ticks);
}

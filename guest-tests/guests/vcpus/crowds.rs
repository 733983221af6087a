//! Many vCPUs, many mappings, and two CPUs.

use crate::{show, vm::*};

/// Runs 64-bit ring 3 for long enough to need a VM in native mode. Returns RBX.
fn run_long(vm: &Vm, code: Code) -> u64 {
    vm.prepare(code);
    vm.enter_ring_3();
    vm.spin_first(64);
    assert_eq!(vm.start(), exit::EPT_VIOLATION);
    vm.rbx.get()
}

/// Each has a PD of its own.
pub fn many_vcpus(count: u64) {
    let run = |_| {
        run_long(
            Vm::with(Options { pd: new_pd(), ..USUAL }),
            code!(64, "inc ebx; mov [0x30000], al"),
        )
    };
    say("ran", (0..count).map(run).sum::<u64>());
}

/// The same frame at every other page, before and after the guest has run.
pub fn scattered_memory(pieces: u64) {
    const START: u64 = 0x100_0000;
    let vm = Vm::new();
    let sum = code!(64, "mov esi, 0x1000000; 2: add rbx, [rsi]; add rsi, 0x2000; jmp 2b");
    at(spare(0)).set(1);
    let mut mapped = 0;
    for target in [100, pieces] {
        // A reply takes many at once.
        while mapped < target {
            let count = (target - mapped).min(200);
            for index in 0..count {
                let hotspot = Transfer::hotspot(START / PAGE_SIZE + 2 * (mapped + index));
                let item = Item::delegate(page(spare(0), Rights::RWX)).with(GUEST_ONLY | hotspot);
                vm.handler.utcb.set_item(index as usize, item);
            }
            vm.handler.utcb.set_counts(0, count as u16);
            vm.prepare(code!(32, "nop"));
            vm.start();
            mapped += count;
        }
        say("sum", run_long(vm, sum));
    }
    unmap(START, 12).unwrap();
    say("sum", run_long(vm, sum));
}

pub fn two_cpus() {
    let vms = [0, 1].map(|cpu| Vm::with(Options { cpu, priority: 1, ..USUAL }));
    let start = |vm: &Vm, code| {
        vm.prepare(code);
        vm.enter_ring_3();
    };
    // One counter is aligned and the other is not.
    let count = code!(
        64,
        "lock inc dword ptr [0x5010]; 2: cmp dword ptr [0x5010], 2; jne 2b; mov ecx, 20000",
        "3: lock inc qword ptr [0x5000]; lock add word ptr [0x5009], 1; loop 3b; mov [0x30000], al"
    );
    vms.iter().for_each(|vm| start(vm, count));
    vms.iter().for_each(|vm| vm.release(Mtd::VCPU));
    vms.iter().for_each(|vm| assert_eq!(vm.wait(), exit::EPT_VIOLATION));
    show!("locked counts", aligned: read::<u64>(DATA), unaligned: read::<u16>(DATA + 9));

    let (far, counter) = (vms[1], at(spare(0)));
    map_guest(SELF, 0x2_0000, page(spare(0), Rights::RWX)).unwrap();
    start(far, code!(64, "2: inc qword ptr [0x20000]; jmp 2b"));
    far.release(Mtd::VCPU);
    assert!(eventually(|| counter.get() > 50_000));
    recall(far.ec).unwrap();
    say("recall from another CPU", far.wait());

    let before = counter.get();
    far.release(Mtd::NONE);
    assert!(eventually(|| counter.get() > before + 1000));
    unmap(0x2_0000, 0).unwrap();
    let at_return = counter.get();
    show!("unmapped from another CPU", reason: far.wait(), later_writes: counter.get() - at_return);
}

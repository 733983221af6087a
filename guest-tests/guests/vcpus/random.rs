//! Seeded tests: arbitrary replies, and arbitrary instructions against the real processor.

use core::arch::asm;

use crate::{show, vm::*};

/// SplitMix64.
struct Random(u64);

impl Random {
    fn next(&mut self) -> u64 {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.0 ^ self.0 >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    fn below(&mut self, limit: u64) -> u64 {
        self.next() % limit
    }

    /// Often at an edge of some operand size.
    fn operand(&mut self) -> u64 {
        match self.below(4) {
            0 => self.next(),
            1 => self.below(70),
            2 => (1_u64 << (8 * self.below(8) + 7)).wrapping_add(self.below(3)).wrapping_sub(1),
            _ => (self.next() as i64 >> self.below(64)) as u64,
        }
    }
}

/// Replies with valid states that have a few bits flipped, and with pure noise. The guest's code is
/// noise too, or an endless loop.
pub fn arbitrary_states(seed: u64, rounds: u64) {
    let mut random = Random(seed);
    let vm = Vm::with(Options {
        priority: 1,
        has_vlapic: true,
        flags: EcFlags::GLOBAL | EcFlags::APIC_ACCESS_PAGE,
        ..USUAL
    });
    map_apic_access_page(page(0xe000, Rights::RW)).unwrap();
    let loops = [code!(16, "2: jmp 2b"), code!(32, "2: jmp 2b"), code!(64, "2: jmp 2b")];
    // So that native mode has its VM.
    vm.run_with(code!(64, "nop"), |vm| {
        vm.enter_ring_3();
        vm.spin_first(64);
    });

    let (mut refused, mut ran) = (0_u64, 0_u64);
    for _ in 0..rounds {
        let code = loops[random.below(3) as usize];
        vm.prepare(code);
        if code.bits > 16 && random.below(2) == 0 {
            vm.enter_ring_3();
        }
        vm.cr4.update(|cr4| cr4 | random.next() & 0x5_0603);
        vm.xcr0.set(3);
        (0..16).filter(|number| *number != 4).for_each(|n| vm.register(n).set(random.operand()));
        if random.below(3) > 0 {
            (0..8).for_each(|index| write(CODE + 8 * index, random.next()));
            // Each handler skips a byte, so the noise goes on after a fault.
            let skip = match code.bits {
                16 => code!(16, "pop bp; inc bp; push bp; iret"),
                32 => code!(32, "pop ebp; inc ebp; jmp ebp"),
                _ => code!(64, "pop rbp; inc ebp; jmp rbp"),
            };
            place(STUBS + 4 * 6, skip);
        }
        let words = vm.words();
        match random.below(16) {
            0 => words.iter().for_each(|word| word.set(random.next())),
            flips => (0..flips % 6).for_each(|_| {
                let bits =
                    if random.below(4) == 0 { random.operand() } else { 1 << random.below(64) };
                words[random.below(79) as usize].update(|word| word ^ bits);
            }),
        }
        vm.timeout.set(ticks(1) / 4);
        vm.release(
            Mtd(random.next() | if random.below(8) > 0 { Mtd::VCPU.0 } else { 0 }) | Mtd::TIMEOUT,
        );
        // Not even the timeout wakes a guest that waits for a SIPI.
        if down_until(vm.exited, in_ms(50)).is_err() {
            recall(vm.ec).unwrap();
            vm.wait();
        }
        match vm.reason() {
            exit::INVALID_STATE | exit::INVALID_CONTROLS => refused += 1,
            _ => ran += 1,
        }
    }
    show!("replies", refused: refused, ran: ran);
}

/// One instruction of the second module, which the host's test has picked.
#[derive(Clone, Copy)]
#[repr(C)]
struct Sample {
    /// Padded with `nop`.
    code: [u8; 16],
    /// The flags that it leaves undefined.
    undefined_flags: u32,
    /// A bit for each register that must point at memory, and for each that must be small.
    pointers: u16,
    counts: u16,
}

/// The registers, the flags, the exception at the end and where it came.
type Outcome = [u64; 19];

const FPU_BEFORE: u64 = DATA;
const FPU_AFTER: u64 = DATA + 0x200;
const OPERAND: u64 = DATA + 0x800;
const PATTERN: u64 = spare(2);
/// This thread's own page at [`DATA`].
const NATIVE: u64 = spare(1);

fn register_fields(state: &VcpuState) -> impl Iterator<Item = &Volatile<u64>> {
    (0..16).map(|number| state.register(number)).chain([&state.rflags, &state.rip])
}

/// A thread's event message has its registers where a vCPU's has them.
fn swap(state: &VcpuState, registers: Outcome) -> Outcome {
    let mut old = [0; 19];
    for ((field, new), old) in register_fields(state).zip(registers).zip(&mut old) {
        *old = field.get();
        field.set(new);
    }
    old
}

/// Runs each sample in this thread and in a guest, from the same state and at the same addresses.
pub fn compare_with_processor(seed: u64) {
    let mut random = Random(seed);
    let vm = Vm::new();
    alias(RAM + CODE, Rights::RWX, CODE);
    alias(NATIVE, Rights::RW, DATA);
    let other = shared::<Outcome>([0; 19]);
    on_event(move |utcb, number| {
        let mut left = swap(utcb.vcpu_state(), other.get());
        left[18] = number;
        other.set(left);
        true
    });
    let frame = code!(64, "fxrstor [0x5000]; .fill 16, 1, 0x90; fxsave [0x5200]; ud2");
    vm.prepare(frame);
    vm.enter_ring_3();
    vm.cr4.set(0x4_0620);
    vm.xcr0.set(7);
    vm.exceptions.set(u32::MAX);
    let fresh: [u64; 79] = core::array::from_fn(|index| vm.words()[index].get());

    let module = hip().modules().nth(1).unwrap();
    let mut completed = 0_u64;
    for address in (module.address..module.address + module.size).step_by(size_of::<Sample>()) {
        let sample = typed_at::<Sample>(view_physical(address)).get();
        write(CODE + 8, sample.code);
        let mut start: Outcome =
            core::array::from_fn(|number| match (sample.pointers, sample.counts) {
                (pointers, _) if u32::from(pointers) >> number & 1 != 0 => {
                    OPERAND + 16 * random.below(8)
                }
                (_, counts) if u32::from(counts) >> number & 1 != 0 => random.below(40),
                _ => random.operand(),
            });
        // kvm_pvm does not run a thread on the processor while its RSP is not canonical.
        start[4] = ((start[4] as i64) << 16 >> 16) as u64;
        (start[16], start[17]) = (random.next() & 0xcd5 | 0x202, CODE);
        (0..PAGE_SIZE).step_by(8).for_each(|offset| at(PATTERN + offset).set(random.operand()));
        // All exceptions masked, and the upper half of the x87 stack in use.
        typed_at(PATTERN).set([0xf0_2000_037f_u64, 0, 0, 0x1f80]);
        typed_at(PATTERN + FPU_AFTER - FPU_BEFORE).set([0_u64; 64]);
        for copy in [NATIVE, RAM + DATA] {
            typed_at::<[u64; 512]>(copy).set(typed_at(PATTERN).get());
        }

        other.set(start);
        // SAFETY: The event handler runs the sample in between, and puts all general registers back.
        unsafe {
            asm!(
                "int3",
                "cld",
                "fninit",
                "push 0x1f80",
                "ldmxcsr [rsp]",
                "pop rax",
                clobber_abi("C")
            )
        };
        let mut real = other.get();
        vm.words().iter().zip(fresh).for_each(|(word, value)| word.set(value));
        swap(vm, start);
        assert_eq!(vm.start(), exit::EXCEPTION);
        let mut seen = swap(vm, start);
        seen[18] = (vm.event.get() & 0xff).into();

        let is_complete = real[17] > CODE + 8;
        completed += u64::from(is_complete);
        for outcome in [&mut real, &mut seen] {
            outcome[16] &= if is_complete { 0xcd5 & !u64::from(sample.undefined_flags) } else { 0 };
        }
        // The addresses of the last x87 instruction and its operand are the sandbox's.
        for copy in [NATIVE, RAM + DATA] {
            typed_at(copy + FPU_AFTER - FPU_BEFORE + 6).set([0_u16; 9]);
        }
        let differs = (0..PAGE_SIZE)
            .step_by(8)
            .find(|offset| at(NATIVE + offset).get() != read(DATA + offset));
        if real != seen || differs.is_some() {
            println!(
                "{:02x?} from {start:x?}\n  gives {real:x?}\n  guest {seen:x?}\n  memory differs at {differs:x?}",
                sample.code
            );
        }
    }
    say("completed", completed);
}

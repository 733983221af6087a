//! vCPUs in both modes, and the example VMM. The suite has the cases that the real kernel has run.

use hedrun_guests::{CASES, EXAMPLE_VMM, NATIVE_CASES, SUITE, VCPUS};
use libtest_mimic::Trial;

use crate::harness::{
    Folder, Launch, Outcome, has_shadow_paging, has_virtualization, in_rig, run, trial,
};
use crate::instruction_samples;

const EXACT: [&str; 2] = ["--vcpu-exits", "exact"];
pub const NATIVE: [&str; 2] = ["--vcpu-exits", "native"];

pub fn trials() -> Vec<Trial> {
    let mut trials = crate::trials![
        an_arbitrary_reply_is_refused_or_runs,
        instructions_do_what_they_do_on_the_processor,
        stepped_instructions_take_any_stack_pointer,
        threads_and_guests_get_protection_faults_as_such,
        the_vmm_decides_what_cpuid_says,
        guests_on_two_cpus_share_memory_and_lose_it_at_once,
        exits_are_explained_in_traces_and_reports,
        a_trace_has_the_operands_and_the_place_of_each_exit,
        the_example_vmm_boots_a_multiboot_kernel,
        the_example_vmm_says_what_is_wrong_with_a_kernel,
    ];
    let mut native = crate::trials![
        exits_after_long_stretches_are_the_same_in_both_modes,
        native_mode_warns_once_of_exits_that_it_can_miss,
        more_vcpus_than_vms_all_run,
        scattered_memory_slows_a_guest_and_no_more,
    ];
    // Without nested paging, KVM gives the guest a page fault for a page table that is missing.
    let names = NATIVE_CASES.iter().copied().chain(["vcpu_ept_fine"]);
    native.extend(names.map(|name| {
        trial(module_path!(), &format!("{name}_in_native_mode"), move || {
            let case = CASES.iter().find(|case| case.name == name).unwrap();
            assert_eq!(run(SUITE, &NATIVE, &[name, "warm"]).exits(0).stdout, case.expected);
        })
        .with_ignored_flag(has_shadow_paging() && name == "vcpu_ept_fine")
    }));
    let needs_kvm =
        |trial: Trial| if has_virtualization() { trial } else { trial.with_ignored_flag(true) };
    trials.extend(native.into_iter().map(needs_kvm));
    if !has_virtualization() {
        trials.extend(crate::trials![native_mode_says_that_it_needs_kvm]);
    }
    trials
}

fn native_mode_says_that_it_needs_kvm() {
    let native = run(VCPUS, &NATIVE, &["stretches"]).exits(0).says(&["native` needs KVM"]);
    assert_eq!(native.stdout, run(VCPUS, &EXACT, &["stretches"]).exits(0).says_nothing().stdout);
}

/// The rig is some twenty times slower.
pub fn scaled(count: usize) -> usize {
    if in_rig() { count / 10 } else { count }
}

fn number_after(text: &str, key: &str) -> usize {
    let rest = text.split_once(key).unwrap_or_else(|| panic!("no {key:?} in {text}")).1;
    rest.split_whitespace().next().unwrap().parse().unwrap()
}

fn an_arbitrary_reply_is_refused_or_runs() {
    let rounds = scaled(1500);
    for (seed, mode) in [("1", EXACT), ("2", NATIVE)] {
        let outcome = run(VCPUS, &mode, &["arbitrary", seed, &rounds.to_string()]).exits(0);
        assert!(!outcome.stderr.contains("killed"), "{}", outcome.stderr);
        let [refused, ran] = ["refused=", "ran="].map(|key| number_after(&outcome.stdout, key));
        assert!(refused + ran == rounds && refused.min(ran) > rounds / 10, "{}", outcome.stdout);
    }
}

fn instructions_do_what_they_do_on_the_processor() {
    let (folder, count) = (Folder::with_guest(VCPUS), scaled(4000));
    // QEMU's processor is no reference for the rarer instructions.
    let mut samples = instruction_samples::generate(1, count, in_rig());
    samples.extend(if in_rig() { Vec::new() } else { instruction_samples::every_sse_form() });
    folder.write("samples", &samples);
    let outcome = folder.guest(&["--module", "samples"], &["compare", "1"]).finish().exits(0);
    assert_eq!(outcome.stdout.lines().count(), 2, "{}", outcome.stdout);
    let completed = number_after(&outcome.stdout, "completed:");
    assert!(completed > samples.len() / instruction_samples::SIZE * 7 / 8, "{completed}");
}

fn exits_after_long_stretches_are_the_same_in_both_modes() {
    let [exact, native] = [EXACT, NATIVE]
        .map(|mode| run(VCPUS, &mode, &["stretches"]).exits(0).says_nothing().stdout);
    let differing: Vec<_> = exact.lines().zip(native.lines()).filter(|(a, b)| a != b).collect();
    assert!(differing.is_empty(), "(exact, native): {differing:#?}");
    let lines = [
        "outs before out: reason=30 rip=0x1000 len=1 qual=0x1700010",
        "call onto a hole: reason=48 rip=0x1005 qual=0x182 gpa=0x3fff8",
        "store to a far hole: reason=48 rip=0x1005 qual=0x182 gpa=0x2000000010",
        "after it: rbx=0x6",
        "recall: 255",
        "timeout: 52",
        "the vector registers last: rbx=0x77",
        "int3: guest handler 3",
        "window: reason=7",
        "self-IPI: guest handler 113",
    ];
    crate::harness::assert_in_order(&native, &lines);
}

fn stepped_instructions_take_any_stack_pointer() {
    assert_eq!(
        run(VCPUS, &EXACT, &["wild_stack_pointer"]).exits(0).stdout,
        "end: reason=12 rbx=0x2468000000000000 rsp=0x8 rbp=0xff\ndone\n"
    );
}

fn threads_and_guests_get_protection_faults_as_such() {
    // QEMU's processor takes any value for MXCSR and the segment bases.
    let (with_bad_values, count) = if in_rig() { ("0", 13) } else { ("1", 16) };
    let output = run(VCPUS, &EXACT, &["faults", with_bad_values]).exits(0).stdout;
    let others = "pcmpistri xmm0, [rdx + 8], 0: None None\nud1 eax, [rax]: Some(6) Some(6)\ndone\n";
    let refused = output.strip_suffix(others).unwrap_or_else(|| panic!("{output}"));
    assert_eq!(refused.lines().count(), count, "{output}");
    assert!(refused.lines().all(|line| line.ends_with(": Some(13) Some(13)")), "{output}");
}

fn the_vmm_decides_what_cpuid_says() {
    let answers = |mode: [&str; 2], [in_ring_0, in_ring_3]: [(u8, u8); 2]| {
        let line = |(exited, decided)| format!("exited={exited} has_the_vmms_answer={decided}");
        let expected = format!("ring 0: {}\nring 3: {}\ndone\n", line(in_ring_0), line(in_ring_3));
        assert_eq!(run(VCPUS, &mode, &["who_answers_cpuid"]).exits(0).stdout, expected);
    };
    answers(EXACT, [(1, 1); 2]);
    // No exit proves that KVM ran the guest.
    if has_virtualization() {
        answers(NATIVE, [(0, 1); 2]);
    }
}

fn native_mode_warns_once_of_exits_that_it_can_miss() {
    run(VCPUS, &EXACT, &["wants_more_exits"]).exits(0).says_nothing();
    let outcome = run(VCPUS, &NATIVE, &["wants_more_exits"]).exits(0);
    assert_eq!(outcome.stderr.lines().count(), 1);
    outcome.says(&["warning: the VMM of EC", "can miss: RDTSC, exceptions."]);
}

fn more_vcpus_than_vms_all_run() {
    let count = scaled(70);
    let outcome = run(VCPUS, &NATIVE, &["many", &count.to_string()]).exits(0);
    assert_eq!(outcome.stdout, format!("ran: {count}\ndone\n"));
    assert_eq!(
        outcome.stderr.matches("more than 64 vCPUs need a KVM VM").count(),
        usize::from(count > 64)
    );
}

/// That is more pieces than KVM has slots.
fn scattered_memory_slows_a_guest_and_no_more() {
    let pieces = scaled(40_000);
    let outcome = run(VCPUS, &NATIVE, &["scattered", &pieces.to_string()]).exits(0);
    assert_eq!(outcome.stdout, format!("sum: 100\nsum: {pieces}\nsum: 0\ndone\n"));
    assert_eq!(
        outcome.stderr.matches("more than 16384 pieces").count(),
        usize::from(pieces > 16384)
    );
}

fn guests_on_two_cpus_share_memory_and_lose_it_at_once() {
    for mode in [EXACT, NATIVE] {
        assert_eq!(
            run(VCPUS, &[&mode[..], &["--cpus", "2"]].concat(), &["two_cpus"]).exits(0).stdout,
            "locked counts: aligned=40000 unaligned=40000\nrecall from another CPU: 255\n\
             unmapped from another CPU: reason=48 later_writes=0\ndone\n"
        );
    }
}

fn a_trace_has_the_operands_and_the_place_of_each_exit() {
    run(VCPUS, &["--trace=exits"], &["details"]).exits(0).says(&[
        "CPUID leaf 0x7 subleaf 0x1, at guest rip 0x100a",
        "WRMSR 0x1b = 0x100000002, at guest rip 0x100f",
        " in vcpus::in_guest",
        "triple fault after #PF",
        "at 0x40000000, then #GP",
        "then #DF",
        "then #GP",
    ]);
}

fn exits_are_explained_in_traces_and_reports() {
    run(VCPUS, &["--trace=exits"], &["unheard"]).exits(123).says(&[
        "event 254: startup",
        "event 33: invalid guest state (TR is unusable)",
        "(vCPU, PD 1, CPU 0) was killed: EPT violation writing 0x123450 (not mapped), and no portal takes event 48",
        "the guest is at 0x18:0x1001 (64-bit code in ring 0): mov [0x123450], ebx",
        "delegated with flag bit 10",
    ]);
}

/// A flat kernel at 1 MiB. It counts down for a while, prints its command line, and exits with the
/// low byte of the loader's magic number.
pub fn multiboot_kernel() -> Vec<u8> {
    let (magic, flags, base) = (0x1bad_b002_u32, 1 << 16, 0x10_0000);
    let header = [magic, flags, (magic + flags).wrapping_neg(), base, base, 0, 0, base + 32];
    let code: [&[u8]; 10] = [
        &[0x89, 0xc7],                   // mov edi, eax
        &[0xb9, 0x00, 0x80, 0x00, 0x00], // mov ecx, 0x8000
        &[0xe2, 0xfe],                   // loop $
        &[0x8b, 0x73, 0x10],             // mov esi, [ebx + 16]
        &[0x66, 0xba, 0xf8, 0x03],       // mov dx, 0x3f8
        &[0xac, 0x84, 0xc0],             // next: lodsb; test al, al
        &[0x74, 0x03],                   // jz end
        &[0xee, 0xeb, 0xf8],             // out dx, al; jmp next
        &[0x89, 0xf8],                   // end: mov eax, edi
        &[0xe6, 0xf4],                   // out 0xf4, al
    ];
    [header.map(u32::to_le_bytes).concat(), code.concat()].concat()
}

fn boot(kernel: &[u8], mode: [&str; 2]) -> Outcome {
    let folder = Folder::with_guest(EXAMPLE_VMM);
    folder.write("kernel", kernel);
    folder.guest(&[&mode[..], &["--module", "kernel one two"]].concat(), &[]).finish()
}

fn the_example_vmm_boots_a_multiboot_kernel() {
    for mode in [EXACT, NATIVE] {
        assert_eq!(boot(&multiboot_kernel(), mode).exits(2).stdout, "kernel one two");
    }
}

fn the_example_vmm_says_what_is_wrong_with_a_kernel() {
    let mut too_high = multiboot_kernel();
    (too_high[15], too_high[19]) = (0x70, 0x70);
    for (kernel, problem) in [(&b"text"[..], "no Multiboot header"), (&too_high, "does not fit")] {
        let outcome = boot(kernel, EXACT).exits(1);
        assert!(outcome.stdout.contains(problem), "{}", outcome.stdout);
    }
}

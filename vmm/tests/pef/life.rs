//! A secure VM from its seal to its end.

use std::fs::File;

use crate::harness::{Run, Scratch};

#[test]
fn the_demo_shows_the_hypervisor_the_shared_page_and_not_the_secret() {
    let run = Scratch::new().pef("--demo", "--seed 1").exits(0).says("|hello hypervisor|");
    assert!(run.console.contains("it was paged out, and came back whole"), "{}", run.console);
    let secret_page = run.messages.lines().find(|line| line.contains("at 0x100000")).unwrap();
    assert!(!secret_page.contains("sesame") && !secret_page.contains("00 00"), "{secret_page}");
}

#[test]
fn a_sealed_guest_lives_its_whole_life() {
    let scratch = Scratch::new();
    scratch.bring("lifecycle").write("initrd", "an initrd\0");
    scratch.write("secret", "42");
    let payload = "--cmdline life --initrd initrd";
    scratch.pef("keygen", "key").exits(0);
    scratch
        .pef("seal", &format!("lifecycle --key key.pub -o blob --secret key=secret {payload}"))
        .exits(0);
    scratch
        .pef("lifecycle", &format!("--key key --blob blob --secure-memory 512K --trace-json trace {payload}"))
        .exits(0)
        .prints("normal\nentered\nshared and unshared\npaged out and in\nplugged and unplugged\nslept\n");

    let trace = scratch.trace();
    assert!(
        trace.iter().any(|entry| entry["purpose"].to_string().contains("secure memory is full"))
    );
    let last: Vec<_> =
        trace.iter().rev().take(2).map(|it| [&it["hypercall"], &it["status"]]).collect();
    assert_eq!(last, [["UV_WRITE_PATE", "U_SUCCESS"], ["UV_SVM_TERMINATE", "U_SUCCESS"]]);
}

#[test]
fn the_trace_nests_calls_and_gives_reasons() {
    let run = Scratch::new().pef("--demo", "--trace --misbehave tamper-image").exits(1);
    let lines = run.messages.lines().filter_map(|line| Some(line.split_once("lpid1 ")?.1));
    let lines: Vec<_> = lines.skip_while(|line| !line.contains("UV_ESM")).collect();
    let expected = [
        "vm UV_ESM(kernel=0x400000, fdt=0x420000) [0x4",
        "  uv H_SVM_INIT_START() (the VM is about to become secure)",
        "    hv UV_REGISTER_MEM_SLOT(lpid=1, gpa=0x0, size=0x4000000, flags=0x0, slot=0) = U_SUCCESS",
        "  uv H_SVM_INIT_START() = H_SUCCESS",
        "  uv H_SVM_PAGE_IN(gpa=0x420000, flags=0x0, order=16) (to check the device tree)",
    ];
    assert!(expected.iter().zip(&lines).all(|(start, line)| line.starts_with(start)), "{lines:#?}");
    run.says("    hv UV_SVM_TERMINATE(lpid=1) = U_SUCCESS")
        .says("  uv H_SVM_INIT_ABORT() = H_PARAMETER")
        .says("fdt=0x420000) = U_PARAMETER: the kernel is not what was sealed");
}

#[test]
fn standard_input_reaches_a_secure_vm() {
    let scratch = Scratch::new();
    let line = "more than the 16 bytes of one call\n";
    let input = File::open(scratch.bring("hello").write("input", line)).unwrap();
    Run::from(scratch.command("hello", "--cmdline echo").stdin(input).output().unwrap())
        .exits(0)
        .prints(&format!("hello from secure mode\n{line}"));
}

#[test]
fn runs_differ_unless_they_have_the_same_seed() {
    let shown =
        ["", "", "--seed 7", "--seed 7"].map(|seed| Scratch::new().pef("--demo", seed).messages);
    assert_ne!(shown[0], shown[1]);
    assert_eq!(shown[2], shown[3]);
}

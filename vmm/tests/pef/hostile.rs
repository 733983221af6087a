//! Hypervisors that work against their guest.

use crate::harness::{Run, Scratch};

/// Little memory, because these hypervisors page out all of it.
fn misbehave(how: &str) -> Run {
    Scratch::new().bring("paging").pef("paging", &format!("--memory 6M --misbehave {how}"))
}

#[test]
fn a_guest_does_not_notice_being_read_or_unmapped() {
    misbehave("read,invalidate").exits(0).prints("...");
}

#[test]
fn a_changed_swapped_or_replayed_page_never_reaches_the_guest() {
    for (how, console) in [("tamper", "."), ("swap", "."), ("replay", "..")] {
        misbehave(how)
            .exits(123)
            .prints(console)
            .says("UV_PAGE_IN is refused: ")
            .says("it was changed, swapped or replayed")
            .says("the ultravisor ended the secure VM in system_call");
    }
}

#[test]
fn a_hypervisor_that_refuses_to_page_is_reported() {
    misbehave("refuse").exits(123).says("it needs page 0x400000, and the hypervisor fails again");
    misbehave("refuse-evict --secure-memory 256K")
        .exits(123)
        .says("secure memory is full, and the");
}

#[test]
fn the_hypervisor_can_change_a_page_only_if_it_is_shared() {
    misbehave("tamper-shared").exits(0).prints(".!.!.!");
    misbehave("tamper-shared,refuse-share").exits(0).prints("not shared\n...");
}

/// Whether the secret is in normal memory, and whether it was in the hypervisor's registers.
fn leaks(scratch: &Scratch, options: &str) -> [bool; 2] {
    const SECRET: u64 = u64::from_be_bytes(*b"a secret");
    scratch.write("file", SECRET.to_be_bytes());
    let machine = "--hypervisor hostile.hv --secret key=file --memory 6M --secure-memory 320K";
    let dumps = "--dump-memory memory --dump-registers registers --timeout 60";
    scratch.pef("secret", &format!("{machine} {dumps} {options}")).exits(0);

    // The guest stores it as a word, and the blob holds its bytes the other way round.
    let memory = scratch.read("memory");
    let pages = memory.chunks(1 << 16).filter(|page| **page != [0; 1 << 16]);
    let in_memory = pages
        .map(String::from_utf8_lossy)
        .any(|it| it.contains("terces a") || it.contains("a secret"));
    let registers = String::from_utf8(scratch.read("registers")).unwrap();
    for vector in ["vector=0xc00", "vector=0x980"] {
        assert!(registers.matches(vector).count() > 10, "{vector} hardly came");
    }
    [in_memory, registers.contains(&format!("{:x}", SECRET as u32))]
}

#[test]
fn a_random_hypervisor_sees_the_secret_only_if_the_guest_gives_it_away() {
    let scratch = Scratch::new();
    scratch.bring("secret").bring("hostile.hv");
    for seed in 0..4 {
        assert_eq!(leaks(&scratch, &format!("--seed {seed}")), [false; 2], "seed {seed}");
    }
    assert_eq!(leaks(&scratch, "--seed 0 --cmdline leak"), [true; 2]);
}

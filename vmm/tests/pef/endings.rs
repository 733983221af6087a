//! Code that cannot go on, and other ways for a run to end.

use std::io::Read;

use crate::harness::{Run, Scratch};

/// Falls through once the VM is secure.
const BECOME_SECURE: &str =
    "mfmsr 9; andis. 9,9,0x40; bne 1f; mr 5,3; li 3,0; ori 3,3,0xf110; sc 2; 1:";

fn run(code: &str, options: &str) -> Run {
    let scratch = Scratch::new();
    scratch.pef(scratch.assemble(code), options)
}

#[test]
fn a_guest_that_cannot_go_on_is_told_why() {
    let cases = [
        ("nop; .long 0x04000000", "word 0x04000000 at 0x400004 is not an instruction"),
        ("fadd 1,2,3", "build with `-msoft-float"),
        ("trap", "through a trap in _start at 0x400000, and has no handler"),
        ("mtspr 319,3", "through an instruction above its privilege"),
        ("hrfid", "through an instruction above its privilege"),
        ("lis 3,0x400; ld 3,8(3)", "it makes a load from 0x4000008, which is not mapped"),
        ("li 3,2; lwarx 3,0,3", "it reserves 0x2, which is not aligned"),
        ("mfmsr 3; ori 3,3,0x30; mtmsrd 3", "with IR and DR off"),
        ("b .", "it branches to itself"),
        ("li 3,0xe0; sc 1", "it waits in H_CEDE"),
        (
            &format!("{BECOME_SECURE} lis 3,0x400; std 3,0(3)"),
            "a store to 0x4000000, which is in no",
        ),
    ];
    for (code, words) in cases {
        run(code, "").exits(123).says(words);
    }
}

#[test]
fn a_hypervisor_cannot_load_from_secure_memory() {
    let scratch = Scratch::new();
    scratch.assemble("li 3,1; sldi 3,3,48; ld 3,0(3)");
    scratch
        .pef("--demo", "--hypervisor code.elf")
        .exits(123)
        .says("the hypervisor cannot go on")
        .says("a load from 0x1000000000000, which leads to secure memory, and MSR[S] is 0");
}

#[test]
fn a_timeout_says_where_the_guest_is() {
    run("nop; b _start", "--timeout 0.1").exits(124).says("a normal VM's kernel is in _start");
}

#[test]
fn a_timeout_ends_a_confined_guest_whose_output_no_one_reads() {
    let (mut reader, writer) = std::io::pipe().unwrap();
    rustix::pipe::fcntl_setpipe_size(&writer, 4096).unwrap();
    let scratch = Scratch::new();
    let chatter = scratch.assemble("li 3,0x58; li 4,0; li 5,16; sc 1; b _start");
    let mut child = scratch.command(chatter, "--timeout 2").stdout(writer).spawn().unwrap();
    reader.read_exact(&mut [0]).unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    assert_eq!(child.wait().unwrap().code(), Some(124));
    assert!(status.contains("Seccomp:\t2"), "{status}");
}

#[test]
fn until_stops_at_its_text() {
    Scratch::new().pef("--demo", "--until ultra").exits(0).prints("normal VM: asking the ultra");
}

#[test]
fn random_words_never_crash_hedrun() {
    let mut random = fastrand::Rng::with_seed(1);
    let scratch = Scratch::new();
    let elf = std::fs::read(scratch.assemble(".fill 64,4,0x11223344")).unwrap();
    let code = elf.windows(4).position(|word| word == 0x1122_3344u32.to_le_bytes()).unwrap();
    for _ in 0..40 {
        let mut elf = elf.clone();
        for word in elf[code..][..256].as_chunks_mut().0 {
            let opcode = random.choice([14, 15, 21, 24, 30, 31, 36, 58, 16, 17, 19]).unwrap();
            *word = (opcode << 26 | random.u32(..1 << 26)).to_le_bytes();
        }
        let run = scratch.pef(scratch.write("random", elf), "--timeout 0.1");
        assert!(matches!(run.status, Some(123 | 124)), "{}", run.messages);
    }
}

//! The interpreter against QEMU's. Each runs the very same file.

use std::ffi::OsStr;
use std::process::Command;

use crate::harness::{Scratch, guest_tuned, tool};
use crate::sequences::{self, STATE_SIZE};

fn qemu(arguments: &[&OsStr]) -> Vec<u8> {
    tool(Command::new("qemu-ppc64le").args(["-cpu", "power9"]).args(arguments))
}

#[test]
fn compiled_programs_give_the_same_results() {
    for tuning in ["-O0", "-O2", "-Os", "-O3 -mcpu=power9"] {
        let elf = guest_tuned("workload", tuning);
        let expected = String::from_utf8(qemu(&[elf.as_ref(), "3".as_ref()])).unwrap();
        assert_eq!(expected.lines().count(), 5);
        Scratch::new().pef(elf, "--cmdline 3").exits(0).prints(&expected);
    }
}

/// `PEF_SEQUENCE_SEED` chooses other sequences.
#[test]
fn random_sequences_leave_the_same_registers_and_memory() {
    let seed = std::env::var("PEF_SEQUENCE_SEED").map_or(1, |text| text.parse().unwrap());
    let mut random = fastrand::Rng::with_seed(seed);
    let bodies: Vec<_> = (0..1000).map(|_| sequences::body(&mut random)).collect();
    let scratch = Scratch::new();
    let elf = scratch.assemble(&sequences::program(&bodies, &mut random));

    let expected = qemu(&[elf.as_ref()]);
    let actual = scratch.pef(elf, "").exits(0).bytes;
    assert_eq!([expected.len(), actual.len()], [bodies.len() * STATE_SIZE; 2]);
    for (body, (actual, expected)) in
        bodies.iter().zip(actual.chunks(STATE_SIZE).zip(expected.chunks(STATE_SIZE)))
    {
        let words = actual.as_chunks().0.iter().zip(expected.as_chunks().0).enumerate();
        for (index, (actual, expected)) in words {
            let [actual, expected] = [actual, expected].map(|word| u64::from_le_bytes(*word));
            assert!(
                actual == expected,
                "word {index} is {actual:#x}, not {expected:#x}, after:\n{body}"
            );
        }
    }
}

/// The one case in which QEMU is no guide: it reports no overflow.
#[test]
fn divde_overflows_when_its_quotient_takes_all_64_bits() {
    const SO_AND_OV: i32 = 3;
    let code = "li 4,3; li 5,4; divdeo 3,4,5; mfxer 4; srdi 4,4,30; li 3,0; ori 3,3,0xf0f4; sc 1";
    let scratch = Scratch::new();
    scratch.pef(scratch.assemble(code), "").exits(SO_AND_OV);
}

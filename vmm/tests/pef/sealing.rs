//! `hedrun pef keygen` and `hedrun pef seal`.

use std::os::unix::fs::PermissionsExt;

use crate::harness::Scratch;

/// The guest of the sample blob, which must never change. Once secure, it exits with the first
/// byte of its secret `x`.
const SAMPLE_GUEST: &str = "
    mfmsr 9; andis. 9,9,0x40; bne 1f
    mr 5,3; li 3,0; ori 3,3,0xf110; sc 2
    li 4,1; b 2f
1:  li 3,0; ori 3,3,0xf14c; li 4,0; li 5,'x'; sldi 5,5,56; sc 2
    srdi 4,4,56
2:  li 3,0; ori 3,3,0xf0f4; sc 1";

pub fn with_samples() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("key", include_bytes!("samples/version-1.key"));
    scratch.write("key.pub", include_bytes!("samples/version-1.key.pub"));
    scratch.write("blob", include_bytes!("samples/version-1.esm"));
    scratch.write("initrd", "disk");
    scratch.assemble(SAMPLE_GUEST);
    scratch
}

pub const SEALED: &str = "--key key --blob blob --cmdline sample --initrd initrd";

#[test]
fn files_of_version_1_open() {
    let scratch = with_samples();
    scratch.pef("code.elf", SEALED).exits(b'*'.into());
    scratch.write("new", "+");
    scratch.pef("seal", "code.elf --key key.pub -o blob --secret x=new").exits(0);
    scratch.pef("code.elf", "--key key --blob blob").exits(b'+'.into());
}

#[test]
fn anything_but_what_was_sealed_is_aborted() {
    let aborted = |scratch: Scratch, options: &str, why: &str| {
        scratch.pef("code.elf", options).exits(1).says(&format!("UV_ESM is aborted: {why}"));
    };
    let scratch = with_samples();
    scratch.assemble(&SAMPLE_GUEST.replace("srdi 4,4,56", "srdi 4,4,48"));
    aborted(scratch, SEALED, "the kernel is not what was sealed");

    let scratch = with_samples();
    scratch.write("initrd", "dusk");
    aborted(scratch, SEALED, "the initrd is not what was sealed");
    aborted(with_samples(), &SEALED.replace("sample", "simple"), "the command line is not what");

    let scratch = with_samples();
    scratch.write("key", include_bytes!("../../src/pef/development-key.pem"));
    aborted(scratch, SEALED, "the ESM blob has no lockbox that this machine's key opens");
    aborted(with_samples(), "--key key --blob-in-initrd --initrd initrd", "there is no ESM blob");
}

#[test]
fn a_new_key_is_private_and_replaces_nothing() {
    let scratch = with_samples();
    scratch.pef("keygen", "new").exits(0);
    assert_eq!(scratch.path("new").metadata().unwrap().permissions().mode() & 0o077, 0);
    scratch.pef("keygen", "key").exits(125).says("cannot create key: File exists");
    scratch.pef("seal", "code.elf --key key -o key").exits(125).says("is not an ESM blob");
    assert_eq!(scratch.read("key"), include_bytes!("samples/version-1.key"));
}

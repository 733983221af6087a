//! A machine key and an ESM blob of version 1 still open.

use crate::harness::{Folder, power_program};

/// What the blob seals. Once secure, it exits with the first byte of its secret `x`.
const SAMPLE_GUEST: &[u32] = &[
    0x7d20_00a6, // mfmsr r9
    0x7529_0040, // andis. r9,r9,64
    0x4082_001c, // bne 24
    0x7c65_1b78, // mr r5,r3
    0x3860_0000, // li r3,0
    0x6063_f110, // ori r3,r3,61712
    0x4400_0042, // sc 2
    0x3880_0001, // li r4,1
    0x4800_0020, // b 40
    0x3860_0000, // li r3,0
    0x6063_f14c, // ori r3,r3,61772
    0x3880_0000, // li r4,0
    0x38a0_0078, // li r5,120
    0x78a5_c1c6, // sldi r5,r5,56
    0x4400_0042, // sc 2
    0x7884_4620, // srdi r4,r4,56
    0x3860_0000, // li r3,0
    0x6063_f0f4, // ori r3,r3,61684
    0x4400_0022, // sc 1
];

#[test]
fn the_sample_key_opens_the_sample_blob_and_new_ones() {
    let folder = Folder::with(&[
        ("key", include_bytes!("../pef/samples/version-1.key")),
        ("key.pub", include_bytes!("../pef/samples/version-1.key.pub")),
        ("blob", include_bytes!("../pef/samples/version-1.esm")),
        ("guest", &power_program(SAMPLE_GUEST)),
        ("initrd", b"disk"),
        ("secret", b"+"),
    ]);
    folder.run("pef guest --key key --blob blob --cmdline sample --initrd initrd", b'*'.into());
    folder.run("pef seal guest --key key.pub -o new --secret x=secret", 0);
    folder.run("pef guest --key key --blob new", b'+'.into());
}

//! Files and options that are wrong.

use crate::sealing::{SEALED, with_samples};

#[test]
fn a_bad_file_is_named_with_its_flaw() {
    let scratch = with_samples();
    let (elf, key, blob) = (scratch.read("code.elf"), scratch.read("key"), scratch.read("blob"));
    let patched = |bytes: &[u8], at: usize, new: &[u8]| {
        [&bytes[..at], new, &bytes[at + new.len()..]].concat()
    };
    let version = blob.windows(12).position(|it| it == b"ibm,esm\0\0\0\0\x03").unwrap() + 20;
    let (as_key, as_blob) = ("code.elf --key bad", "code.elf --key key --blob bad");
    let cases = [
        (Vec::new(), "bad", "cannot load bad: it is not an ELF file"),
        (elf[..40].into(), "bad", "its header cannot be read"),
        (elf[..0x200].into(), "bad", "a segment cannot be read"),
        (patched(&elf, 5, &[2]), "bad", "not for 64-bit little-endian POWER"),
        (patched(&elf, 18, &[62]), "code.elf --hypervisor bad", "not for 64-bit little-endian"),
        (patched(&elf, 16, &[3]), "bad", "Link it with `-static -no-pie`"),
        (patched(&elf, 24, &[1]), "bad", "its entry point, 0x400001,"),
        (elf.clone(), "bad --memory 2M", "does not end within the 2 MiB that it may use"),
        (vec![0; 2 << 20], "code.elf --memory 6M --initrd bad", "Raise --memory"),
        (blob.clone(), as_key, "bad is not a key"),
        (key[..500].into(), as_key, "bad is not a key"),
        (patched(&key, 60, b"!!"), as_key, "bad is damaged"),
        (patched(&key, 24, b"9"), as_key, "bad has version \"9\""),
        (scratch.read("key.pub"), as_key, "bad holds a public key"),
        (vec![0; 1 << 20], as_key, "bad is larger than 64 KiB"),
        (key.clone(), as_blob, "the ESM blob bad is not a well-formed"),
        (blob[..300].into(), as_blob, "the ESM blob bad is not a well-formed"),
        (patched(&blob, version, &[0, 0, 0, 2]), as_blob, "the ESM blob bad has version 2"),
        (Vec::new(), "code.elf --secret a/b=bad", "the name of a secret has"),
        (Vec::new(), "code.elf --secret a=bad --secret a=bad", "two secrets have the name"),
        (Vec::new(), "code.elf --dump-memory bad/file", "cannot write bad/file"),
        (Vec::new(), "missing", "cannot read missing"),
    ];
    for (bytes, arguments, words) in cases {
        scratch.write("bad", bytes);
        let (first, rest) = arguments.split_once(' ').unwrap_or((arguments, ""));
        scratch.pef(first, rest).exits(125).says(words);
    }
}

#[test]
fn bad_usage_exits_with_2() {
    let scratch = with_samples();
    for options in
        ["--demo", "--memory 1T", "--reflect 0x58:9:9", "--reflect 1:10:0", "--unsupported X"]
    {
        scratch.pef("code.elf", options).exits(2);
    }
}

#[test]
fn damaged_headers_never_crash_hedrun() {
    const HEADERS: usize = 64 + 56;
    let mut random = fastrand::Rng::with_seed(1);
    let scratch = with_samples();
    let elf = scratch.read("code.elf");
    for _ in 0..100 {
        let mut bytes = elf.clone();
        for _ in 0..random.usize(1..4) {
            bytes[random.usize(4..HEADERS)] = random.choice([0, 1, 0x7f, 0x80, 0xff]).unwrap();
        }
        let run = scratch.pef(scratch.write("bad", bytes), &format!("{SEALED} --timeout 1"));
        assert!(matches!(run.status, Some(1 | 42 | 123..=125)), "{}", run.messages);
        assert!(!run.messages.contains("panicked"), "{}", run.messages);
    }
}

//! Any bytes as each thing that UV_ESM parses. The first byte says which.

use std::sync::LazyLock;

use chacha20::ChaCha20Rng;
use rsa::rand_core::SeedableRng;

use super::blob::{HASH, digest};
use super::seal::assemble;
use super::tree::Builder;
use super::{BootInfo, Plan, check_blob, cpio, seal};
use crate::pef::abi::{PAGE_SIZE, Status};
use crate::pef::harness::world::*;

const TREE: u8 = 0;
const WHOLE_BLOB: u8 = 1;
const INITRD: u8 = 2;
/// Anyone who has the machine's public key can seal anything.
const DIGESTS: u8 = 3;

pub fn check(input: &[u8]) {
    let Some((part, bytes)) = input.split_first() else { return };
    let bytes = &bytes[..bytes.len().min(PAGE_SIZE as usize)];
    let placed = |bytes: &[u8]| Some(BLOB..BLOB + bytes.len() as u64);
    match part % 4 {
        TREE => {
            if let Ok(boot) = BootInfo::parse(bytes) {
                assert_eq!(BootInfo::parse(&boot.to_tree()), Ok(boot));
                enter(bytes, &SEALED);
            }
        }
        WHOLE_BLOB if check_blob(bytes).is_ok() => {
            enter(&BootInfo { blob: placed(bytes), ..BootInfo::default() }.to_tree(), bytes);
        }
        INITRD => {
            if let Some((blob, archive_size)) = cpio::find_blob(bytes) {
                assert!(blob.len() < archive_size && archive_size <= bytes.len());
                enter(&BootInfo { initrd: placed(bytes), ..BootInfo::default() }.to_tree(), bytes);
            }
        }
        DIGESTS => {
            let files = Builder::new("").child(Builder::new("files")).flatten();
            let random = &mut ChaCha20Rng::from_seed([3; 32]);
            let blob = assemble(plan().machines, bytes, &files, &[4; 32], random).unwrap();
            enter(&BootInfo { blob: placed(&blob), ..BootInfo::default() }.to_tree(), &blob);
        }
        _ => {}
    }
}

static SEALED: LazyLock<Vec<u8>> = LazyLock::new(|| seal(&plan(), [2; 32]).unwrap());

/// A refusal has a documented status, and leaves no secure page behind.
fn enter(tree: &[u8], at_blob: &[u8]) {
    let mut world = World::without_files(PAGES);
    for (gpa, bytes) in [(KERNEL, KERNEL_BYTES), (FDT, tree), (BLOB, at_blob)] {
        world.put(gpa, bytes);
    }
    let Err(refusal) = world.enter() else { return };
    let documented =
        [Status::PARAMETER, Status::P2, Status::PERMISSION, Status::RETRY, Status::NO_KEY];
    assert!(documented.contains(&refusal.status()), "{refusal}");
    assert!(!refusal.to_string().contains(char::is_control), "{refusal:?}");
    assert_eq!(world.uv.secure.available(), PAGES);
}

pub fn seeds() -> Vec<Vec<u8>> {
    let plain = BootInfo { blob: Some(BLOB..BLOB + SEALED.len() as u64), ..BootInfo::default() };
    let (initrd, rtas) = (Some(page(4)..page(5)), Some(page(6)..page(7)));
    let full = BootInfo { initrd, rtas, bootargs: b"ro".into(), ..plain.clone() };
    let files = [("key".into(), b"secret".into())];
    let digests = Builder::new("digests")
        .text("algorithm", HASH)
        .bytes("kernel-size", (KERNEL_BYTES.len() as u64).to_be_bytes())
        .bytes("hedrun,kernel-base", KERNEL.to_be_bytes())
        .bytes("kernel", digest(KERNEL_BYTES))
        .bytes("bootargs", digest(b""));
    let seeds = [
        (TREE, plain.to_tree()),
        (TREE, full.to_tree()),
        (WHOLE_BLOB, SEALED.clone()),
        (WHOLE_BLOB, seal(&Plan { files: &files, ..plan() }, [2; 32]).unwrap()),
        (INITRD, archive(&[("opt/ibm/pef/blob", &SEALED)])),
        (DIGESTS, Builder::new("").child(digests).flatten()),
    ];
    seeds.map(|(part, bytes)| [vec![part], bytes].concat()).into()
}

//! Damaged device trees, blobs and keys.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed};

use super::world::*;
use crate::pef::abi::*;
use crate::pef::esm::{BootInfo, KeyError, MachineKey, Plan, PublicKey, check_blob, seal};

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

/// Words that mean something in a tree: its tokens, and sizes at the edges.
fn changes() -> impl Strategy<Value = Vec<(Index, u32)>> {
    let word = prop_oneof![0..10u32, any::<u32>(), 0..0x400u32, Just(u32::MAX)];
    prop::collection::vec((any::<Index>(), word), 1..4)
}

fn damage(mut bytes: Vec<u8>, changes: &[(Index, u32)]) -> Vec<u8> {
    for (index, word) in changes {
        *index.get_mut(bytes.as_chunks_mut().0) = word.to_be_bytes();
    }
    bytes
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn a_damaged_tree_or_blob_gets_a_documented_status(in_blob: bool, changes in changes()) {
        let files = [("key".into(), b"secret".into())];
        let plan = Plan { bootargs: b"ro", files: &files, ..plan() };
        let boot = BootInfo { bootargs: b"ro".into(), ..BootInfo::default() };
        let mut world = World::new(PAGES, &plan, boot);
        let gpa = if in_blob { BLOB } else { FDT };
        let page = world.normal.page(frame(gpa)).unwrap();
        let size = u32::from_be_bytes(page[4..8].try_into().unwrap()) as usize;
        world.put(gpa, &damage(page[..size].into(), &changes));

        if let Err(refusal) = world.enter() {
            let documented =
                [Status::PARAMETER, Status::P2, Status::PERMISSION, Status::RETRY, Status::NO_KEY];
            prop_assert!(documented.contains(&refusal.status()), "{refusal}");
            prop_assert_eq!(world.uv.secure.available(), PAGES);
        } else {
            prop_assert_eq!(&world.read::<17>(KERNEL), KERNEL_BYTES);
        }
    }

    #[test]
    fn a_key_with_a_changed_character_is_refused_or_still_works(at: Index, new in b'!'..b'~') {
        let mut file = KEY.to_file().as_bytes().to_vec();
        *at.get_mut(&mut file) = new;
        if let Ok(key) = MachineKey::from_file(&file) {
            prop_assert_eq!(key.public(), KEY.public());
        }
    }
}

#[test]
fn every_truncated_blob_is_refused() {
    let blob = seal(&plan(), [0; 32]).unwrap();
    assert_eq!(check_blob(&blob), Ok(()));
    assert!((0..blob.len()).all(|size| check_blob(&blob[..size]).is_err()));
}

#[test]
fn a_key_survives_editors_but_not_a_later_version() {
    let file = KEY.public().to_file();
    let utf16: Vec<_> =
        format!("\u{feff}{file}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let crlf = format!("\u{feff}{}", file.replace('\n', " \r\n"));
    let plain = file.split_once('\n').unwrap().1;
    for variant in [&utf16, crlf.as_bytes(), plain.as_bytes()] {
        assert_eq!(PublicKey::from_file(variant), Ok(KEY.public()));
    }
    let later = file.replace("version: 1", "version: 2");
    assert_eq!(PublicKey::from_file(later.as_bytes()), Err(KeyError::Version("2".into())));
    assert_eq!(MachineKey::from_file(file.as_bytes()).err(), Some(KeyError::Public));
}

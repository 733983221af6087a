//! Making an ESM blob.

use std::collections::BTreeSet;

use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use chacha20::ChaCha20Rng;
use rsa::rand_core::{Rng, SeedableRng};
use thiserror::Error;
use zeroize::Zeroizing;

use super::PublicKey;
use super::blob::{CIPHER, COMPATIBLE, HASH, MAX_BLOB_SIZE, MAX_LOCKBOXES, VERSION, digest};
use super::tree::Builder;

const LONGEST_NAME: usize = 31;

/// What may run, on which machines, with which secrets.
#[derive(Default)]
pub struct Plan<'a> {
    pub machines: &'a [PublicKey],
    pub kernel_base: u64,
    /// As it lies in memory.
    pub kernel: &'a [u8],
    pub bootargs: &'a [u8],
    pub initrd: Option<&'a [u8]>,
    pub rtas: Option<&'a [u8]>,
    pub files: &'a [(String, Vec<u8>)],
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum SealError {
    #[error("a blob is sealed for 1 to {MAX_LOCKBOXES} keys, and not for {0}")]
    Machines(usize),
    #[error(
        "the name of a secret has 1 to {LONGEST_NAME} letters, digits or `,._+-`, unlike {0:?}"
    )]
    BadName(String),
    #[error("two secrets have the name {0:?}")]
    SameName(String),
    #[error("the kernel takes 4 GiB or more")]
    KernelTooLarge,
    #[error("the blob would take {0} bytes, and the limit is {MAX_BLOB_SIZE}")]
    TooLarge(usize),
}

pub fn seal(plan: &Plan<'_>, seed: [u8; 32]) -> Result<Vec<u8>, SealError> {
    check(plan)?;
    let kernel_size = u32::try_from(plan.kernel.len()).map_err(|_| SealError::KernelTooLarge)?;
    let random = &mut ChaCha20Rng::from_seed(seed);
    let mut key = Zeroizing::new([0; 32]);
    random.fill_bytes(&mut *key);

    let files = plan.files.iter().map(|(name, bytes)| sealed_item(name, bytes, &key, random));
    let files = Builder::new("").child(Builder::new("files").with(files, Builder::child)).flatten();
    let parts = [
        ("kernel", Some(plan.kernel)),
        ("bootargs", Some(plan.bootargs)),
        ("initrd", plan.initrd),
        ("rtas", plan.rtas),
        ("hedrun,files", Some(&files)),
    ];
    let parts = parts.into_iter().filter_map(|(name, bytes)| Some((name, digest(bytes?))));
    let digests = Builder::new("digests")
        .text("algorithm", HASH)
        .bytes("kernel-size", kernel_size.to_be_bytes())
        .bytes("hedrun,kernel-base", plan.kernel_base.to_be_bytes())
        .with(parts, |node, (name, digest)| node.bytes(name, digest));
    let digests = Builder::new("").child(digests).flatten();
    assemble(plan.machines, &digests, &files, &key, random)
}

/// `digests` is in the clear, and the items of `files` are sealed already.
pub(super) fn assemble(
    machines: &[PublicKey],
    digests: &[u8],
    files: &[u8],
    key: &[u8; 32],
    random: &mut ChaCha20Rng,
) -> Result<Vec<u8>, SealError> {
    let digests = sealed_item("digests-fdt", digests, key, random);
    let lockboxes = machines.iter().zip(1..).map(|(machine, number)| {
        let fingerprint = Builder::new("pubkey-fingerprint")
            .text("algorithm", "SHA256")
            .bytes("hash", machine.fingerprint());
        Builder::new(&format!("lockbox-{number}"))
            .bytes("encrypted-symkey", machine.wrap_key(key, random))
            .child(fingerprint)
    });
    let blob = Builder::new("")
        .text("compatible", COMPATIBLE)
        .bytes("hedrun,version", VERSION.to_be_bytes())
        .child(Builder::new("lockboxes").with(lockboxes, Builder::child))
        .child(Builder::new("digest").child(digests))
        .child(Builder::new("file").bytes("files-fdt", files))
        .flatten();
    if blob.len() as u64 > MAX_BLOB_SIZE { Err(SealError::TooLarge(blob.len())) } else { Ok(blob) }
}

fn check(plan: &Plan<'_>) -> Result<(), SealError> {
    if !(1..=MAX_LOCKBOXES).contains(&plan.machines.len()) {
        return Err(SealError::Machines(plan.machines.len()));
    }
    let mut names = BTreeSet::new();
    for (name, _) in plan.files {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b",._+-".contains(&byte);
        if !(1..=LONGEST_NAME).contains(&name.len()) || !name.bytes().all(is_allowed) {
            return Err(SealError::BadName(name.clone()));
        }
        if !names.insert(name) {
            return Err(SealError::SameName(name.clone()));
        }
    }
    Ok(())
}

fn sealed_item(name: &str, clear: &[u8], key: &[u8; 32], random: &mut ChaCha20Rng) -> Builder {
    let mut iv = [0; 12];
    random.fill_bytes(&mut iv);
    let mut bytes = clear.to_vec();
    let mac = Aes256Gcm::new(key.into())
        .encrypt_inout_detached(&iv.into(), &[], bytes.as_mut_slice().into())
        .expect("an item is far below the length limit of GCM");
    Builder::new(name)
        .text("algorithm", CIPHER)
        .bytes("iv", iv)
        .bytes("mac", mac)
        .bytes("ciphertext", bytes)
}

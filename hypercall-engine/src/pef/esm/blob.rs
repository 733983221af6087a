//! Opening an ESM blob. Properties that start with `hedrun,` are invented, and may be absent.

use std::collections::BTreeMap;

use aes_gcm::aead::consts::U16;
use aes_gcm::aes::Aes256;
use aes_gcm::{AeadInOut, Aes256Gcm, AesGcm, KeyInit};
use rsa::rand_core::CryptoRng;
use rsa::sha2::{Digest as _, Sha512};
use thiserror::Error;
use zeroize::Zeroizing;

use super::MachineKey;
use super::tree::{Node, TreeError, optional};

pub const MAX_BLOB_SIZE: u64 = 1 << 20;
/// Trying one takes an RSA operation.
pub(super) const MAX_LOCKBOXES: usize = 32;
pub(super) const VERSION: u32 = 1;
pub(super) const COMPATIBLE: &str = "ibm,esm";
pub(super) const CIPHER: &str = "AES256-GCM";
pub(super) const HASH: &str = "SHA512";

pub(super) type Digest = [u8; 64];
pub(in crate::pef) type Files = BTreeMap<String, Zeroizing<Vec<u8>>>;

/// Each message follows the name of the blob.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum BlobError {
    #[error(transparent)]
    Tree(#[from] TreeError),
    #[error("has version {0}, and this hedrun reads version {VERSION}")]
    Version(u64),
    #[error("has more than {MAX_LOCKBOXES} lockboxes")]
    TooManyLockboxes,
    #[error("has no lockbox that this machine's key opens")]
    WrongKey,
    #[error("was changed after it was sealed")]
    Changed,
}

pub(super) struct Contents {
    pub kernel: Digest,
    pub kernel_size: u64,
    pub kernel_base: Option<u64>,
    pub bootargs: Digest,
    pub initrd: Option<Digest>,
    pub rtas: Option<Digest>,
    pub files: Files,
}

pub(super) fn digest(bytes: &[u8]) -> Digest {
    Sha512::digest(bytes).into()
}

/// Checks what can be checked without a key.
pub fn check_blob(blob: &[u8]) -> Result<(), BlobError> {
    let root = Node::root(blob)?;
    expect_text(root, "compatible", COMPATIBLE)?;
    let version = optional(root.number("hedrun,version"))?;
    if let Some(version) = version.filter(|version| *version != VERSION.into()) {
        return Err(BlobError::Version(version));
    }
    if root.child("lockboxes")?.children().count() > MAX_LOCKBOXES {
        return Err(BlobError::TooManyLockboxes);
    }
    root.child("digest")?.child("digests-fdt")?;
    Ok(())
}

/// The blob's own key is wiped before this returns.
pub(super) fn open(
    blob: &[u8],
    machine: &MachineKey,
    random: &mut impl CryptoRng,
) -> Result<Contents, BlobError> {
    check_blob(blob)?;
    let root = Node::root(blob)?;
    let mut wrapped =
        root.child("lockboxes")?.children().filter_map(|it| it.bytes("encrypted-symkey").ok());
    let key = wrapped.find_map(|it| machine.unwrap_key(it, random)).ok_or(BlobError::WrongKey)?;
    let key = key[..].try_into().map_err(|_| TreeError::BadValue("encrypted-symkey"))?;

    let digests = open_item(root.child("digest")?.child("digests-fdt")?, key)?;
    let digests = Node::root(&digests)?.child("digests")?;
    expect_text(digests, "algorithm", HASH)?;

    // Sealed items are not bound to their names, so only this digest keeps them from being swapped.
    let files_tree = optional(root.child("file").and_then(|file| file.bytes("files-fdt")))?;
    let sealed_files = optional(digests.array("hedrun,files"))?;
    if sealed_files.is_some_and(|sealed| sealed != digest(files_tree.unwrap_or_default())) {
        return Err(BlobError::Changed);
    }
    let mut files = Files::new();
    if let Some(tree) = files_tree {
        for file in Node::root(tree)?.child("files")?.children() {
            files.insert(file.name().into(), open_item(file, key)?);
        }
    }
    Ok(Contents {
        kernel: digests.array("kernel")?,
        kernel_size: digests.number("kernel-size")?,
        kernel_base: optional(digests.number("hedrun,kernel-base"))?,
        bootargs: digests.array("bootargs")?,
        initrd: optional(digests.array("initrd"))?,
        rtas: optional(digests.array("rtas"))?,
        files,
    })
}

fn expect_text(node: Node<'_>, name: &'static str, text: &str) -> Result<(), TreeError> {
    if node.text(name)? == text.as_bytes() { Ok(()) } else { Err(TreeError::BadValue(name)) }
}

fn open_item(item: Node<'_>, key: &[u8; 32]) -> Result<Zeroizing<Vec<u8>>, BlobError> {
    expect_text(item, "algorithm", CIPHER)?;
    let tag = item.array::<16>("mac")?.into();
    let mut bytes = Zeroizing::new(item.bytes("ciphertext")?.to_vec());
    let buffer = bytes.as_mut_slice().into();
    let opened = match item.array::<12>("iv") {
        Ok(iv) => Aes256Gcm::new(key.into()).decrypt_inout_detached(&iv.into(), &[], buffer, &tag),
        Err(_) => {
            let iv = item.array::<16>("iv")?.into();
            AesGcm::<Aes256, U16>::new(key.into()).decrypt_inout_detached(&iv, &[], buffer, &tag)
        }
    };
    opened.map(|()| bytes).map_err(|_| BlobError::Changed)
}

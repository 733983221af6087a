//! A machine's RSA key pair, and its files: a version line, then PEM.

use chacha20::ChaCha20Rng;
use rsa::pkcs1::{DecodeRsaPrivateKey, DecodeRsaPublicKey};
use rsa::pkcs8::{
    DecodePrivateKey, DecodePublicKey, EncodePrivateKey, EncodePublicKey, LineEnding,
};
use rsa::rand_core::{CryptoRng, SeedableRng};
use rsa::sha2::{Digest, Sha256};
use rsa::traits::PublicKeyParts;
use thiserror::Error;
use zeroize::Zeroizing;

const VERSION_FIELD: &str = "hedrun-pef-key-version:";
const VERSION: &str = "1";
const BITS: usize = 2048;

/// Each message follows the name of the file.
#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum KeyError {
    #[error("is not a key: it has no PEM block from `-----BEGIN` to `-----END`")]
    NotPem,
    #[error("has version {0:?}, and this hedrun reads version {VERSION}")]
    Version(String),
    #[error("holds a public key, and the machine needs its private one")]
    Public,
    #[error("holds a PEM block of the kind {0:?}, and not an unencrypted RSA key")]
    Kind(String),
    #[error("is damaged, or not an RSA key: {0}")]
    Damaged(String),
    #[error("has {0} bits, and a key needs at least {BITS}")]
    TooShort(u32),
}

/// Wipes itself when dropped.
#[derive(Clone)]
pub struct MachineKey(rsa::PrivateKey);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey(rsa::PublicKey);

impl MachineKey {
    pub fn generate(seed: [u8; 32]) -> Self {
        Self::with_bits(BITS, seed)
    }

    pub(in crate::pef) fn with_bits(bits: usize, seed: [u8; 32]) -> Self {
        let key = rsa::PrivateKey::new(&mut ChaCha20Rng::from_seed(seed), bits);
        Self(key.expect("the size is valid, and the generator cannot fail"))
    }

    pub fn from_file(file: &[u8]) -> Result<Self, KeyError> {
        let (kind, pem) = pem_block(file)?;
        let key = match &*kind {
            "PRIVATE KEY" => rsa::PrivateKey::from_pkcs8_pem(&pem).map_err(damaged)?,
            "RSA PRIVATE KEY" => rsa::PrivateKey::from_pkcs1_pem(&pem).map_err(damaged)?,
            "PUBLIC KEY" | "RSA PUBLIC KEY" => return Err(KeyError::Public),
            _ => return Err(KeyError::Kind(kind)),
        };
        check_size(key.as_public_key())?;
        Ok(Self(key))
    }

    pub fn to_file(&self) -> Zeroizing<String> {
        let pem = self.0.to_pkcs8_pem(LineEnding::LF).expect("a key of two primes can be encoded");
        Zeroizing::new([VERSION_FIELD, " ", VERSION, "\n", &pem].concat())
    }

    pub fn public(&self) -> PublicKey {
        PublicKey(self.0.to_public_key())
    }

    pub(super) fn unwrap_key(
        &self,
        wrapped: &[u8],
        random: &mut impl CryptoRng,
    ) -> Option<Zeroizing<Vec<u8>>> {
        self.0.oaep_decrypt_with_rng::<Sha256, _>(random, wrapped).ok().map(Zeroizing::new)
    }
}

impl PublicKey {
    /// Takes the file of a private key too.
    pub fn from_file(file: &[u8]) -> Result<Self, KeyError> {
        let (kind, pem) = pem_block(file)?;
        let key = match &*kind {
            "PUBLIC KEY" => rsa::PublicKey::from_public_key_pem(&pem).map_err(damaged)?,
            "RSA PUBLIC KEY" => rsa::PublicKey::from_pkcs1_pem(&pem).map_err(damaged)?,
            _ => return Ok(MachineKey::from_file(file)?.public()),
        };
        check_size(&key)?;
        Ok(Self(key))
    }

    pub fn to_file(&self) -> String {
        let pem = self.0.to_public_key_pem(LineEnding::LF).expect("a valid key can be encoded");
        format!("{VERSION_FIELD} {VERSION}\n{pem}")
    }

    /// The SHA-256 of [the key's file](Self::to_file).
    pub(super) fn fingerprint(&self) -> [u8; 32] {
        Sha256::digest(self.to_file()).into()
    }

    pub(super) fn wrap_key(&self, key: &[u8; 32], random: &mut impl CryptoRng) -> Vec<u8> {
        let wrapped = self.0.oaep_encrypt_with_rng::<Sha256, _>(random, key);
        wrapped.expect("32 bytes fit under a key of 2048 bits")
    }
}

fn check_size(key: &rsa::PublicKey) -> Result<(), KeyError> {
    let bits = key.n().bit_width();
    if (bits as usize) < BITS { Err(KeyError::TooShort(bits)) } else { Ok(()) }
}

fn damaged(error: impl ToString) -> KeyError {
    KeyError::Damaged(error.to_string())
}

/// Returns the label and the tidied text of the first block. A file without a version is plain
/// PEM, as OpenSSL writes it.
fn pem_block(file: &[u8]) -> Result<(String, Zeroizing<String>), KeyError> {
    // All that matters is ASCII. Dropping the rest undoes byte-order marks and UTF-16.
    let mut text = Zeroizing::new(String::with_capacity(file.len()));
    text.extend(file.iter().filter(|byte| (1..0x80).contains(*byte)).map(|byte| char::from(*byte)));
    let lines = || text.split(['\r', '\n']).map(str::trim).filter(|line| !line.is_empty());
    let version = lines().find_map(|line| line.strip_prefix(VERSION_FIELD)).map(str::trim);
    if let Some(version) = version.filter(|version| *version != VERSION) {
        return Err(KeyError::Version(version.into()));
    }
    let label = lines().find_map(|line| line.strip_prefix("-----BEGIN ")?.strip_suffix("-----"));
    let label = label.ok_or(KeyError::NotPem)?;
    let mut pem = Zeroizing::new(String::with_capacity(text.len() + 1));
    for line in lines().skip_while(|line| !line.starts_with("-----BEGIN ")) {
        pem.extend([line, "\n"]);
        if line.starts_with("-----END ") {
            return Ok((label.into(), pem));
        }
    }
    Err(KeyError::NotPem)
}

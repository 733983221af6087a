//! The encryption of pages that leave secure memory.

use aes_gcm::aead::inout::InOutBuf;
use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use rsa::rand_core::CryptoRng;
use zeroize::Zeroizing;

use super::abi::PageBytes;

/// What it takes to open one ciphertext. It stays in the ultravisor, filed under the page, so an
/// older ciphertext or another page's has nothing to match.
#[derive(Clone, Copy, Debug)]
pub struct Receipt {
    serial: u64,
    tag: [u8; 16],
}

/// One for each secure VM. The key schedule is boxed, so that moves leave no copies behind, and
/// wipes itself when dropped.
pub struct PageCipher {
    cipher: Box<Aes256Gcm>,
    pages_encrypted: u64,
}

impl PageCipher {
    pub fn new(random: &mut impl CryptoRng) -> Self {
        let mut key = Zeroizing::new([0; 32]);
        random.fill_bytes(&mut *key);
        Self { cipher: Box::new(Aes256Gcm::new((&*key).into())), pages_encrypted: 0 }
    }

    pub fn encrypt(&mut self, gfn: u64, clear: &PageBytes, out: &mut PageBytes) -> Receipt {
        self.pages_encrypted += 1;
        let serial = self.pages_encrypted;
        let tag = self
            .cipher
            .encrypt_inout_detached(&nonce(serial).into(), &gfn.to_be_bytes(), pair(clear, out))
            .expect("a page is far below the length limit of GCM");
        Receipt { serial, tag: tag.into() }
    }

    /// Returns whether the ciphertext is the one of the receipt.
    #[must_use]
    pub fn decrypt(
        &self,
        gfn: u64,
        receipt: Receipt,
        encrypted: &PageBytes,
        out: &mut PageBytes,
    ) -> bool {
        let (nonce, tag) = (nonce(receipt.serial).into(), receipt.tag.into());
        let buffers = pair(encrypted, out);
        self.cipher.decrypt_inout_detached(&nonce, &gfn.to_be_bytes(), buffers, &tag).is_ok()
    }
}

fn nonce(serial: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&serial.to_be_bytes());
    nonce
}

fn pair<'i, 'o>(input: &'i PageBytes, output: &'o mut PageBytes) -> InOutBuf<'i, 'o, u8> {
    InOutBuf::new(input, output).expect("both are one page long")
}

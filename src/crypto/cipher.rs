//! AES-256-GCM under one derived key. The nonce is a number that the caller uses once under that key.

use aws_lc_rs::aead::{Aad, LessSafeKey, Nonce, UnboundKey};

use crate::format::{CIPHER_CHUNK, PLAIN_CHUNK, TAG_LEN, decrypted_len};
use crate::prelude::*;

pub struct Cipher(LessSafeKey);

fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[..8].copy_from_slice(&number.to_le_bytes());
    Nonce::assume_unique_for_key(bytes)
}

impl Cipher {
    pub(super) fn new(key: UnboundKey) -> Self {
        Self(LessSafeKey::new(key))
    }

    /// `to` has room for the tag too. `context` is authenticated, and not stored.
    pub fn encrypt_into(&self, number: u64, context: &[u8], plain: &[u8], to: &mut [u8]) {
        let (body, tag) = to.split_at_mut(plain.len());
        self.0
            .seal_out_of_place_scatter(nonce(number), Aad::from(context), plain, body, &[], tag)
            .expect("the lengths fit");
    }

    pub fn encrypt(&self, number: u64, context: &[u8], plain: &[u8]) -> Vec<u8> {
        let mut encrypted = vec![0; plain.len() + TAG_LEN];
        self.encrypt_into(number, context, plain, &mut encrypted);
        encrypted
    }

    fn decrypt_into(
        &self,
        number: u64,
        context: &[u8],
        encrypted: &[u8],
        to: &mut [u8],
    ) -> Option<()> {
        let (body, tag) = encrypted.split_last_chunk::<TAG_LEN>()?;
        self.0.open_separate_gather(nonce(number), Aad::from(context), body, tag, to).ok()
    }

    /// `None` unless these are the bytes that were encrypted with this number and context.
    pub fn decrypt(&self, number: u64, context: &[u8], encrypted: &[u8]) -> Option<Vec<u8>> {
        let mut plain = vec![0; encrypted.len().checked_sub(TAG_LEN)?];
        self.decrypt_into(number, context, encrypted, &mut plain).map(|()| plain)
    }

    /// A whole stripe, each chunk under its own number.
    pub fn encrypt_chunks(&self, plain: &[u8], to: &mut [u8]) {
        for (number, (plain, to)) in
            plain.chunks(PLAIN_CHUNK).zip(to.chunks_mut(CIPHER_CHUNK)).enumerate()
        {
            self.encrypt_into(number as u64, &[], plain, to);
        }
    }

    /// Whole chunks of a stripe, from the one with the number `first` on.
    pub fn decrypt_chunks(&self, first: usize, encrypted: &[u8]) -> Option<Bytes> {
        let mut plain = crate::sys::Buffer::to_overwrite(decrypted_len(encrypted.len()));
        let chunks = encrypted.chunks(CIPHER_CHUNK).zip(plain.chunks_mut(PLAIN_CHUNK));
        chunks.enumerate().try_for_each(|(at, (chunk, to))| {
            self.decrypt_into((first + at) as u64, &[], chunk, to)
        })?;
        Some(plain.into())
    }
}

//! What an encrypted pool stores beside its ciphertext. `docs/security.md` has the construction.

use crate::prelude::*;

pub const TAG_LEN: usize = 16;
/// A stripe's packed bytes are encrypted in chunks of this length. With its tag, each is one block of a
/// shard.
pub const PLAIN_CHUNK: usize = CIPHER_CHUNK - TAG_LEN;
pub const CIPHER_CHUNK: usize = 4096;

pub fn encrypted_len(plain_len: usize) -> usize {
    plain_len + plain_len.div_ceil(PLAIN_CHUNK) * TAG_LEN
}

/// The most plain bytes that fit.
pub fn decrypted_len(encrypted_len: usize) -> usize {
    encrypted_len.saturating_sub(encrypted_len.div_ceil(CIPHER_CHUNK) * TAG_LEN)
}

/// Drawn at random for each key that is derived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Salt(pub [u8; 16]);

/// What Argon2id spends on a passphrase.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct HashCost {
    pub kibibytes: u32,
    pub passes: u32,
    pub lanes: u32,
}

/// The pool's key, encrypted under its passphrase.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct WrappedKey {
    /// Counts the changes of passphrase.
    pub serial: u64,
    pub cost: HashCost,
    pub salt: Salt,
    /// With its tag.
    pub ciphertext: Vec<u8>,
}

/// Bytes that were encrypted under a key of their own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Encrypted {
    pub salt: Salt,
    /// With its tag.
    pub ciphertext: Bytes,
}

//! The pool's key: how a passphrase wraps it, and the keys that are derived from it.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use aws_lc_rs::aead::{AES_256_GCM, UnboundKey};
use aws_lc_rs::{hkdf, hmac};
use zeroize::Zeroizing;

use super::cipher::Cipher;
use super::passphrase::Passphrase;
use crate::format::{HashCost, Ino, PoolId, Salt, StripeId, WrappedKey};
use crate::prelude::*;

const KEY_LEN: usize = 32;
const NAME_HASH_LEN: usize = 16;
/// RFC 9106's choice for machines with little memory. Tests unlock thousands of times.
const COST: HashCost = match cfg!(test) {
    false => HashCost { kibibytes: 64 << 10, passes: 3, lanes: 4 },
    true => HashCost { kibibytes: 8, passes: 1, lanes: 1 },
};
/// The cost is read from a disk, before anything can vouch for it.
const MAX_COST: HashCost = HashCost { kibibytes: 1 << 20, passes: 16, lanes: 16 };

/// It has no `Debug`, so that it cannot reach a log.
pub struct PoolKey {
    pool: PoolId,
    secret: Zeroizing<[u8; KEY_LEN]>,
    names: hmac::Key,
}

/// What a derived key is for. A key for one use is no good for another.
#[derive(Clone, Copy, Serialize)]
pub enum KeyUse {
    Names,
    Stripe(StripeId),
    JournalRecord,
    Index,
}

fn fill_randomly(bytes: &mut [u8]) {
    aws_lc_rs::rand::fill(bytes).expect("AWS-LC aborts rather than fail");
}

fn new_salt() -> Salt {
    let mut salt = Salt([0; _]);
    fill_randomly(&mut salt.0);
    salt
}

fn derive<K: hkdf::KeyType, T: for<'a> From<hkdf::Okm<'a, K>>>(
    secret: &[u8],
    pool: PoolId,
    key_use: KeyUse,
    salt: Salt,
    kind: K,
) -> T {
    let context = postcard::to_stdvec(&("coopfs", pool, key_use)).expect("plain data");
    let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, &salt.0).extract(secret);
    extracted.expand(&[&context], kind).expect("a key is short").into()
}

/// The cipher that wraps the pool's key, or `None` if the cost is out of range.
fn wrapping_cipher(passphrase: &Passphrase, cost: HashCost, salt: Salt) -> Option<Cipher> {
    let is_bounded = cost.kibibytes <= MAX_COST.kibibytes
        && cost.passes <= MAX_COST.passes
        && cost.lanes <= MAX_COST.lanes;
    let params = is_bounded
        .then(|| Params::new(cost.kibibytes, cost.passes, cost.lanes, Some(KEY_LEN)).ok())??;
    // The key follows from this memory, so it is wiped too.
    let mut memory = Zeroizing::new(vec![Block::new(); params.block_count()]);
    let (argon2, mut key) =
        (Argon2::new(Algorithm::Argon2id, Version::V0x13, params), Zeroizing::new([0; KEY_LEN]));
    argon2
        .hash_password_into_with_memory(passphrase.as_bytes(), &salt.0, &mut *key, &mut memory[..])
        .ok()?;
    UnboundKey::new(&AES_256_GCM, &*key).ok().map(Cipher::new)
}

impl PoolKey {
    pub fn generate(pool: PoolId) -> Self {
        let mut secret = Zeroizing::new([0; KEY_LEN]);
        fill_randomly(&mut *secret);
        Self::new(pool, secret)
    }

    fn new(pool: PoolId, secret: Zeroizing<[u8; KEY_LEN]>) -> Self {
        Self {
            pool,
            names: derive(&*secret, pool, KeyUse::Names, Salt([0; _]), hmac::HMAC_SHA256),
            secret,
        }
    }

    pub fn wrap(&self, passphrase: &Passphrase, serial: u64) -> WrappedKey {
        let salt = new_salt();
        let cipher = wrapping_cipher(passphrase, COST, salt).expect("our own cost is in range");
        WrappedKey {
            serial,
            cost: COST,
            salt,
            ciphertext: cipher.encrypt(serial, self.pool.0.as_bytes(), &*self.secret),
        }
    }

    /// `None` if the passphrase is wrong.
    pub fn unwrap(pool: PoolId, wrapped: &WrappedKey, passphrase: &Passphrase) -> Option<Self> {
        let cipher = wrapping_cipher(passphrase, wrapped.cost, wrapped.salt)?;
        let secret = Zeroizing::new(cipher.decrypt(
            wrapped.serial,
            pool.0.as_bytes(),
            &wrapped.ciphertext,
        )?);
        Some(Self::new(pool, Zeroizing::new(secret[..].try_into().ok()?)))
    }

    /// A key that has never encrypted anything. Copies of a pool reuse every id, so only the salt makes it so.
    pub fn new_cipher(&self, key_use: KeyUse) -> (Salt, Cipher) {
        let salt = new_salt();
        (salt, self.cipher(key_use, salt))
    }

    /// Only to decrypt with.
    pub fn cipher(&self, key_use: KeyUse, salt: Salt) -> Cipher {
        Cipher::new(derive(&*self.secret, self.pool, key_use, salt, &AES_256_GCM))
    }

    /// Equal names of two inodes hash differently.
    pub fn hash_name(&self, ino: Ino, name: &[u8]) -> [u8; NAME_HASH_LEN] {
        let mut context = hmac::Context::with_key(&self.names);
        context.update(&ino.0.to_le_bytes());
        context.update(name);
        *context.sign().as_ref().first_chunk().expect("SHA-256 is longer")
    }
}

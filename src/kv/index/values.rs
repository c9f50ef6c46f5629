//! Encrypts the values that sled stores. Each starts with its key's salt and its number under that key.

use quick_cache::sync::Cache;
use sled::InlineArray;

use crate::crypto::{Cipher, KeyUse, PoolKey};
use crate::format::Salt;
use crate::prelude::*;

/// Keeps the bytes under one key well within what GCM allows.
const VALUES_PER_KEY: u32 = 1 << 28;
const CACHED_KEYS: usize = 1024;

pub struct ValueCipher {
    key: Arc<PoolKey>,
    /// With the next number. It is never stored, so no number is used again after a crash.
    current: Mutex<(Salt, Cipher, u32)>,
    by_salt: Cache<Salt, Arc<Cipher>>,
}

impl ValueCipher {
    pub fn new(key: Arc<PoolKey>) -> Self {
        let (salt, cipher) = key.new_cipher(KeyUse::Index);
        Self { key, current: Mutex::new((salt, cipher, 0)), by_salt: Cache::new(CACHED_KEYS) }
    }

    /// The result is good only under this key of the index.
    pub fn encrypt(&self, key: &[u8], value: &[u8]) -> Vec<u8> {
        let (salt, cipher, next) = &mut *self.current.lock();
        if *next == VALUES_PER_KEY {
            ((*salt, *cipher), *next) = (self.key.new_cipher(KeyUse::Index), 0);
        }
        let number = mem::replace(next, *next + 1);
        [&salt.0[..], &number.to_le_bytes(), &cipher.encrypt(number.into(), key, value)].concat()
    }

    pub fn decrypt(&self, key: &[u8], stored: &[u8]) -> io::Result<InlineArray> {
        let open = || {
            let (&salt, rest) = stored.split_first_chunk()?;
            let (&number, encrypted) = rest.split_first_chunk()?;
            let derive = || Ok::<_, ()>(Arc::new(self.key.cipher(KeyUse::Index, Salt(salt))));
            let cipher = self.by_salt.get_or_insert_with(&Salt(salt), derive).ok()?;
            cipher.decrypt(u32::from_le_bytes(number).into(), key, encrypted)
        };
        open().map(Into::into).ok_or_else(|| io::Error::other("a value is not what was encrypted"))
    }
}

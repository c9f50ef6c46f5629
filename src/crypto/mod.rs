//! Keys and ciphers of an encrypted pool, on aws-lc-rs and argon2. `docs/security.md` has the construction.

mod cipher;
mod key;
mod passphrase;

pub use cipher::Cipher;
pub use key::{KeyUse, PoolKey};
pub use passphrase::Passphrase;

//! Gets a passphrase from a file, from systemd or from the terminal, and never from an argument.

use std::io::IsTerminal;

use anyhow::{Context, Result, ensure};
use zeroize::Zeroizing;

use crate::crypto::Passphrase;
use crate::prelude::*;
use crate::sys::{as_self, keep_secrets};

/// The name that a unit gives it, as in `LoadCredential=coopfs.passphrase:/etc/coopfs/photos.passphrase`.
const CREDENTIAL: &str = "coopfs.passphrase";

/// Whether a command may ask on the terminal.
#[derive(Clone, Copy, PartialEq)]
pub enum Prompt {
    Allowed,
    Never,
}

/// It is read at most once, since it may be typed or come through a pipe.
#[derive(Clone, Default)]
pub struct PassphraseSource {
    file: Option<PathBuf>,
    known: OnceLock<Passphrase>,
}

impl PassphraseSource {
    pub fn new(file: Option<PathBuf>) -> Self {
        Self { file, known: OnceLock::new() }
    }

    /// A file or a credential counts even for a pool that does not seem encrypted, which is then refused.
    pub fn get(
        &self,
        pool: &Path,
        is_encrypted: bool,
        prompt: Prompt,
    ) -> Result<Option<&Passphrase>> {
        let passphrase = match self.file.clone().or_else(credential) {
            _ if self.known.get().is_some() => return Ok(self.known.get()),
            Some(path) => read(&path)?,
            None if is_encrypted && prompt == Prompt::Allowed => {
                ask(&format!("Passphrase of {pool:?}"), "--passphrase-file")?
            }
            None => return Ok(None),
        };
        Ok(Some(self.known.get_or_init(|| passphrase)))
    }
}

/// The file that systemd has the passphrase in, if it has.
pub fn credential() -> Option<PathBuf> {
    Some(Path::new(&std::env::var_os("CREDENTIALS_DIRECTORY")?).join(CREDENTIAL))
        .filter(|path| as_self(|| path.exists()))
}

fn read(path: &Path) -> Result<Passphrase> {
    keep_secrets()?;
    let read = as_self(|| File::open(path)).and_then(Passphrase::read);
    read.with_context(|| format!("cannot use the passphrase in {path:?}"))
}

/// `flag` is the one that would have given it.
fn ask(question: &str, flag: &str) -> Result<Passphrase> {
    keep_secrets()?;
    // Both ends of a pipe may ask, and must take turns. `/dev/tty` is one file for all terminals.
    let terminal = File::open("/dev/stderr").ok().filter(File::is_terminal);
    terminal.as_ref().map(File::lock).transpose()?;
    let typed = rpassword::prompt_password(format!("{question}: ")).map(Zeroizing::new).ok();
    let typed = typed.with_context(|| {
        format!("a passphrase is needed, and there is no terminal to ask on; give {flag}")
    })?;
    Passphrase::read(typed.as_bytes()).context("cannot use that passphrase")
}

/// One that is typed must be typed twice, since a slip would lose the pool.
pub fn new_passphrase(file: Option<&Path>, flag: &str) -> Result<Passphrase> {
    if let Some(path) = file {
        return read(path);
    }
    let first = ask("New passphrase", flag)?;
    ensure!(ask("The same again", flag)? == first, "the two differ, so nothing has changed");
    Ok(first)
}

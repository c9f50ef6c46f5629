//! Serves one directory as a disk, until a signal comes.

use std::path::Path;

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use super::directories::resolve;
use super::monitor::notify;
use crate::disk::{Key, Server};

pub fn serve(directory: &Path, address: &str, key_file: &Path) -> Result<()> {
    let (root, key) = (resolve(directory, None)?, Key::load(key_file)?);
    anyhow::ensure!(root.is_dir() || !root.exists(), "{root:?} is not a directory; choose one");
    // The directory may be deleted and made again, and must not be kept busy.
    std::env::set_current_dir("/")?;
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    let server = Server::start(&root, address, key.into())
        .with_context(|| format!("cannot listen on {address:?}; give a free HOST:PORT"))?;
    log::info!("serving {root:?} on {}", server.address);
    notify(&[NotifyState::Ready]);
    signals.forever().next();
    Ok(())
}

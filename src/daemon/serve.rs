//! Serves one directory as a disk, until a signal comes.

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::admin::{Exporter, metrics, notify, resolve_directory};
use crate::backend::ClusterKey;
use crate::prelude::*;
use crate::server::Server;

pub fn serve_directory(
    directory: &Path,
    address: &str,
    key_file: &Path,
    metrics: Option<&str>,
) -> Result<()> {
    let (root, key) = (resolve_directory(directory, None)?, ClusterKey::load(key_file)?);
    anyhow::ensure!(root.is_dir() || !root.exists(), "{root:?} is not a directory; choose one");
    // The directory may be deleted and made again, and must not be kept busy.
    std::env::set_current_dir("/")?;
    let exporter = metrics.map(Exporter::bind).transpose()?;
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    let server = Server::start(&root, address, key.into())
        .with_context(|| format!("cannot listen on {address:?}; give a free HOST:PORT"))?;
    log::info!("serving {root:?} on {}", server.address);
    let stats = server.stats.clone();
    exporter
        .map(|to| to.serve(Arc::new(move || Ok(metrics::of_server(&root, &stats)?))))
        .transpose()?;
    notify(&[NotifyState::Ready]);
    signals.forever().next();
    Ok(())
}

//! Serves one directory or bucket as a disk, until a signal comes.

use anyhow::{Context, Result, bail, ensure};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::admin::{Exporter, metrics, notify, open_bucket, resolve_location};
use crate::backend::ClusterKey;
use crate::devices::DiskSettings;
use crate::format::Location;
use crate::prelude::*;
use crate::server::{ServedPlace, Server};

pub fn serve_disk(
    typed: &Path,
    address: &str,
    key_file: &Path,
    metrics: Option<&str>,
) -> Result<()> {
    let (location, key) = (resolve_location(typed, None)?, ClusterKey::load(key_file)?);
    let place = match &location {
        Location::Directory(root) => {
            ensure!(root.is_dir() || !root.exists(), "{root:?} is not a directory; choose one");
            ServedPlace::directory(root)
        }
        Location::Bucket(bucket) => {
            ServedPlace::Bucket(open_bucket(bucket, DiskSettings::DEFAULT_TIMEOUT)?)
        }
        Location::Server(_) => {
            bail!("{location:?} is a server already; give a directory or a bucket")
        }
    };
    // The directory may be deleted and made again, and must not be kept busy.
    std::env::set_current_dir("/")?;
    let (exporter, stats) = (metrics.map(Exporter::bind).transpose()?, place.stats().clone());
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    let server = Server::start(place, address, key.into())
        .with_context(|| format!("cannot listen on {address:?}; give a free HOST:PORT"))?;
    log::info!("serving {location:?} on {}", server.address);
    let path = PathBuf::from(location);
    exporter
        .map(|to| to.serve(Arc::new(move || Ok(metrics::of_server(&path, &stats)?))))
        .transpose()?;
    notify(&[NotifyState::Ready]);
    signals.forever().next();
    Ok(())
}

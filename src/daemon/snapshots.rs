//! The commands' side of a request on snapshots. A pool that is not mounted is opened here, and asked in
//! the same way.

use anyhow::{Context, Result};

use super::control::{ControlClient, ControlReply, ControlRequest, SnapshotRequest};
use super::requests::{PoolAccess, lock_or_connect};
use super::service::{MountSettings, Service};
use crate::admin::{PoolDir, Prompt};
use crate::devices::DiskAccess;
use crate::prelude::*;

/// `on_reply` gets each reply that is no part of a stream, and says whether to go on. A stream goes to
/// standard output, or comes from standard input.
pub fn ask_about_snapshots(
    pool: &PoolDir,
    request: SnapshotRequest,
    on_reply: impl FnMut(ControlReply) -> Result<bool>,
) -> Result<()> {
    let lock = match lock_or_connect(pool.path())? {
        PoolAccess::Served(client) => return exchange(client, request, on_reply),
        PoolAccess::Locked(lock) => lock,
    };
    // A backup of a failing pool must not depend on writing to it.
    let access = if request.writes() { DiskAccess::Write } else { DiskAccess::Read };
    let settings = MountSettings { access, ..MountSettings::on_request() };
    let service = Service::start(
        pool,
        lock,
        settings,
        pool.passphrase(Prompt::Allowed)?,
        None,
        &Arc::default(),
    )?;
    let client = ControlClient::connect(pool.path()).context("cannot reach the pool's process");
    let result = client.and_then(|client| exchange(client, request, on_reply));
    let closed = service.close();
    result.and(closed)
}

fn exchange(
    mut client: ControlClient,
    request: SnapshotRequest,
    mut on_reply: impl FnMut(ControlReply) -> Result<bool>,
) -> Result<()> {
    client.send(&ControlRequest::Snapshot(request))?;
    loop {
        match client.receive(None)? {
            ControlReply::Ready => client.upload(io::stdin())?,
            ControlReply::Bytes(len) => {
                // Standard output itself would look for the ends of lines.
                let output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
                client.download(len, output).context("cannot write the stream")?;
            }
            last @ (ControlReply::Done(_) | ControlReply::Snapshots(_)) => {
                return on_reply(last).map(drop);
            }
            reply => {
                if !on_reply(reply)? {
                    return Ok(());
                }
            }
        }
    }
}

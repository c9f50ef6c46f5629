//! Answers the commands on snapshots.

use anyhow::{Context, Result, bail, ensure};

use super::open_pool::OpenPool;
use crate::daemon::control::{ControlChannel, ControlReply, SnapshotRequest};
use crate::error::PoolError;
use crate::format::MAX_STREAM_DATA;
use crate::prelude::*;

const DIFFERENCES_PER_REPLY: usize = 256;

impl OpenPool {
    /// Returns the last reply.
    pub(super) fn answer_snapshot(
        &self,
        request: SnapshotRequest,
        channel: &ControlChannel,
    ) -> Result<ControlReply> {
        let (_running, snapshots) = (self.jobs.read(), self.fs.snapshots());
        let stop = || self.stop.is_set();
        let mut stream = channel.stream(&self.stop);
        ensure!(!self.fs.volume().is_following() || !request.writes(), PoolError::Follower);
        self.stop.check()?;
        if !self.may_write() && self.frontend.mount_point.is_none() && request.writes() {
            bail!(
                "process {} is reading the pool; try again when it has ended",
                std::process::id()
            );
        }
        Ok(match request {
            SnapshotRequest::Create(name) => {
                snapshots.create(name).map(|()| ControlReply::Done(None))?
            }
            SnapshotRequest::Delete(name) => {
                snapshots.delete(&name)?;
                // It is gone, whether or not its space comes back now.
                let freed = self
                    .fs
                    .reclaimer()
                    .reclaim(stop)
                    .and_then(|()| Ok(self.fs.volume().commit_and_delete()?));
                freed.unwrap_or_else(|error| {
                    log::warn!("a deleted snapshot is not freed yet: {error}")
                });
                ControlReply::Done(None)
            }
            SnapshotRequest::Rollback(name) => {
                let mounted = |at| {
                    format!(
                        "the pool is mounted at {at:?}; unmount it first, or copy from .coopfs/snapshots there"
                    )
                };
                ensure!(
                    self.frontend.mount_point.is_none(),
                    mounted(self.frontend.mount_point.clone().unwrap_or_default())
                );
                ControlReply::Done(Some(snapshots.roll_back(&name, stop)?))
            }
            SnapshotRequest::List => ControlReply::Snapshots(snapshots.list(stop)?),
            SnapshotRequest::Diff { from, to } => {
                for some in &snapshots.diff(&from, to.as_ref())?.chunks(DIFFERENCES_PER_REPLY) {
                    self.stop.check()?;
                    stream.reply(&ControlReply::Differences(some.try_collect()?))?;
                }
                ControlReply::Done(None)
            }
            SnapshotRequest::Send { name, since } => {
                if self.fs.volume().devices().is_encrypted() {
                    stream.reply(&ControlReply::Warning("the pool is encrypted, but this stream is plain; send it only through ssh or the like".into()))?;
                }
                snapshots.send(
                    &name,
                    since.as_ref(),
                    io::BufWriter::with_capacity(MAX_STREAM_DATA, stream),
                )?;
                ControlReply::Done(None)
            }
            SnapshotRequest::Receive => {
                stream.reply(&ControlReply::Ready)?;
                let received = snapshots.receive(BufReader::new(stream), stop, |stale| {
                    self.frontend.kernel.forget(stale)
                });
                let name = received.context("cannot receive")?;
                // An encrypted pool's log holds nothing that a user has named.
                log::info!("received a snapshot");
                ControlReply::Done(Some(name))
            }
        })
    }
}

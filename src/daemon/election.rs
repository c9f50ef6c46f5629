//! Takes part in a pool's election in etcd. That only chooses who tries to write: the disks' epochs are the fence.
//!
//! It runs on a thread that touches no disk, so a slow one cannot cost the lease.

use std::thread::JoinHandle;

use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::etcd::{Etcd, EtcdCluster, EtcdError, LeaseId};
use crate::format::{PoolId, Writer};
use crate::prelude::*;

const LEASE_TIME: Duration = Duration::from_secs(5);
const INTERVAL: Duration = Duration::from_millis(300);
/// A process that was paused must not act on what it heard before.
const FRESH_FOR: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Won {
        has_rival: bool,
    },
    /// Another mount has won.
    Lost,
    /// Nobody has, or nothing has been heard lately.
    Open,
    Unreachable(String),
    Refused(String),
}

impl Outcome {
    pub fn is_won(&self) -> bool {
        matches!(self, Self::Won { .. })
    }
}

/// Dropping it makes way for the next candidate.
pub struct Election {
    is_candidate: Option<watch::Sender<bool>>,
    heard: Arc<Mutex<(Instant, Outcome)>>,
    thread: Option<JoinHandle<()>>,
}

struct Campaigner {
    cluster: EtcdCluster,
    name: String,
    is_candidate: watch::Receiver<bool>,
    heard: Arc<Mutex<(Instant, Outcome)>>,
    lease: Option<LeaseId>,
}

impl Election {
    pub fn join(cluster: EtcdCluster, pool: PoolId) -> io::Result<Self> {
        let ((sender, is_candidate), heard) =
            (watch::channel(false), Arc::new(Mutex::new((Instant::now(), Outcome::Open))));
        let campaigner = Campaigner {
            cluster,
            name: format!("coopfs/{}", pool.0),
            is_candidate,
            heard: heard.clone(),
            lease: None,
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let thread = thread::Builder::new().name("election".into()).spawn(move || {
            runtime.block_on(campaigner.run());
            runtime.shutdown_background();
        })?;
        Ok(Self { is_candidate: Some(sender), heard, thread: Some(thread) })
    }

    pub fn stand(&self, is_candidate: bool) {
        self.is_candidate.iter().for_each(|it| {
            _ = it.send_if_modified(|was| mem::replace(was, is_candidate) != is_candidate)
        });
    }

    pub fn outcome(&self) -> Outcome {
        match self.heard.lock().clone() {
            (at, Outcome::Won { .. } | Outcome::Lost) if at.elapsed() > FRESH_FOR => Outcome::Open,
            (_, outcome) => outcome,
        }
    }
}

impl Drop for Election {
    fn drop(&mut self) {
        self.is_candidate = None;
        self.thread.take().map(JoinHandle::join);
    }
}

impl Campaigner {
    async fn run(mut self) {
        let (members, mut failures) = (self.cluster.members.clone(), 0);
        for member in members.iter().cycle() {
            let error = match self.cluster.connect(member).await {
                Ok(etcd) => self.take_part(&etcd, &mut failures).await.err(),
                Err(error) => Some(error),
            };
            let Some(error) = error else { return };
            failures += 1;
            let outcome = match error {
                EtcdError::Refused(_) => Outcome::Refused(error.to_string()),
                EtcdError::Unreachable(why) => Outcome::Unreachable(format!(
                    "etcd cannot be reached at {}: {why}",
                    member.uri()
                )),
            };
            // One member that is down, or a token that has expired, is no news.
            if failures > members.len() {
                *self.heard.lock() = (Instant::now(), outcome);
            }
            if !self.rest(if failures > members.len() { INTERVAL } else { Duration::ZERO }).await {
                return;
            }
        }
    }

    /// Returns false once the mount has ended.
    async fn rest(&mut self, limit: Duration) -> bool {
        !matches!(timeout(limit, self.is_candidate.changed()).await, Ok(Err(_)))
    }

    /// Returns once the mount has ended, or this member fails.
    async fn take_part(&mut self, etcd: &Etcd, failures: &mut usize) -> Result<(), EtcdError> {
        let mut campaign = JoinSet::new();
        loop {
            let (asked, is_candidate) = (Instant::now(), *self.is_candidate.borrow_and_update());
            if let Some(lease) = self.lease
                && !(is_candidate && etcd.renew(lease).await?)
            {
                (self.lease, campaign) = (None, JoinSet::new());
                // It may have ended already.
                let _ = etcd.revoke(lease).await;
            }
            if is_candidate && self.lease.is_none() {
                self.lease = Some(etcd.grant(LEASE_TIME).await?);
            }
            let outcome = match etcd.leader(&self.name).await? {
                None => Outcome::Open,
                leader if leader == self.lease => {
                    Outcome::Won { has_rival: etcd.candidates(&self.name).await? > 1 }
                }
                Some(_) => Outcome::Lost,
            };
            if let Some(Ok(Err(refusal @ EtcdError::Refused(_)))) = campaign.try_join_next() {
                return Err(refusal);
            }
            if let Some(lease) = self.lease.filter(|_| campaign.is_empty() && !outcome.is_won()) {
                let Writer { host, pid } = Writer::this_process();
                campaign.spawn(etcd.clone().campaign(
                    self.name.clone(),
                    lease,
                    format!("process {pid} on {host}"),
                ));
            } else {
                *failures = 0;
            }
            *self.heard.lock() = (asked, outcome);
            if !self.rest(INTERVAL).await {
                if let Some(lease) = self.lease {
                    let _ = etcd.revoke(lease).await;
                }
                return Ok(());
            }
        }
    }
}

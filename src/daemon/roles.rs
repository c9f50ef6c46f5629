//! A mount that shares its pool with others. It follows their commits, and writes while it has won the election.

use anyhow::{Result, bail};

use super::election::{Election, Outcome};
use super::service::Service;
use crate::admin::status::{Warning, WarningCode};
use crate::devices::DiskAccess;
use crate::fs::{Followed, Fs};
use crate::fuse::{Expiry, Invalidator};
use crate::prelude::*;
use crate::sys::{date, unix_time};
use crate::tasks::Stop;

const TICK: Duration = Duration::from_millis(100);
/// How long a poll waits for disks that have yet to answer.
const PATIENCE: Duration = Duration::from_millis(250);
/// The kernel counts in ticks, from when it gets the reply.
const EXPIRY_MARGIN: Duration = Duration::from_millis(20);
const REOPEN_INTERVAL: Duration = Duration::from_millis(500);
/// A candidate withdraws once it has lacked the write quorum for this long.
const QUORUM_GRACE: Duration = Duration::from_secs(1);
/// The writer may have changes that would be lost. So it lacks the quorum for this long while a rival has it, before
/// it makes way. That is longer than it takes to reconnect to a server.
const WRITERS_GRACE: Duration = Duration::from_secs(4);
/// A winner that cannot begin to write for this long lets the next candidate try. It outlasts the servers' leases.
const GIVE_WAY_AFTER: Duration = Duration::from_secs(20);
const GIVE_WAY_FOR: Duration = Duration::from_secs(2);
/// How long a new mount waits for the election.
const FIRST_OUTCOME: Duration = Duration::from_secs(5);
const LAG_WARNED_OF: Duration = Duration::from_secs(10);
const DEMOTION_SHOWN_FOR: Duration = Duration::from_secs(3600);

pub struct Roles {
    poll_interval: Duration,
    election: Option<Election>,
    invalidator: Invalidator,
    next_poll: Instant,
    /// It cannot go on from where it is, so it must open the pool anew.
    is_adrift: bool,
    last_reopen: Option<Instant>,
    /// Why that failed, if it did.
    failure: Option<String>,
    following_since: Instant,
    /// When it last had the write quorum, or was the writer with no rival who might have it.
    had_quorum: Option<Instant>,
    /// Since when it has won without having committed.
    won_since: Option<Instant>,
    withdrawn: Option<Instant>,
    demotion: Option<(Instant, Warning)>,
}

impl Roles {
    /// With an election, it returns once that has an outcome, or has taken too long.
    pub fn begin(
        service: &mut Service,
        poll_interval: Duration,
        election: Option<Election>,
    ) -> Result<Self> {
        let (now, invalidator) =
            (Instant::now(), Invalidator::start(service.frontend.kernel.clone())?);
        let mut roles = Self {
            poll_interval,
            election,
            invalidator,
            next_poll: now,
            is_adrift: false,
            last_reopen: None,
            failure: None,
            following_since: now,
            had_quorum: None,
            won_since: None,
            withdrawn: None,
            demotion: None,
        };
        loop {
            let before = roles.election.as_ref().map(Election::outcome);
            roles.step(service);
            match before {
                Some(Outcome::Refused(why)) => bail!(why),
                Some(Outcome::Open) if now.elapsed() < FIRST_OUTCOME => thread::sleep(TICK / 4),
                _ => return Ok(roles),
            }
        }
    }

    pub fn run(&mut self, service: &mut Service, stop: &Stop) {
        while !stop.is_set() {
            self.step(service);
            let until_poll = self.next_poll.saturating_duration_since(Instant::now());
            stop.rest(if until_poll.is_zero() { TICK } else { until_poll.min(TICK) });
        }
    }

    fn step(&mut self, service: &mut Service) {
        let fs = service.current().get().fs.clone();
        let outcome = self.stand(&fs);
        let may_reopen = self.last_reopen.is_none_or(|at| at.elapsed() >= REOPEN_INTERVAL);
        if !fs.volume().is_following() {
            let (devices, quorum) = (fs.volume().devices(), fs.volume().quorum());
            self.won_since.take_if(|_| quorum.is_active());
            if devices.fenced_by().is_some() || quorum.is_superseded() {
                self.demote(service, &fs, "another mount has taken over");
            } else if self.had_quorum.is_some_and(|at| at.elapsed() > WRITERS_GRACE) {
                self.demote(service, &fs, "it lost the disks, which another mount could reach");
            } else if self.won_since.is_some_and(|since| since.elapsed() > GIVE_WAY_AFTER) {
                self.demote(service, &fs, "too few disks took its writes");
            }
        } else {
            self.won_since = outcome
                .as_ref()
                .is_some_and(Outcome::is_won)
                .then(|| self.won_since.unwrap_or_else(Instant::now));
            if !self.is_adrift
                && (service.frontend.served.take_poll_request() || Instant::now() >= self.next_poll)
            {
                self.poll(service, &fs);
            }
            let is_promoted = may_reopen
                && self.won_since.is_some()
                && self.is_still_winner()
                && self.reopen(service, DiskAccess::Write);
            if may_reopen && !is_promoted && self.is_adrift {
                self.reopen(service, DiskAccess::Observe);
            }
        }
        let warnings = self.warnings(&service.current().get().fs, outcome);
        *service.frontend.warnings.lock() = warnings;
    }

    fn is_still_winner(&self) -> bool {
        self.election.as_ref().is_some_and(|election| election.outcome().is_won())
    }

    /// Is a candidate for as long as it could write. A writer stays one even if it has lost the election: its claims
    /// keep the winner out, who gives way.
    fn stand(&mut self, fs: &Fs) -> Option<Outcome> {
        let (election, devices) = (self.election.as_ref()?, fs.volume().devices());
        let can_mend = devices.available().is_ok()
            && (devices.has_quorum_with_lost()
                || devices.has_excluded()
                || devices.roster().better_seats().is_some());
        let (outcome, is_writer) = (election.outcome(), !fs.volume().is_following());
        let is_unopposed =
            is_writer && !matches!(outcome, Outcome::Won { has_rival: true } | Outcome::Lost);
        if devices.check_write_quorum().is_ok() || can_mend || is_unopposed {
            self.had_quorum = Some(Instant::now());
        }
        if self.won_since.is_some_and(|since| since.elapsed() > GIVE_WAY_AFTER) {
            self.withdrawn = Some(Instant::now());
        }
        let gives_way = self.withdrawn.is_some_and(|at| at.elapsed() < GIVE_WAY_FOR);
        election.stand(
            !gives_way
                && (is_writer || self.had_quorum.is_some_and(|at| at.elapsed() < QUORUM_GRACE)),
        );
        Some(outcome)
    }

    fn poll(&mut self, service: &Service, fs: &Fs) {
        let mut followed = Followed::default();
        if let Err(error) = fs.follow(PATIENCE, &mut followed) {
            log::warn!("cannot follow the journal from here: {error}");
            self.is_adrift = true;
        }
        self.is_adrift |= followed.moves_disks;
        self.invalidator.add(followed.inodes);
        self.next_poll = Instant::now() + self.poll_interval;
        service.frontend.mode.set_expiry(Expiry::At(self.next_poll - EXPIRY_MARGIN));
        service.frontend.served.note_poll();
    }

    /// Returns whether it has.
    fn reopen(&mut self, service: &mut Service, access: DiskAccess) -> bool {
        let (before, result) = (service.current().get(), service.reopen(access));
        let now = service.current().get();
        let has_reopened = !Arc::ptr_eq(&before, &now);
        // A failure may have come after the index was given up.
        self.is_adrift =
            !has_reopened && (self.is_adrift || before.fs.volume().kv().index().is_closed());
        self.last_reopen = Some(Instant::now());
        let failure = result.err().map(|error| format!("{error:#}"));
        if let Some(why) = failure.as_ref().filter(|why| Some(*why) != self.failure.as_ref()) {
            log::warn!(
                "cannot {} yet: {why}",
                if access == DiskAccess::Write { "take over" } else { "follow" }
            );
        }
        self.failure = failure;
        if has_reopened {
            (self.next_poll, self.following_since) = (Instant::now(), Instant::now());
            self.drop_caches(service, &now.fs);
        }
        has_reopened
    }

    fn demote(&mut self, service: &mut Service, fs: &Fs, why: &str) {
        log::warn!("{why}, so this one follows");
        let has_lost = service.demote().unwrap_or_else(|error| {
            log::error!("cannot stop writing in order: {error:#}");
            true
        });
        let loss = if has_lost {
            "its last changes were not committed, and fsync says so"
        } else {
            "all its changes were committed"
        };
        let text =
            format!("this mount was the writer until {}, when {why}; {loss}", date(unix_time()));
        self.demotion = Some((Instant::now(), WarningCode::Demoted.with_text(text)));
        (self.is_adrift, self.last_reopen, self.following_since) = (true, None, Instant::now());
        self.drop_caches(service, fs);
    }

    fn drop_caches(&self, service: &Service, fs: &Fs) {
        service.frontend.kernel.forget_names();
        self.invalidator.add(fs.reclaimer().held());
        service.frontend.served.note_poll();
    }

    fn warnings(&self, fs: &Fs, outcome: Option<Outcome>) -> Vec<Warning> {
        let is_following = fs.volume().is_following();
        let lag = fs.volume().current_as_of().unwrap_or(self.following_since).elapsed();
        let lagging = (is_following && lag > LAG_WARNED_OF + self.poll_interval).then(|| {
            let why = self.failure.as_deref().filter(|_| self.is_adrift);
            let why = why.unwrap_or("too few disks answer, or the writer stopped before it could confirm its last commit");
            WarningCode::Lagging.with_text(format!("this mount may not show the latest changes: {why}"))
        });
        let no_election = match outcome {
            Some(Outcome::Unreachable(why) | Outcome::Refused(why)) => {
                Some(format!("no new writer can be elected: {why}"))
            }
            Some(Outcome::Won { .. }) if is_following => self
                .failure
                .as_ref()
                .map(|why| format!("this mount has won, but cannot take over yet: {why}")),
            _ => None,
        };
        let demotion = self.demotion.clone().filter(|(at, _)| at.elapsed() < DEMOTION_SHOWN_FOR);
        [
            lagging,
            no_election.map(|text| WarningCode::NoElection.with_text(text)),
            demotion.map(|(_, it)| it),
        ]
        .into_iter()
        .flatten()
        .collect()
    }
}

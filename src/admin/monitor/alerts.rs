//! Runs the user's command for each event, one at a time, with the event on its standard input.
//! An event whose command has failed is tried again, and holds up no later one.

use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use rustix::fs::MemfdFlags;
use wait_timeout::ChildExt;

use super::events::Event;
use crate::prelude::*;
use crate::sys::environment;

/// When this many events wait, new ones are dropped, and the log says so.
const MAX_QUEUED: usize = 256;
const RUN_TIMEOUT: Duration = Duration::from_secs(60);
const FINISH_TIMEOUT: Duration = Duration::from_secs(10);

/// The wait before a retry doubles from the first of these to the second.
const RETRY_DELAY: RangeInclusive<Duration> = Duration::from_secs(2)..=Duration::from_secs(600);
const GIVE_UP_AFTER: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug)]
pub struct AlertCommand {
    program: PathBuf,
    arguments: Vec<String>,
}

impl AlertCommand {
    /// Takes a program, or a line that is split into words as by a shell. No shell is run.
    pub fn parse(line: &str) -> Result<Self> {
        if let Ok(program) = environment::locate(line) {
            return Ok(Self { program, arguments: Vec::new() });
        }
        let words = shlex::split(line).context("it has a quote that is not closed")?;
        let (name, arguments) = words.split_first().context("it is empty; name a program")?;
        let Ok(program) = environment::locate(name) else {
            bail!("there is no program {name:?}; give its path, and make it executable");
        };
        Ok(Self { program, arguments: arguments.to_vec() })
    }

    fn run(&self, event: &Event) -> Result<()> {
        // Unlike a pipe, it holds nobody up if the command does not read.
        let mut input = File::from(rustix::fs::memfd_create("event", MemfdFlags::CLOEXEC)?);
        writeln!(input, "{}", serde_json::to_string(event)?)?;
        input.rewind()?;
        let mut command = environment::program(&self.program);
        command.args(&self.arguments).env_remove("NOTIFY_SOCKET");
        let mut child = command.stdin(input).stdout(Stdio::null()).spawn()?;
        let Some(status) = child.wait_timeout(RUN_TIMEOUT)? else {
            child.kill().and_then(|()| child.wait())?;
            bail!("it was killed after {} s", RUN_TIMEOUT.as_secs());
        };
        ensure!(status.success(), "{status}");
        Ok(())
    }
}

enum AlertMessage {
    Event(Box<Event>),
    /// Dropped once all before it have run.
    Mark(#[expect(dead_code, reason = "dropping it is the answer")] Sender<()>),
}

/// The events that the command has yet to take.
struct Outbox {
    command: AlertCommand,
    /// Oldest first, with the time of the first attempt.
    failed: VecDeque<(Box<Event>, Instant)>,
    delay: Duration,
}

impl Outbox {
    fn work(mut self, messages: &Receiver<AlertMessage>) {
        loop {
            let message = match self.failed.is_empty() {
                true => messages.recv().map_err(Into::into),
                false => messages.recv_timeout(self.delay),
            };
            // Before a new event, so that a command which works again hears them in order.
            self.retry();
            match message {
                Ok(AlertMessage::Event(event)) => self.deliver(event),
                Ok(AlertMessage::Mark(_)) => {}
                Err(RecvTimeoutError::Timeout) => {
                    self.delay = (self.delay * 2).min(*RETRY_DELAY.end())
                }
                Err(RecvTimeoutError::Disconnected) => return,
            }
        }
    }

    fn attempt(&self, event: &Event) -> bool {
        let log = |error: &_| {
            log::error!("the alert command {:?} failed: {error:#}", self.command.program)
        };
        self.command.run(event).inspect_err(log).is_ok()
    }

    fn deliver(&mut self, event: Box<Event>) {
        if !self.attempt(&event) {
            self.failed.push_back((event, Instant::now()));
            self.delay = *RETRY_DELAY.start();
        }
    }

    fn retry(&mut self) {
        while let Some((event, since)) = self.failed.front() {
            if self.failed.len() > MAX_QUEUED || since.elapsed() > GIVE_UP_AFTER {
                log::error!("an alert is given up: {}", event.summary.escape_debug());
            } else if !self.attempt(event) {
                return;
            }
            self.failed.pop_front();
        }
    }
}

pub struct Alerts(Sender<AlertMessage>);

impl Alerts {
    pub fn start(command: AlertCommand) -> io::Result<Self> {
        let (queue, messages) = crossbeam_channel::bounded(MAX_QUEUED);
        let outbox = Outbox { command, failed: VecDeque::new(), delay: *RETRY_DELAY.start() };
        thread::Builder::new().name("alerts".into()).spawn(move || outbox.work(&messages))?;
        Ok(Self(queue))
    }

    pub fn send(&self, event: Event) {
        if self.0.try_send(AlertMessage::Event(event.into())).is_err() {
            log::error!("an alert is dropped: {MAX_QUEUED} are waiting for the alert command");
        }
    }

    /// Waits a while for those that have not run yet.
    pub fn finish(&self) {
        let ((mark, reached), deadline) =
            (crossbeam_channel::bounded(0), Instant::now() + FINISH_TIMEOUT);
        if self.0.send_deadline(AlertMessage::Mark(mark), deadline).is_ok() {
            let _ = reached.recv_deadline(deadline);
        }
    }
}

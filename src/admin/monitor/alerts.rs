//! Runs the user's command for each event, one at a time, with the event on its standard input.

use std::process::Stdio;

use anyhow::{Context, Result, bail, ensure};
use crossbeam_channel::Sender;
use rustix::fs::MemfdFlags;
use wait_timeout::ChildExt;

use super::events::Event;
use crate::prelude::*;
use crate::sys::environment;

/// When this many events wait, new ones are dropped, and the log says so.
const MAX_QUEUED: usize = 256;
const RUN_TIMEOUT: Duration = Duration::from_secs(60);
const FINISH_TIMEOUT: Duration = Duration::from_secs(10);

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
            bail!("it was killed after {RUN_TIMEOUT:?}");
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

pub struct Alerts(Sender<AlertMessage>);

impl Alerts {
    pub fn start(command: AlertCommand) -> io::Result<Self> {
        let (queue, messages) = crossbeam_channel::bounded(MAX_QUEUED);
        thread::Builder::new().name("alerts".into()).spawn(move || {
            for message in messages {
                if let AlertMessage::Event(event) = message
                    && let Err(error) = command.run(&event)
                {
                    log::error!("the alert command {:?} failed: {error:#}", command.program);
                }
            }
        })?;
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

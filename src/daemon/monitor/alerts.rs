//! Runs the user's command for each event, one at a time, with the event on its standard input.

use std::io::{self, Seek, Write};
use std::path::PathBuf;
use std::process::Stdio;
use std::time::{Duration, Instant};
use std::{fs::File, thread};

use anyhow::{Context, Result, bail, ensure};
use crossbeam_channel::Sender;
use rustix::fs::MemfdFlags;
use wait_timeout::ChildExt;

use super::events::Event;
use crate::daemon::process;

/// Past this, events are dropped, and the log says so.
const MAX_QUEUED: usize = 256;
const RUN_PATIENCE: Duration = Duration::from_secs(60);
const FINISH_PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug)]
pub struct AlertCommand {
    program: PathBuf,
    arguments: Vec<String>,
}

impl AlertCommand {
    /// Takes a program, or a line that is split into words as by a shell. None is run.
    pub fn parse(line: &str) -> Result<Self> {
        if let Ok(program) = process::locate(line) {
            return Ok(Self { program, arguments: Vec::new() });
        }
        let words = shlex::split(line).context("it has a quote that is not closed")?;
        let (name, arguments) = words.split_first().context("it is empty; name a program")?;
        let Ok(program) = process::locate(name) else {
            bail!("there is no program {name:?}; give its path, and make it executable");
        };
        Ok(Self { program, arguments: arguments.to_vec() })
    }

    fn run(&self, event: &Event) -> Result<()> {
        // Unlike a pipe, it holds nobody up if the command does not read.
        let mut input = File::from(rustix::fs::memfd_create("event", MemfdFlags::CLOEXEC)?);
        writeln!(input, "{}", serde_json::to_string(event)?)?;
        input.rewind()?;
        let mut command = process::program(&self.program);
        command
            .args(&self.arguments)
            .env_remove("NOTIFY_SOCKET")
            .stdin(input)
            .stdout(Stdio::null());
        let mut child = command.spawn()?;
        let Some(status) = child.wait_timeout(RUN_PATIENCE)? else {
            child.kill().and_then(|()| child.wait())?;
            bail!("it was killed after {RUN_PATIENCE:?}");
        };
        ensure!(status.success(), "{status}");
        Ok(())
    }
}

enum Message {
    Event(Box<Event>),
    /// Dropped once all before it have run.
    Mark(#[expect(dead_code, reason = "dropping it is the answer")] Sender<()>),
}

pub struct Alerts(Sender<Message>);

impl Alerts {
    pub fn start(command: AlertCommand) -> io::Result<Self> {
        let (queue, messages) = crossbeam_channel::bounded(MAX_QUEUED);
        thread::Builder::new().name("alerts".into()).spawn(move || {
            for message in messages {
                if let Message::Event(event) = message
                    && let Err(error) = command.run(&event)
                {
                    log::error!("the alert command {:?} failed: {error:#}", command.program);
                }
            }
        })?;
        Ok(Self(queue))
    }

    pub fn send(&self, event: Event) {
        if self.0.try_send(Message::Event(event.into())).is_err() {
            log::error!("an alert is dropped: {MAX_QUEUED} are waiting for the alert command");
        }
    }

    /// Waits a while for those that have not run yet.
    pub fn finish(&self) {
        let ((mark, reached), deadline) =
            (crossbeam_channel::bounded(0), Instant::now() + FINISH_PATIENCE);
        if self.0.send_deadline(Message::Mark(mark), deadline).is_ok() {
            let _ = reached.recv_deadline(deadline);
        }
    }
}

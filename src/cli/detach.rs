//! Starts the daemon in the background, and waits for its word on whether the mount works.

use std::env;
use std::process::Stdio;

use anyhow::{Context, Result, bail};

use crate::admin::{Failure, Status};
use crate::crypto::Passphrase;
use crate::prelude::*;
use crate::sys::{environment, keep_secrets};

/// Set for the daemon, which is this program again with the same arguments.
const MARKER: &str = "COOPFS_DETACHED";

pub fn is_daemon() -> bool {
    env::var_os(MARKER).is_some()
}

/// The daemon gets the passphrase on its standard input.
pub fn spawn_daemon(passphrase: Option<&Passphrase>) -> Result<Status> {
    let mut command = environment::program(env::current_exe()?);
    command.args(env::args_os().skip(1)).env(MARKER, "1");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().context("cannot start the daemon")?;
    // If the daemon has ended already, its output says why.
    let _ = child.stdin.take().zip(passphrase).map(|(mut pipe, it)| pipe.write_all(it.as_bytes()));
    let mut line = String::new();
    BufReader::new(child.stdout.take().context("the daemon has no output")?)
        .read_line(&mut line)?;
    match serde_json::from_str::<Result<Status, Failure>>(&line) {
        Ok(Ok(status)) => Ok(status),
        Ok(Err(failure)) => child.wait().map_err(Into::into).and(Err(failure.into())),
        Err(_) => {
            bail!("the daemon ended ({}); see the log in the pool's directory", child.wait()?)
        }
    }
}

/// What the parent has sent, if anything.
pub fn passphrase() -> Result<Option<Passphrase>> {
    // Standard input itself would keep a copy in its buffer.
    let pipe = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    Ok(Passphrase::read(pipe)
        .ok()
        .map(|passphrase| keep_secrets().map(|()| passphrase))
        .transpose()?)
}

/// Tells the waiting parent. After the first time nobody listens, which is no error.
pub fn report(outcome: Result<&Status, Failure>) {
    if let Ok(line) = serde_json::to_string(&outcome) {
        let _ = writeln!(io::stdout(), "{line}");
    }
}

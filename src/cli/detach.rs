//! Starts the daemon in the background, and waits for its word on whether the mount works.

use std::env;
use std::process::Stdio;

use anyhow::{Context, Result, bail};

use crate::admin::{Failure, Status};
use crate::prelude::*;
use crate::sys::environment;

/// Set for the daemon, which is this program again with the same arguments.
const MARKER: &str = "COOPFS_DETACHED";

pub fn is_daemon() -> bool {
    env::var_os(MARKER).is_some()
}

pub fn spawn_daemon() -> Result<Status> {
    let mut command = environment::program(env::current_exe()?);
    command.args(env::args_os().skip(1)).env(MARKER, "1");
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().context("cannot start the daemon")?;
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

/// Tells the waiting parent. After the first time nobody listens, which is no error.
pub fn report(outcome: Result<&Status, Failure>) {
    if let Ok(line) = serde_json::to_string(&outcome) {
        let _ = writeln!(io::stdout(), "{line}");
    }
}

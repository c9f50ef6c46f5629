//! The `status` command, for one pool or for all that are mounted.

use anyhow::Result;
use console::Term;

use super::exit::Exit;
use super::picture;
use super::report::Report;
use super::text::{UsageError, print, warn};
use super::values::PassphraseFile;
use crate::admin::{Failure, PoolDir, Prompt, mounted_pools, pool_around};
use crate::daemon::pool_status;
use crate::prelude::*;

const REFRESH: Duration = Duration::from_secs(1);

pub fn run(
    path: Option<&Path>,
    passphrase: &PassphraseFile,
    json: bool,
    watch: bool,
) -> Result<Exit> {
    let open = |path: &Path| PoolDir::open(path, passphrase.source());
    let pools = match path {
        Some(path) => vec![pool_around(path).unwrap_or(path.into())],
        None => mounted_pools()?,
    };
    match &pools[..] {
        [] => anyhow::bail!(
            "no pool is mounted; name a pool's directory, or look for one with `coopfs scan`"
        ),
        [pool] => show(&open(pool)?, json, watch),
        _ if watch => {
            Err(UsageError("several pools are mounted; name the one to watch".into()).into())
        }
        _ => Ok(pools.iter().map(|pool| show_one_of_many(pool, json)).max().unwrap_or(Exit::Done)),
    }
}

/// A process of its own for each, since root takes on the identity of a pool's owner for good.
fn show_one_of_many(pool: &Path, json: bool) -> Exit {
    let run = || {
        let mut command = crate::sys::environment::program(std::env::current_exe()?);
        let ended = command.arg("status").args(json.then_some("--json")).arg(pool).status()?;
        print(if json { "" } else { "\n" })?;
        anyhow::Ok(ended.code().and_then(|code| Exit::from_repr(code as usize)))
    };
    run().inspect_err(|error| warn(Failure::of(error))).ok().flatten().unwrap_or(Exit::Failed)
}

fn show(pool: &PoolDir, json: bool, watch: bool) -> Result<Exit> {
    loop {
        let status = pool_status(pool, Prompt::Never)?;
        let listening = match (json, watch) {
            (true, _) => print(serde_json::to_string(&status)? + "\n"),
            (false, false) => print(Report(&status)),
            (false, true) => print(picture::screen(&status, &Term::stdout())),
        }?;
        if !watch || !listening {
            return Ok(status.state.into());
        }
        thread::sleep(REFRESH);
    }
}

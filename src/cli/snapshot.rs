//! The commands `snapshot`, `send` and `receive`.

use std::io::IsTerminal;

use anyhow::{Result, ensure};
use clap::Subcommand;

use super::text::{UsageError, print, size, table, warn_of};
use super::values::PoolArg;
use crate::daemon::{ControlReply, SnapshotRequest, ask_about_snapshots};
use crate::format::SnapshotName;
use crate::fs::{Difference, SnapshotInfo};
use crate::prelude::*;
use crate::sys::{date, printable};

#[derive(Subcommand)]
pub enum SnapshotCommand {
    /// Take a snapshot of the whole pool, which is durable when this returns
    #[command(
        after_help = "Example:\n  coopfs snapshot create pool monday\n\nIts files are then in MOUNTPOINT/.coopfs/snapshots/monday."
    )]
    Create(Named),
    /// List the snapshots, oldest first, with what deleting each would free
    #[command(after_help = "Example:\n  coopfs snapshot list pool")]
    List {
        #[command(flatten)]
        pool: PoolArg,
        /// Print one line of JSON
        #[arg(long)]
        json: bool,
    },
    /// Delete a snapshot, and give back the space that only it holds
    #[command(after_help = "Example:\n  coopfs snapshot delete pool monday")]
    Delete(Named),
    /// List what was added (+), removed (-), modified (M) or renamed (R) since a snapshot
    #[command(
        after_help = "Examples:\n  coopfs snapshot diff pool monday\n  coopfs snapshot diff pool monday tuesday"
    )]
    Diff {
        #[command(flatten)]
        from: Named,
        /// The snapshot to compare it with [default: the live files]
        #[arg(value_name = "OTHER")]
        to: Option<SnapshotName>,
        /// Print one line of JSON for each change
        #[arg(long)]
        json: bool,
    },
    /// Take an unmounted pool back to a snapshot, after taking one of the present
    #[command(after_help = "Example:\n  coopfs snapshot rollback pool monday")]
    Rollback(Named),
}

#[derive(clap::Args)]
pub struct Named {
    #[command(flatten)]
    pool: PoolArg,
    /// The snapshot's name
    name: SnapshotName,
}

pub fn run(command: SnapshotCommand) -> Result<()> {
    match command {
        SnapshotCommand::Create(Named { pool, name }) => {
            ask(&pool, SnapshotRequest::Create(name)).map(drop)
        }
        SnapshotCommand::Delete(Named { pool, name }) => {
            ask(&pool, SnapshotRequest::Delete(name)).map(drop)
        }
        SnapshotCommand::Rollback(Named { pool, name }) => {
            let present = ask(&pool, SnapshotRequest::Rollback(name.clone()))?;
            print(format_args!(
                "rolled back to {name}; the files as they were are in snapshot {present}\n"
            ))?;
            Ok(())
        }
        SnapshotCommand::List { pool, json } => {
            ask_about_snapshots(&pool.open()?, SnapshotRequest::List, |reply| {
                let ControlReply::Snapshots(all) = reply else { return Ok(true) };
                Ok(print(if json { serde_json::to_string(&all)? } else { list(&all) } + "\n")?)
            })
        }
        SnapshotCommand::Diff { from: Named { pool, name }, to, json } => {
            ask_about_snapshots(&pool.open()?, SnapshotRequest::Diff { from: name, to }, |reply| {
                let ControlReply::Differences(some) = reply else { return Ok(true) };
                let lines: Vec<_> = some
                    .iter()
                    .map(|it| if json { serde_json::to_string(it) } else { Ok(line(it)) })
                    .try_collect()?;
                Ok(print(lines.join("\n") + "\n")?)
            })
        }
    }
}

pub fn send(Named { pool, name }: Named, since: Option<SnapshotName>) -> Result<()> {
    let usage =
        "a stream is not for a terminal; pipe it into `coopfs receive`, or redirect it to a file";
    ensure!(!io::stdout().is_terminal(), UsageError(usage.into()));
    ask(&pool, SnapshotRequest::Send { name, since }).map(drop)
}

pub fn receive(pool: &PoolArg) -> Result<()> {
    ensure!(
        !io::stdin().is_terminal(),
        UsageError("pipe the output of `coopfs send` into this".into())
    );
    print(format_args!("received snapshot {}\n", ask(pool, SnapshotRequest::Receive)?))?;
    Ok(())
}

/// Returns the name of the snapshot that the request has made, if it had no name for it.
fn ask(pool: &PoolArg, request: SnapshotRequest) -> Result<String> {
    let mut made = String::new();
    ask_about_snapshots(&pool.open()?, request, |reply| {
        match reply {
            ControlReply::Done(Some(name)) => made = name.to_string(),
            ControlReply::Warning(text) => warn_of(text),
            _ => {}
        }
        Ok(true)
    })?;
    Ok(made)
}

fn list(all: &[SnapshotInfo]) -> String {
    let row = |it: &SnapshotInfo| {
        vec![it.name.to_string(), date(it.created), it.kind.to_string(), size(it.unique_bytes)]
    };
    table(&["name", "created", "kind", ">would free"], all.iter().map(row))
}

fn line(difference: &Difference) -> String {
    let path = printable(difference.path());
    match difference {
        Difference::Added { .. } => format!("+\t{path}"),
        Difference::Removed { .. } => format!("-\t{path}"),
        Difference::Modified { .. } => format!("M\t{path}"),
        Difference::Renamed { to, .. } => format!("R\t{path}\t{}", printable(to)),
    }
}

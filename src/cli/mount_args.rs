//! The flags of `mount`. Each is also an option in fstab.

use clap::Args;
use log::LevelFilter;

use super::etcd_args::EtcdArgs;
use super::values::{PassphraseFile, level, limit, timeout};
use crate::admin::AlertCommand;
use crate::daemon::{MountOptions, MountSettings};
use crate::devices::DiskAccess;
use crate::prelude::*;
use crate::sys::parse_duration;
use crate::tasks::{Limit, TaskSettings};

#[derive(Args)]
#[command(args_override_self = true)]
pub struct MountArgs {
    /// The pool's directory
    pub pool: PathBuf,
    /// A directory to show its files in
    pub mountpoint: PathBuf,
    #[command(flatten)]
    pub passphrase: PassphraseFile,
    /// Stay in the foreground, log to the terminal too, and notify systemd
    #[arg(long)]
    pub foreground: bool,
    /// Mount options, separated by commas, such as ro, allow_other, relatime or remount
    #[arg(short = 'o', value_name = "OPTIONS", value_parser = checked_options)]
    options: Vec<String>,
    /// Show the pool read-only and live, beside the mount that writes it
    #[arg(long)]
    pub follow: bool,
    /// How often a follower looks for new commits
    #[arg(long, value_name = "TIME", default_value = "200ms", value_parser = poll_interval)]
    pub poll_interval: Duration,
    #[command(flatten)]
    pub etcd: EtcdArgs,
    /// How long to wait for disks that are not there yet, as at boot
    #[arg(long, value_name = "TIME", default_value = "0", value_parser = parse_duration)]
    pub wait: Duration,
    /// How long the set of lost disks must stay the same before they are rebuilt
    #[arg(long, value_name = "TIME", default_value = "3s", value_parser = parse_duration)]
    repair_delay: Duration,
    /// Leave lost disks and spares alone until `coopfs repair` or `coopfs replace` is run
    #[arg(long)]
    no_repair: bool,
    /// Rebuild or copy at most this much a second in the background; 0 for no limit
    #[arg(long, value_name = "RATE", default_value = "0", value_parser = limit)]
    repair_limit: Limit,
    /// How long a disk must stay faulted or offline before it is rebuilt on a spare or in free space
    #[arg(long, value_name = "TIME", default_value = "15m", value_parser = parse_duration)]
    spare_delay: Duration,
    /// How long after one scrub the next begins; 0 for no periodic scrub
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = parse_duration)]
    scrub_interval: Duration,
    /// Read at most this much a second in the periodic scrub; 0 for no limit
    #[arg(long, value_name = "RATE", default_value = "0", value_parser = limit)]
    scrub_limit: Limit,
    /// How long a disk may take over a call before it is faulted
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    disk_timeout: Duration,
    /// A program to run on each change of state, with the event as JSON on its standard input
    #[arg(long, value_name = "COMMAND", value_parser = AlertCommand::parse)]
    pub alert: Option<AlertCommand>,
    /// Serve Prometheus metrics at http://HOST:PORT/metrics
    #[arg(long, value_name = "HOST:PORT")]
    pub metrics: Option<String>,
    /// One of off, error, warn, info, debug and trace
    #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = level)]
    pub log_level: LevelFilter,
}

impl MountArgs {
    /// Every `-o`, taken together.
    pub fn options(&self) -> MountOptions {
        self.options
            .iter()
            .map(String::as_str)
            .chain(self.follow.then_some("ro"))
            .join(",")
            .parse()
            .expect("each was checked as it was parsed")
    }

    pub fn settings(&self) -> MountSettings {
        MountSettings {
            access: match self.options().is_read_only() {
                _ if self.follow || self.etcd.is_given() => DiskAccess::Observe,
                true => DiskAccess::Read,
                false => DiskAccess::Write,
            },
            spare_delay: self.spare_delay,
            disk_timeout: self.disk_timeout,
            tasks: TaskSettings {
                repair_delay: (!self.no_repair).then_some(self.repair_delay),

                scrub_interval: Some(self.scrub_interval).filter(|interval| !interval.is_zero()),
                takes_snapshots: true,
                ..TaskSettings::new(self.repair_limit, self.scrub_limit)
            },
        }
    }
}

fn poll_interval(text: &str) -> Result<Duration, String> {
    let bounds = Duration::from_millis(50)..=Duration::from_secs(3600);
    Some(parse_duration(text)?)
        .filter(|it| bounds.contains(it))
        .ok_or("it must be between 50ms and 1h".into())
}

fn checked_options(text: &str) -> Result<String, String> {
    text.parse::<MountOptions>().map(|_| text.to_owned())
}

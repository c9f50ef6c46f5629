//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Parser, Subcommand};

use crate::daemon::{MountOptions, Timing};
use crate::store::Scheme;

/// An erasure-coded filesystem that rebuilds lost disks by cooperative repair
#[derive(Parser)]
#[command(
    name = "coopfs",
    version,
    after_help = "Exit codes: 0 done or healthy, 1 failed, 2 usage, 3 degraded or repairing, \
                  4 data lost, 5 unavailable."
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make a new pool on empty directories, one for each disk
    #[command(after_help = "Examples:\n  coopfs format pool --disks 8\n  \
                            coopfs format /var/lib/pool /mnt/{a,b,c,d,e,f} --data 4")]
    Format(Format),

    /// Mount a pool, and return once the mount works
    #[command(after_help = "Example:\n  coopfs mount pool mnt -o allow_other")]
    Mount(Mount),

    /// Unmount a pool, and return once all is durable
    #[command(after_help = "Example:\n  coopfs umount mnt")]
    Umount { mountpoint: PathBuf },

    /// Show the state of a pool, mounted or not
    #[command(after_help = "Example:\n  coopfs status pool --json")]
    Status {
        pool: PathBuf,
        /// Print one line of JSON
        #[arg(long)]
        json: bool,
        /// Keep showing it, once a second
        #[arg(long)]
        watch: bool,
    },

    /// Rebuild lost disks now and wait for the end, mounted or not
    #[command(after_help = "Example:\n  coopfs repair pool")]
    Repair {
        pool: PathBuf,
        #[arg(long, value_enum, default_value_t)]
        scheme: Scheme,
    },

    /// Read and check all that is stored, and heal what is wrong, mounted or not
    #[command(after_help = "Example:\n  coopfs scrub pool")]
    Scrub { pool: PathBuf },

    /// Remake a pool's directory from its disks, without writing to them
    #[command(after_help = "Example:\n  coopfs recover /var/lib/pool /mnt/{a,b,c,d,e,f}")]
    Recover {
        pool: PathBuf,
        /// At least k of the disks in any order, and any empty directories to rebuild others in
        #[arg(value_name = "DISK", required = true)]
        disks: Vec<PathBuf>,
    },
}

#[derive(Args)]
pub struct Format {
    /// A directory for the pool's index, lock and log
    pub pool: PathBuf,
    /// An empty directory on each disk
    #[arg(value_name = "DISK", required_unless_present = "disks")]
    pub paths: Vec<PathBuf>,
    /// Make N simulated disks inside POOL instead
    #[arg(long, value_name = "N", conflicts_with = "paths")]
    pub disks: Option<usize>,
    /// Disks' worth of data; the others may be lost [default: n-3]
    #[arg(short = 'k', long, value_name = "K")]
    pub data: Option<usize>,
    /// Disks that help in a repair [default: k+1]
    #[arg(short = 'd', long, value_name = "D")]
    pub helpers: Option<usize>,
    /// Disks that are repaired together at the least traffic [default: 2]
    #[arg(long, value_name = "H")]
    pub repair_group: Option<usize>,
}

#[derive(Args)]
pub struct Mount {
    pub pool: PathBuf,
    pub mountpoint: PathBuf,
    /// Stay in the foreground, and log to the terminal too
    #[arg(long)]
    pub foreground: bool,
    /// Mount options, separated by commas, such as ro or allow_other
    #[arg(short = 'o', value_name = "OPTIONS", value_parser = checked_options)]
    options: Vec<String>,
    /// How long the set of lost disks must stay the same before they are rebuilt
    #[arg(long, value_name = "SECS", default_value = "3", value_parser = duration)]
    repair_delay: Duration,
    /// Leave lost disks alone until `coopfs repair` is run
    #[arg(long)]
    pub no_repair: bool,
    /// How long after one scrub the next begins; 0 for no periodic scrub
    #[arg(long, value_name = "TIME", default_value = "30d", value_parser = duration)]
    scrub_interval: Duration,
    /// How long a disk may take over a call before it is faulted
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = timeout)]
    disk_timeout: Duration,
}

impl Mount {
    /// Every `-o`, taken together.
    pub fn options(&self) -> MountOptions {
        self.options.join(",").parse().expect("each was checked as it was parsed")
    }

    pub fn timing(&self) -> Timing {
        Timing {
            repair_delay: (!self.no_repair).then_some(self.repair_delay),
            scrub_interval: Some(self.scrub_interval).filter(|interval| !interval.is_zero()),
            disk_timeout: self.disk_timeout,
        }
    }
}

fn checked_options(text: &str) -> Result<String, String> {
    text.parse::<MountOptions>().map(|_| text.to_owned())
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|secs| Duration::try_from_secs_f64(secs).ok());
    let duration = seconds.or_else(|| humantime::parse_duration(text).ok());
    duration.ok_or("expected a number of seconds, or a time with its unit, such as 0.5, 90s or 7d")
}

fn timeout(text: &str) -> Result<Duration, &'static str> {
    let sensible = |timeout: &Duration| (1..=3600).contains(&timeout.as_secs());
    Some(duration(text)?).filter(sensible).ok_or("expected a time from 1s to 1h")
}

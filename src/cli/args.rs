//! The command line.

use clap::{Args, Parser, Subcommand, ValueHint};
use log::LevelFilter;

use super::geometry::GeometryArgs;
use super::mount_args::MountArgs;
use super::snapshot::{Named, SnapshotCommand};
use super::task::TaskCommand;
use super::values::{PassphraseFile, PoolArg, disk_size, domain, level, limit};
use crate::admin::DomainSpec;
use crate::format::{Codec, DomainName, Setting, SnapshotName};
use crate::prelude::*;
use crate::stripes::Scheme;
use crate::tasks::Limit;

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
    /// List the sensible geometries for a number of disks, with what their repairs cost
    #[command(
        after_help = "Examples:\n  coopfs plan --disks 8\n  coopfs plan -n 14 -k 10 -d 12 --svg traffic.svg\n  coopfs plan --disks 12 -k 8 --json\n  \
            coopfs plan --sizes 4T,4T,4T,8T,8T,8T,8T,8T,16T -n 6"
    )]
    Plan {
        /// The number of disks [default: as many as -n]
        #[arg(long, value_name = "N", required_unless_present_any = ["sizes", "width"])]
        disks: Option<usize>,
        /// The size of each disk instead, to see what they would hold
        #[arg(long, value_name = "SIZE,SIZE...", value_delimiter = ',', value_parser = disk_size, conflicts_with = "disks")]
        sizes: Vec<u64>,
        #[command(flatten)]
        shape: GeometryArgs,
        /// Draw the repair traffic against the disks lost, for the geometry that `format` would make
        #[arg(long, value_name = "FILE")]
        svg: Option<PathBuf>,
        /// Print one line of JSON
        #[arg(long)]
        json: bool,
    },

    /// Make a new pool on empty directories, one for each disk
    #[command(after_help = "Examples:\n  coopfs format pool --disks 8\n  \
                            coopfs format /var/lib/pool /mnt/{a,b,c,d,e,f} --data 4\n  \
            coopfs format pool --disks 8 --compress zstd --encrypt\n  \
        coopfs format pool --disks 9 -n 6 --domain a=0,1,2 --domain b=3,4,5 --domain c=6,7,8")]
    Format(FormatArgs),

    /// Mount a pool, and return once the mount works
    #[command(after_help = "Examples:\n  coopfs mount pool mnt -o allow_other\n  \
                            coopfs mount pool mnt --alert /usr/local/bin/page-me --repair-limit 50M\n\n\
                            In /etc/fstab, each flag is an option:\n  \
                            /var/lib/pool /srv/files fuse.coopfs nofail,wait=30s 0 0\n\n\
        `sync` alone does not reach a FUSE filesystem. Changes are committed within about 5 s,\n\
        and at once by `sync MOUNTPOINT`.")]
    Mount(Box<MountArgs>),

    /// Unmount a pool, and return once all is durable
    #[command(visible_alias = "unmount", after_help = "Example:\n  coopfs umount mnt")]
    Umount {
        /// Where the pool is mounted
        mountpoint: PathBuf,
    },

    /// Show the state of a pool, mounted or not, and what to do next
    #[command(
        after_help = "Examples:\n  coopfs status\n  coopfs status mnt --watch\n  coopfs status pool --json"
    )]
    Status {
        /// The pool's directory, or any path in its mount [default: every mounted pool]
        #[arg(value_hint = ValueHint::AnyPath)]
        pool: Option<PathBuf>,
        #[command(flatten)]
        passphrase: PassphraseFile,
        /// Print one line of JSON for each pool
        #[arg(long)]
        json: bool,
        /// Keep showing it, once a second, with a picture of the disks and their traffic
        #[arg(long)]
        watch: bool,
    },

    /// Rebuild lost disks now and wait for the end, mounted or not
    #[command(after_help = "Example:\n  coopfs repair pool --limit 50M")]
    Repair {
        #[command(flatten)]
        pool: PoolArg,
        /// How to rebuild
        #[arg(long, value_enum, default_value_t)]
        scheme: Scheme,
        /// Rebuild at most this much a second, such as 50M; 0 for no limit
        #[arg(long, value_name = "RATE", default_value = "0", value_parser = limit)]
        limit: Limit,
    },

    /// Read and check all that is stored, and heal what is wrong, mounted or not
    #[command(after_help = "Example:\n  coopfs scrub pool --limit 200MiB")]
    Scrub {
        #[command(flatten)]
        pool: PoolArg,
        /// Read at most this much a second from all disks together; 0 for no limit
        #[arg(long, value_name = "RATE", default_value = "0", value_parser = limit)]
        limit: Limit,
    },

    /// Put new directories in the place of disks, dead or working, mounted or not
    #[command(
        override_usage = "coopfs replace [OPTIONS] <POOL> <SLOT|PATH> <NEW> [<SLOT|PATH> <NEW>]...\n       \
                          coopfs replace <POOL> --cancel <SLOT|PATH>...",
        after_help = "Examples:\n  coopfs replace pool 3 /mnt/new\n  \
                      coopfs replace pool /mnt/b /mnt/x /mnt/g /mnt/y\n  coopfs replace pool --cancel 3"
    )]
    Replace(ReplaceArgs),

    /// Add disks, mounted or not; a mount then spreads the data over them
    #[command(after_help = "Example:\n  coopfs add pool /mnt/i /mnt/j --domain shelf2")]
    Add {
        #[command(flatten)]
        pool: PoolArg,
        /// An empty directory on each disk, or coopfs://HOST:PORT for one that is served
        #[arg(value_name = "DISK", required = true)]
        disks: Vec<PathBuf>,
        /// Their failure domain [default: a server's host, or a directory's device]
        #[arg(long, value_name = "NAME")]
        domain: Option<DomainName>,
        #[command(flatten)]
        key: KeyFile,
    },
    /// Move all data off disks, dead or working, and take them out of the pool, mounted or not
    #[command(after_help = "Example:\n  coopfs remove pool 3 /mnt/g --limit 50M")]
    Remove {
        #[command(flatten)]
        pool: PoolArg,
        /// Each disk, by its slot or its path
        #[arg(value_name = "SLOT|PATH", required = true, value_hint = ValueHint::DirPath)]
        disks: Vec<OsString>,
        #[command(flatten)]
        rate: MoveLimit,
    },
    /// Move data until the disks are equally full, mounted or not
    #[command(after_help = "Example:\n  coopfs rebalance pool")]
    Rebalance {
        #[command(flatten)]
        pool: PoolArg,
        #[command(flatten)]
        rate: MoveLimit,
    },
    /// Rewrite all data with another width or parity, mounted or not
    #[command(after_help = "Examples:\n  coopfs reshape pool -n 10\n  coopfs reshape pool -k 4\n\n\
    The width and the number of parities stay as they are unless they are given.",
    mut_arg("width", |arg| arg.help("Disks that each stripe lies on")),
    mut_arg("data", |arg| arg.help("Disks' worth of data in a stripe; the others may be lost")))]
    Reshape {
        #[command(flatten)]
        pool: PoolArg,
        #[command(flatten)]
        shape: GeometryArgs,
        #[command(flatten)]
        rate: MoveLimit,
    },
    /// Take, list, compare and delete snapshots, mounted or not, or roll back to one
    #[command(subcommand, after_help = "Example:\n  coopfs snapshot create pool monday")]
    Snapshot(SnapshotCommand),
    /// Write a snapshot to standard output, for `coopfs receive`
    #[command(
        after_help = "Examples:\n  coopfs send pool monday\n  coopfs send pool tuesday --since monday"
    )]
    Send {
        #[command(flatten)]
        snapshot: Named,
        /// Send only what has changed since this snapshot, which the receiver has
        #[arg(long, value_name = "NAME")]
        since: Option<SnapshotName>,
    },
    /// Read a snapshot from standard input, and make the pool's files the same, mounted or not
    #[command(after_help = "Example:\n  coopfs receive backup")]
    Receive(PoolArg),
    /// List, pause, resume, limit and cancel long tasks, mounted or not
    #[command(subcommand, after_help = "Example:\n  coopfs task list pool")]
    Task(TaskCommand),
    /// Reset disks' counts of errors, mounted or not
    #[command(after_help = "Example:\n  coopfs clear pool 3")]
    Clear {
        #[command(flatten)]
        pool: PoolArg,
        /// Each disk, by its slot or its path [default: all]
        #[arg(value_name = "SLOT|PATH", value_hint = ValueHint::DirPath)]
        disks: Vec<OsString>,
    },
    /// Find pools and their disks under directories, without writing to them
    #[command(after_help = "Example:\n  coopfs scan /mnt /var/lib")]
    Scan {
        /// A disk, or a directory with disks up to three levels below it
        #[arg(value_name = "DIRECTORY", required = true)]
        directories: Vec<PathBuf>,
        /// Print one line of JSON
        #[arg(long)]
        json: bool,
    },
    /// Add or remove spares, which take over from disks that stay faulted or offline
    #[command(subcommand, after_help = "Example:\n  coopfs spare add pool /mnt/spare")]
    Spare(SpareCommand),

    /// Take a pool to the newest format, mounted or not; older releases then refuse it
    #[command(after_help = "Example:\n  coopfs upgrade pool")]
    Upgrade(PoolArg),

    /// Change settings that the pool keeps, mounted or not
    #[command(after_help = "Example:\n  coopfs set pool rotational=yes\n\nSettings:\n  \
compress=lz4|zstd|none  how to compress what is written from now on\n  \
        rotational=auto|yes|no  whether the disks spin, if the kernel cannot tell\n  \
            lazy-repair=TIME        how long a stripe with margin to spare waits for more losses; 0 by default.\n                          \
            It saves traffic only in a pool that is about as wide as a stripe\n  \
            snapshots=SCHEDULE      how many snapshots a mount takes and keeps, such as hourly:24,daily:7; also\n                          \
        minutely, weekly, monthly and yearly; none by default\n  \
        write-margin=1|0        with 0, k disks are enough to write; such data has no redundancy until\n                          \
            it is repaired")]
    Set {
        #[command(flatten)]
        pool: PoolArg,
        /// The settings to change
        #[arg(value_name = "NAME=VALUE", required = true)]
        settings: Vec<Setting>,
    },

    /// Change an encrypted pool's passphrase, mounted or not; no data is rewritten
    #[command(after_help = "Example:\n  coopfs passphrase pool")]
    Passphrase {
        #[command(flatten)]
        pool: PoolArg,
        /// A file with the new passphrase [default: ask on the terminal]
        #[arg(long, value_name = "FILE")]
        new_passphrase_file: Option<PathBuf>,
    },
    /// Show a pool's settings, mounted or not
    #[command(after_help = "Example:\n  coopfs get pool --json")]
    Get {
        #[command(flatten)]
        pool: PoolArg,
        /// Print one line of JSON
        #[arg(long)]
        json: bool,
    },

    /// Remake a pool's directory from its disks, or tell a mounted pool where disks have moved
    #[command(after_help = "Example:\n  coopfs recover /var/lib/pool /mnt/{a,b,c,d,e,f}")]
    Recover {
        /// The pool's directory, which may be gone
        pool: PathBuf,
        /// The disks that are left or their mount points, in any order, and any empty directories to rebuild others in
        #[arg(value_name = "DISK", required = true)]
        disks: Vec<PathBuf>,
        #[command(flatten)]
        key: KeyFile,
        #[command(flatten)]
        passphrase: PassphraseFile,
    },
    /// Make the key that a cluster's machines share
    #[command(after_help = "Example:\n  coopfs keygen cluster.key")]
    Keygen {
        /// A new file, which only its owner can read
        file: PathBuf,
    },

    /// Serve a directory or a bucket as a disk, to those who have the key
    #[command(
        after_help = "Example:\n  coopfs serve /srv/disk --listen 0.0.0.0:7400 --key-file cluster.key"
    )]
    Serve {
        /// An empty directory, s3://BUCKET/PREFIX, or a disk
        #[arg(value_name = "DIR")]
        directory: PathBuf,
        /// Where to take connections
        #[arg(long, value_name = "HOST:PORT")]
        listen: String,
        /// The cluster's key, from `coopfs keygen`
        #[arg(long, value_name = "FILE")]
        key_file: PathBuf,
        /// Serve Prometheus metrics at http://HOST:PORT/metrics
        #[arg(long, value_name = "HOST:PORT")]
        metrics: Option<String>,
        /// One of off, error, warn, info, debug and trace
        #[arg(long, value_name = "LEVEL", default_value = "info", value_parser = level)]
        log_level: LevelFilter,
    },

    /// Print the completions for a shell
    #[command(after_help = "Example:\n  coopfs completions bash")]
    Completions {
        /// The shell to complete in
        shell: clap_complete::Shell,
    },

    /// Write the man pages into a directory
    #[command(after_help = "Example:\n  coopfs manpages /usr/local/share/man/man1")]
    Manpages {
        /// It is made if it is not there
        directory: PathBuf,
    },
}

#[derive(Args)]
pub struct KeyFile {
    /// The cluster's key, for disks that are given as coopfs://HOST:PORT
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
}

impl KeyFile {
    /// For the pool's process, whose working directory is another.
    pub fn absolute(&self) -> std::io::Result<Option<PathBuf>> {
        self.key_file.as_ref().map(std::path::absolute).transpose()
    }
}

#[derive(Args)]
pub struct MoveLimit {
    /// Move or rewrite at most this much a second, such as 50M; 0 for no limit
    #[arg(long, value_name = "RATE", default_value = "0", value_parser = limit)]
    pub limit: Limit,
}

#[derive(Args)]
pub struct FormatArgs {
    /// A directory for the pool's index, lock and log
    pub pool: PathBuf,
    /// An empty directory on each disk, or coopfs://HOST:PORT for one that is served
    #[arg(value_name = "DISK", required_unless_present = "disks")]
    pub paths: Vec<PathBuf>,
    /// Make N simulated disks inside POOL instead
    #[arg(long, value_name = "N", conflicts_with = "paths")]
    pub disks: Option<usize>,
    #[command(flatten)]
    pub shape: GeometryArgs,
    /// Name disks that would fail together, by their paths or their numbers from 0 [default: a server's host, or a directory's device]
    #[arg(long = "domain", value_name = "NAME=DISK,DISK...", value_parser = domain)]
    pub domains: Vec<DomainSpec>,
    /// How to compress; `coopfs set` changes it later [default: lz4]
    #[arg(long, value_enum, value_name = "CODEC", ignore_case = true)]
    pub compress: Option<Codec>,
    /// Encrypt all that the pool stores; without the passphrase nothing can be recovered
    #[arg(long)]
    pub encrypt: bool,
    /// A file with the passphrase [default: ask on the terminal]
    #[arg(long, value_name = "FILE", requires = "encrypt")]
    pub passphrase_file: Option<PathBuf>,
    #[command(flatten)]
    pub key: KeyFile,
}

#[derive(Args)]
pub struct ReplaceArgs {
    #[command(flatten)]
    pub pool: PoolArg,
    /// Pairs of a disk, by its slot or its path, and an empty directory to take its place
    #[arg(value_name = "DISK", required = true, value_hint = ValueHint::DirPath)]
    pub disks: Vec<OsString>,
    /// Copy or rebuild at most this much a second, such as 50M; 0 for no limit
    #[arg(long, value_name = "RATE", default_value = "0", value_parser = limit)]
    pub limit: Limit,
    /// Replace a missing disk even though some files can be read only if it comes back
    #[arg(long)]
    pub force: bool,
    /// Give up the unfinished replacements of these disks instead
    #[arg(long, conflicts_with_all = ["limit", "force"])]
    pub cancel: bool,
    #[command(flatten)]
    pub key: KeyFile,
}

#[derive(Subcommand)]
pub enum SpareCommand {
    /// Register empty directories as spares
    #[command(after_help = "Example:\n  coopfs spare add pool /mnt/spare")]
    Add {
        #[command(flatten)]
        spares: Spares,
        #[command(flatten)]
        key: KeyFile,
    },
    /// Forget spares
    #[command(after_help = "Example:\n  coopfs spare remove pool /mnt/spare")]
    Remove(Spares),
}

#[derive(Args)]
pub struct Spares {
    #[command(flatten)]
    pub pool: PoolArg,
    /// One directory for each spare
    #[arg(value_name = "DISK", required = true)]
    pub disks: Vec<PathBuf>,
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_an_example_that_parses() {
        let mut commands: Vec<_> = Cli::command().get_subcommands().cloned().collect();
        while let Some(command) = commands.pop() {
            let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
            let examples: Vec<_> = help.lines().filter(|l| l.starts_with("  coopfs ")).collect();
            assert!(examples.iter().any(|line| line.contains(command.get_name())), "{command}");
            for example in examples {
                let words = example.replace("/usr/local/bin/page-me", "/bin/true");
                Cli::try_parse_from(words.split_whitespace()).map(drop).expect(example);
            }
            commands.extend(command.get_subcommands().cloned());
        }
    }
}

//! Where log lines go. `RUST_LOG` overrides the levels.
//!
//! Lines are written by a thread of their own. They are logged under locks and on the disks'
//! threads, so a log that hangs would otherwise stop the pool and be blamed on its disks.

use anyhow::{Context, Result};
use flexi_logger::writers::{FileLogWriter, FileLogWriterHandle};
use flexi_logger::{Cleanup, Criterion, FileSpec, LogSpecification, Naming};
use log::{LevelFilter, Log, Metadata, Record};
use tracing_appender::non_blocking::{NonBlocking, NonBlockingBuilder, WorkerGuard};

use crate::admin::PoolDir;
use crate::kv::watch_for_endless_retries;
use crate::prelude::*;
use crate::sys::{has_secrets, in_words, printable};

const FILE_BYTES: u64 = 4 << 20;
const OLD_FILES: usize = 2;
/// When this many lines wait, new ones are dropped.
const MAX_QUEUED: usize = 4096;

/// Dropping it waits up to a second for the queued lines to be written.
pub struct Logging {
    _workers: Vec<WorkerGuard>,
    _file: Option<FileLogWriterHandle>,
}

struct Logger {
    levels: LogSpecification,
    queues: Vec<NonBlocking>,
}

/// A mount logs to its pool's directory, and to the terminal too unless it is detached.
pub fn to_pool(pool: &PoolDir, level: LevelFilter, also_to_stderr: bool) -> Result<Logging> {
    let name = FileSpec::default().directory(pool.path()).basename("coopfs").suppress_timestamp();
    let naming =
        Naming::TimestampsCustomFormat { current_infix: Some(""), format: "%Y-%m-%d_%H-%M-%S" };
    let (file, handle) = FileLogWriter::builder(name)
        .append()
        .rotate(Criterion::Size(FILE_BYTES), naming, Cleanup::KeepLogFiles(OLD_FILES))
        .cleanup_in_background_thread(false)
        .try_build_with_handle()
        .context("cannot start logging")?;
    let stderr = also_to_stderr.then(|| queue(io::stderr()));
    start(level, [queue(file)].into_iter().chain(stderr), Some(handle))
}

/// A server logs here. Other commands report through their results, with the level off.
pub fn to_stderr(level: LevelFilter) -> Result<Logging> {
    start(level, [queue(io::stderr())].into_iter(), None)
}

fn queue(to: impl Write + Send + 'static) -> (NonBlocking, WorkerGuard) {
    NonBlockingBuilder::default().buffered_lines_limit(MAX_QUEUED).thread_name("log").finish(to)
}

fn start(
    level: LevelFilter,
    queues: impl Iterator<Item = (NonBlocking, WorkerGuard)>,
    _file: Option<FileLogWriterHandle>,
) -> Result<Logging> {
    let levels = format!("coopfs={level}, {}", level.min(LevelFilter::Error));
    let levels = LogSpecification::env_or_parse(levels).context("RUST_LOG is not valid")?;
    let (queues, _workers) = queues.unzip();
    log::set_logger(Box::leak(Box::new(Logger { levels, queues })))?;
    // The index must hear of sled's traces, whether they are written or not.
    log::set_max_level(LevelFilter::Trace);
    Ok(Logging { _workers, _file })
}

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        // fuser logs requests with their names.
        let may_leak = has_secrets()
            && metadata.target().starts_with("fuser")
            && metadata.level() > log::Level::Error;
        !may_leak && self.levels.enabled(metadata.level(), metadata.target())
    }

    fn log(&self, record: &Record) {
        watch_for_endless_retries(record);
        if self.enabled(record.metadata()) {
            let now = humantime::format_rfc3339_millis(SystemTime::now().max(UNIX_EPOCH));
            let text = printable(&in_words(record.args()));
            let line = format!("{now} {:5} {text}\n", record.level());
            self.queues.iter().for_each(|queue| drop(queue.clone().write_all(line.as_bytes())));
        }
    }

    fn flush(&self) {}
}

//! Where log lines go. `RUST_LOG` overrides the levels.
//!
//! Lines are written by a thread of their own. They are logged under locks and on the disks'
//! threads, so a log that hangs would otherwise stop the pool and be blamed on its disks.

use std::io::{self, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result};
use crossbeam_channel::Sender;
use flexi_logger::{Cleanup, Criterion, DeferredNow, Duplicate, FileSpec, Logger, Naming};
use log::{Level, LevelFilter, Log, Metadata, Record};

use super::{PoolDir, printable};

const FILE_BYTES: u64 = 4 << 20;
const OLD_FILES: usize = 2;
/// Past this, lines are dropped.
const MAX_QUEUED: usize = 4096;
const FLUSH_PATIENCE: Duration = Duration::from_secs(1);

/// Dropping it writes out the lines that wait.
pub struct Logging(());

impl Drop for Logging {
    fn drop(&mut self) {
        log::logger().flush();
    }
}

/// A mount logs to its pool's directory, and to the terminal too unless it is detached.
pub fn to_pool(pool: &PoolDir, level: LevelFilter, also_to_stderr: bool) -> Result<Logging> {
    let naming =
        Naming::TimestampsCustomFormat { current_infix: Some(""), format: "%Y-%m-%d_%H-%M-%S" };
    let logger = logger(level)?
        .log_to_file(
            FileSpec::default().directory(pool.path()).basename("coopfs").suppress_timestamp(),
        )
        .append()
        .rotate(Criterion::Size(FILE_BYTES), naming, Cleanup::KeepLogFiles(OLD_FILES))
        .cleanup_in_background_thread(false)
        .duplicate_to_stderr(if also_to_stderr { Duplicate::All } else { Duplicate::None });
    start(logger)
}

/// A server logs here. Other commands report through their results, with the level off.
pub fn to_stderr(level: LevelFilter) -> Result<Logging> {
    start(logger(level)?)
}

fn logger(level: LevelFilter) -> Result<Logger> {
    let levels = format!("coopfs={level}, {}", level.min(LevelFilter::Error));
    let logger = Logger::try_with_env_or_str(levels).context("RUST_LOG is not valid")?;
    Ok(logger.format(as_it_is).panic_if_error_channel_is_broken(false))
}

fn as_it_is(to: &mut dyn Write, _: &mut DeferredNow, record: &Record) -> io::Result<()> {
    write!(to, "{}", record.args())
}

enum Message {
    Line { level: Level, target: String, text: String },
    Flush(Sender<()>),
}

struct Queued {
    writer: &'static dyn Log,
    /// The most detailed that `writer` takes from any module.
    level: LevelFilter,
    queue: Sender<Message>,
}

fn start(logger: Logger) -> Result<Logging> {
    let (writer, handle) = logger.build().context("cannot start logging")?;
    let (writer, (queue, messages)) = (&*Box::leak(writer), crossbeam_channel::bounded(MAX_QUEUED));
    std::thread::Builder::new().name("log".into()).spawn(move || {
        let _open = handle;
        for message in messages {
            match message {
                Message::Line { level, target, text } => writer.log(
                    &Record::builder()
                        .level(level)
                        .target(&target)
                        .args(format_args!("{text}"))
                        .build(),
                ),
                Message::Flush(done) => drop(done),
            }
        }
    })?;
    log::set_logger(Box::leak(Box::new(Queued { writer, level: log::max_level(), queue })))?;
    // The index must hear of sled's traces, whether they are written or not.
    log::set_max_level(LevelFilter::Trace);
    Ok(Logging(()))
}

impl Log for Queued {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.level() <= self.level && self.writer.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        crate::meta::watch_for_endless_retries(record);
        if self.enabled(record.metadata()) {
            let now = humantime::format_rfc3339_millis(SystemTime::now().max(UNIX_EPOCH));
            let level = record.level();
            let text = format!("{now} {level:5} {}", printable(&record.args().to_string()));
            let _ =
                self.queue.try_send(Message::Line { level, target: record.target().into(), text });
        }
    }

    fn flush(&self) {
        let (done, written) = crossbeam_channel::bounded(0);
        if self.queue.send_timeout(Message::Flush(done), FLUSH_PATIENCE).is_ok() {
            let _ = written.recv_timeout(FLUSH_PATIENCE);
        }
    }
}

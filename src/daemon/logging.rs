//! Where log lines go. `RUST_LOG` overrides the levels.

use anyhow::{Context, Result};
use flexi_logger::{
    Cleanup, Criterion, DeferredNow, Duplicate, FileSpec, Logger, LoggerHandle, Naming,
};

use super::PoolDir;

const FILE_BYTES: u64 = 4 << 20;
const OLD_FILES: usize = 2;

/// A mount logs to its pool's directory, and to the terminal too unless it is detached.
pub fn to_pool(pool: &PoolDir, also_to_stderr: bool) -> Result<LoggerHandle> {
    let naming =
        Naming::TimestampsCustomFormat { current_infix: Some(""), format: "%Y-%m-%d_%H-%M-%S" };
    let logger = logger("coopfs=info, error")?
        .log_to_file(
            FileSpec::default().directory(pool.path()).basename("coopfs").suppress_timestamp(),
        )
        .append()
        .rotate(Criterion::Size(FILE_BYTES), naming, Cleanup::KeepLogFiles(OLD_FILES))
        .cleanup_in_background_thread(false)
        .duplicate_to_stderr(if also_to_stderr { Duplicate::All } else { Duplicate::None });
    logger.start().context("cannot start logging")
}

/// Other commands report through their results.
pub fn to_stderr() -> Result<LoggerHandle> {
    logger("off")?.start().context("cannot start logging")
}

fn logger(levels: &str) -> Result<Logger> {
    let logger = Logger::try_with_env_or_str(levels).context("RUST_LOG is not valid")?;
    Ok(logger.format(line).panic_if_error_channel_is_broken(false))
}

fn line(
    to: &mut dyn std::io::Write,
    now: &mut DeferredNow,
    record: &log::Record,
) -> std::io::Result<()> {
    write!(to, "{} {:5} {}", now.format_rfc3339(), record.level(), record.args())
}

//! The pieces that all output is made of.

use std::fmt::Display;

use bytesize::ByteSize;
use comfy_table::{CellAlignment, Table, presets};

use crate::prelude::*;
use crate::sys::{in_words, printable};

/// Arguments that make no sense together.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(pub String);

/// Returns whether anyone is still reading: a closed pipe is no error.
pub fn print(text: impl Display) -> io::Result<bool> {
    match io::stdout().write_all(text.to_string().as_bytes()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        Err(error) => {
            Err(io::Error::new(error.kind(), format!("cannot write to standard output: {error}")))
        }
        Ok(()) => Ok(true),
    }
}

pub fn warn(message: impl Display) {
    let text = in_words(message).lines().map(printable).join("\n");
    let _ = writeln!(io::stderr(), "coopfs: {text}");
}

pub fn warn_of(warning: String) {
    warn(format_args!("warning: {warning}"));
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// Seconds matter only near the end.
pub fn time(seconds: u64) -> String {
    let rounded = if seconds < 600 { seconds } else { seconds / 60 * 60 };
    humantime::format_duration(Duration::from_secs(rounded)).to_string()
}

pub fn per_byte(bytes: u64, rebuilt: u64) -> String {
    format!("{:.2}", bytes as f64 / rebuilt.max(1) as f64)
}

/// A heading that starts with `>` has its column set to the right.
pub fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING).add_rows(rows);
    table.set_header(headings.iter().map(|heading| heading.trim_start_matches('>')));
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// As it would be typed into a shell.
pub fn command_line(words: &[String]) -> String {
    let quoted = shlex::try_join(words.iter().map(String::as_str));
    printable(&quoted.unwrap_or_default())
}

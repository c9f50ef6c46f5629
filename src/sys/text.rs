//! Makes names and text from users and peers safe for JSON, a terminal or a log.

use crate::prelude::*;

/// It cannot move the cursor, start a line of its own or reorder what is shown.
pub fn printable(text: &str) -> String {
    let escaped = |c: char| if steers(c) { c.escape_default().to_string() } else { c.into() };
    text.chars().map(escaped).collect()
}

fn steers(c: char) -> bool {
    let breaks_or_reorders = matches!(
        c,
        '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}'
    );
    c.is_control() || breaks_or_reorders
}

pub fn escape_path(path: &Path) -> String {
    escape(path.as_os_str().as_bytes())
}

/// A name as text, with nothing lost: `\` is doubled, and a byte that is not UTF-8 is `\xNN`.
pub fn escape(name: &[u8]) -> String {
    let mut text = String::new();
    for chunk in name.utf8_chunks() {
        text += &chunk.valid().replace('\\', "\\\\");
        text.extend(chunk.invalid().iter().map(|byte| format!("\\x{byte:02x}")));
    }
    text
}

/// An error's text without the system's number for it, which says nothing that the words do not.
pub fn in_words(error: impl fmt::Display) -> String {
    let (text, mark) = (error.to_string(), " (os error ");
    let mut parts = text.split(mark);
    let first = parts.next().unwrap_or_default().to_owned();
    parts.fold(first, |text, part| match part.split_once(')') {
        Some((number, rest)) if number.parse::<u32>().is_ok() => text + rest,
        _ => text + mark + part,
    })
}

/// A time as people type it.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim();
    let seconds = text.parse().ok().and_then(|secs| Duration::try_from_secs_f64(secs).ok());
    let duration = seconds.or_else(|| humantime::parse_duration(text).ok());
    duration.ok_or("expected a number of seconds, or a time with its unit, such as 0.5, 90s or 7d")
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_numbers_of_errors_are_dropped() {
        let error = std::io::Error::from_raw_os_error(libc::EIO);
        let text = super::in_words(format!("\"a (os error b)\": {error}; {error}"));
        assert_eq!(text, "\"a (os error b)\": Input/output error; Input/output error");
    }

    #[test]
    fn odd_names_stay_distinct_as_text() {
        assert_eq!(super::escape(b"/caf\xc3\xa9 \xff"), "/café \\xff");
        assert_eq!(super::escape(b"\\xff"), "\\\\xff");
    }
}

//! Makes text from users and peers safe for a terminal or a log.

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

//! What `/proc` says of another process.

/// Its program's name, which is empty if it has gone or cannot be seen.
pub fn process_name(pid: u32) -> String {
    let name = std::fs::read(format!("/proc/{pid}/comm")).unwrap_or_default();
    String::from_utf8_lossy(&name).trim_end().into()
}

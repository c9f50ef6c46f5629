//! The `coopfs` command.

fn main() -> std::process::ExitCode {
    coopfs::run_command()
}

//! Turns what mount(8) passes for a line of fstab into the command line of `coopfs mount`.

use clap::{Command, CommandFactory};

use super::args::Cli;
use crate::prelude::*;

/// `POOL MOUNTPOINT -o OPTIONS` gets its verb, and options such as `repair_delay=5` become flags.
pub fn translate(arguments: impl IntoIterator<Item = OsString>) -> Vec<OsString> {
    let (cli, mut arguments) = (Cli::command(), Vec::from_iter(arguments));
    if let [_, first, _, third, ..] = &arguments[..]
        && third == "-o"
        && cli.find_subcommand(first).is_none()
    {
        arguments.insert(1, "mount".into());
    }
    let mount =
        arguments.get(1).filter(|verb| *verb == "mount").and_then(|verb| cli.find_subcommand(verb));
    let Some(mount) = mount else { return arguments };
    let (mut translated, mut rest) = (Vec::new(), arguments.into_iter().peekable());
    while let Some(argument) = rest.next() {
        let options = match argument.to_str() {
            Some("--") => return translated.into_iter().chain([argument]).chain(rest).collect(),
            Some("-o") => rest.next_if(|next| next.to_str().is_some()),
            other => other.and_then(|text| text.strip_prefix("-o")).map(Into::into),
        };
        match options {
            Some(options) => {
                translated
                    .extend(options.to_string_lossy().split(',').flat_map(|o| words(mount, o)));
            }
            None => translated.push(argument),
        }
    }
    translated
}

fn words(mount: &Command, option: &str) -> Vec<OsString> {
    let (name, value) =
        option.trim().split_at(option.trim().find('=').unwrap_or(option.trim().len()));
    let flag = name.replace('_', "-");
    match mount.get_arguments().any(|known| known.get_long() == Some(&flag)) {
        true => vec![format!("--{flag}{value}").into()],
        false => vec!["-o".into(), option.into()],
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_mount_is_translated() {
        for (given, expected) in [
            ("c /p /m -o ro,no_repair", "c mount /p /m -o ro --no-repair"),
            ("c mount p m -oalert=/a_b=c,nofail", "c mount p m --alert=/a_b=c -o nofail"),
            ("c mount -- p -ofoo", "c mount -- p -ofoo"),
            ("c mount p m -o", "c mount p m -o"),
            ("c status p -o no_repair", "c status p -o no_repair"),
            ("c stauts p", "c stauts p"),
        ] {
            let translated = super::translate(given.split(' ').map(Into::into));
            assert_eq!(translated.join(" ".as_ref()), expected);
        }
    }
}

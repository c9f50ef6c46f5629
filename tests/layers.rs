//! The shape of `src/`: each layer uses only those below it, and no folder has an import circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use itertools::Itertools;

/// From the top down.
const LAYERS: &str = "cli daemon admin fuse server tasks fs volume kv journal stripes devices error \
                      backend crypto format sys prelude code";

/// A module's path from the crate's root.
type Module = Vec<String>;
/// Each module's code, without comments and without its inline tests.
type Sources = BTreeMap<Module, String>;

fn read(directory: &Path, parent: &[String], sources: &mut Sources) {
    for path in fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let mut module = parent.to_vec();
        module.extend((!["mod", "lib"].contains(&name)).then(|| name.to_owned()));
        if ["tests", "fuzz", "main"].contains(&name) {
            continue;
        } else if path.is_dir() {
            read(&path, &module, sources);
        } else {
            let text = fs::read_to_string(&path).unwrap();
            let lines = text.lines().take_while(|&line| line != "mod tests {");
            sources.insert(module, lines.filter(|it| !it.trim().starts_with("//")).join("\n"));
        }
    }
}

/// Every path in `code` that starts with `start`, with a `use` list spread out.
fn paths(code: &str, start: &str) -> Vec<Module> {
    let is_in_path = |c: char| c.is_alphanumeric() || "_:".contains(c);
    let starts = code.match_indices(start).filter(|(at, _)| !code[..*at].ends_with(is_in_path));
    let spread = |(at, _): (usize, &str)| {
        let (head, rest) = code[at..].split_at(code[at..].find(|c| !is_in_path(c)).unwrap());
        let list = rest.strip_prefix('{').map_or("", |list| list.split('}').next().unwrap());
        list.trim_end()
            .trim_end_matches(',')
            .split(',')
            .map(move |name| format!("{head}{}", name.trim()))
    };
    starts.flat_map(spread).map(|path| path.split("::").map(Into::into).collect()).collect()
}

/// The module that defines what `path` names, also through re-exports.
fn resolve(sources: &Sources, from: &[String], path: &[String]) -> Module {
    let Some((first, rest)) = path.split_first() else { return from.to_vec() };
    let child = [from, std::slice::from_ref(first)].concat();
    match first.as_str() {
        "crate" => resolve(sources, &[], rest),
        "super" => resolve(sources, &from[..from.len() - 1], rest),
        _ if sources.contains_key(&child) => resolve(sources, &child, rest),
        _ => {
            let children = sources.keys().filter_map(|it| it.strip_prefix(from)?.first()).unique();
            let mut exports = children.flat_map(|it| paths(&sources[from], &format!("{it}::")));
            let export = exports.find(|export| export.last() == Some(first));
            export.map_or(from.to_vec(), |export| resolve(sources, from, &export))
        }
    }
}

/// Pairs of siblings, where something in the first uses something in the second.
fn uses(sources: &Sources) -> BTreeSet<(Module, Module)> {
    let mut pairs = BTreeSet::new();
    for (user, code) in sources {
        for path in [paths(code, "crate::"), paths(code, "super::")].concat() {
            let used = resolve(sources, user, &path);
            if let Some(at) = user.iter().zip(&used).position(|(a, b)| a != b) {
                pairs.insert((user[..=at].to_vec(), used[..=at].to_vec()));
            }
        }
    }
    pairs
}

/// What is left after dropping, again and again, the uses of modules that use nothing.
fn circles(mut pairs: BTreeSet<(Module, Module)>) -> BTreeSet<(Module, Module)> {
    loop {
        let before = pairs.clone();
        pairs.retain(|(_, used)| before.iter().any(|(user, _)| user == used));
        if pairs == before {
            return pairs;
        }
    }
}

fn sources() -> Sources {
    let mut sources = Sources::new();
    read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut sources);
    sources
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let place = |layer: &Module| LAYERS.split(' ').position(|it| it == layer[0]).expect(&layer[0]);
    let between_layers = uses(&sources()).into_iter().filter(|(user, _)| user.len() == 1);
    let (down, up): (Vec<_>, Vec<_>) = between_layers.partition(|(a, b)| place(a) < place(b));
    assert!(!down.is_empty() && up.is_empty(), "these use a higher layer: {up:?}");
}

#[test]
fn no_folder_has_an_import_circle() {
    assert_eq!(circles(uses(&sources())), BTreeSet::new());
}

#[test]
fn a_circle_through_a_re_export_is_found() {
    let mut sources = sources();
    let extents = sources.get_mut(&["fs", "extents"].map(String::from)[..]).unwrap();
    extents.push_str("\nuse crate::fs::{Fs, FilePosition};\nuse super::relocate::Piece;");
    assert!(circles(uses(&sources)).iter().any(|(user, _)| user == &["fs", "relocate"]));
    assert!(uses(&sources).iter().any(|(a, b)| a == &["fs", "extents"] && b == &["fs", "copy"]));
}

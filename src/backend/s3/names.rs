//! The names of a disk's objects, under its prefix.

use crate::format::PoolId;

/// The folder that has all of a pool's objects but the label.
pub fn home(pool: PoolId) -> String {
    format!("{}/", pool.0)
}

pub fn stamp_name(pool: PoolId) -> String {
    home(pool) + "stamp"
}

/// Names of this form sort as their numbers do.
pub fn pair_name(first: u64, second: u64) -> String {
    format!("{first:016x}-{second:016x}")
}

/// Also of a longer name that starts with the pair.
pub fn parse_pair(name: &str) -> Option<(u64, u64)> {
    let (first, second) = name.split(['/', '.']).next()?.split_once('-')?;
    let pair = (u64::from_str_radix(first, 16).ok()?, u64::from_str_radix(second, 16).ok()?);
    name.starts_with(&pair_name(pair.0, pair.1)).then_some(pair)
}

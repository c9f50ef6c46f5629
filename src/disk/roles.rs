//! The repair roles, run where the disk is. They meet only through messages.

use super::{Disk, Result, Shard};
use crate::code::{Helper, Message};

/// A helper's messages, and the payload bytes that it read to make them.
pub struct Help {
    pub messages: Vec<Message>,
    pub bytes_read: usize,
}

pub fn help(disk: &(impl Disk + ?Sized), shard: Shard, helper: &Helper) -> Result<Help> {
    let reads = helper.reads();
    let blocks = shard.read(disk, &shard.read_table(disk)?, &reads)?;
    let bytes_read = blocks.all().len();
    let needed: usize = reads.iter().map(|range| range.len()).sum();
    let messages = if needed == bytes_read && reads.is_sorted_by(|a, b| a.end <= b.start) {
        helper.send(blocks.all())?
    } else {
        let pieces: Vec<_> = reads.into_iter().map(|range| blocks.get(range)).collect();
        helper.send(&pieces.concat())?
    };
    Ok(Help { messages, bytes_read })
}

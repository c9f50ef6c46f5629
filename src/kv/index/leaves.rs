//! Our own copy of sled's table of where each leaf is stored, kept from its logs as it writes them.
//!
//! sled takes a damaged log for one that a crash has torn. It drops the rest without a word, also
//! when it folds a log into a new snapshot, which is then well formed and wrong. So the logs are
//! read right after each flush, and sled's files must give the same table before it sees them
//! again.

use std::fs;
use std::io::SeekFrom;

use twox_hash::XxHash3_64;

use crate::prelude::*;

/// sled's name for the directory of its logs.
const LOGS: &str = "metadata";

/// The table as of one place in the logs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LeafDigest {
    log: u64,
    offset: u64,
    /// The sum of the hashes of all entries.
    pub sum: u64,
}

pub struct Leaves {
    directory: PathBuf,
    /// By sled's number for the leaf, a hash of its entry.
    entries: HashMap<u64, u64>,
    /// Those that have been written since the snapshot that this began with.
    written: HashSet<u64>,
    digest: LeafDigest,
    /// Held open, since sled deletes a full log in the background.
    log: Option<File>,
}

fn damaged(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why)
}

impl Leaves {
    /// As of the snapshot of the database in `directory`.
    pub fn load(directory: &Path) -> io::Result<Self> {
        let directory = directory.join(LOGS);
        let number = |entry: io::Result<fs::DirEntry>| {
            let name = entry.ok()?.file_name();
            u64::from_str_radix(name.to_str()?.strip_prefix("snapshot_")?, 16).ok()
        };
        let snapshots: Vec<_> = fs::read_dir(&directory)?.filter_map(number).collect();
        // With two, sled may take the older.
        let [snapshot] = snapshots[..] else { return Err(damaged("it has no single snapshot")) };
        let frame = read_frame(&File::open(directory.join(format!("snapshot_{snapshot:016x}")))?)?;
        let (entries, written, digest, log) = Default::default();
        let mut leaves = Self { directory, entries, written, digest, log };
        leaves.apply(&frame.ok_or_else(|| damaged("its snapshot is damaged"))?)?;
        leaves.enter_log(snapshot.saturating_add(1))?;
        Ok(leaves)
    }

    /// How many leaves there are, and how many of them have been written since the snapshot.
    pub fn counts(&self) -> (usize, usize) {
        (self.entries.len(), self.written.len())
    }

    pub fn digest(&self) -> LeafDigest {
        self.digest
    }

    /// Fails unless the logs lead to `noted`, and then takes in what they have beyond it.
    pub fn verify(&mut self, noted: LeafDigest) -> io::Result<()> {
        let place = |digest: LeafDigest| (digest.log, digest.offset);
        while place(self.digest) < place(noted) && self.advance()? {}
        if self.digest.sum != noted.sum {
            return Err(damaged("its logs are damaged"));
        }
        self.catch_up()
    }

    /// Takes in what sled has logged since the last call. It stops short of a damaged frame, and
    /// so makes a later [`Self::verify`] fail or end there.
    pub fn catch_up(&mut self) -> io::Result<()> {
        while self.advance()? {}
        Ok(())
    }

    /// Whether the last log has been read to its end.
    pub fn is_at_end(&self) -> io::Result<bool> {
        let len = self.log.as_ref().map(File::metadata).transpose()?.map(|found| found.len());
        Ok(len == Some(self.digest.offset))
    }

    /// Takes in the next frame or moves to the next log, and returns whether there was either.
    fn advance(&mut self) -> io::Result<bool> {
        let Some(mut log) = self.log.as_ref() else { return Ok(false) };
        log.seek(SeekFrom::Start(self.digest.offset))?;
        let Some(frame) = read_frame(log)? else {
            return Ok(self.is_at_end()? && self.enter_log(self.digest.log.saturating_add(1))?);
        };
        self.digest.offset = log.stream_position()?;
        self.apply(&frame).map(|()| true)
    }

    /// Returns whether there is such a log.
    fn enter_log(&mut self, number: u64) -> io::Result<bool> {
        match File::open(self.directory.join(format!("log_{number:016x}"))) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            opened => {
                (self.log, self.digest.log, self.digest.offset) = (Some(opened?), number, 0);
                Ok(true)
            }
        }
    }

    /// An entry is four 64-bit numbers, which are the leaf, its tree, its place and the length of
    /// its lowest key, and then that key. A place of 0 frees the leaf.
    fn apply(&mut self, frame: &[u8]) -> io::Result<()> {
        let bytes = zstd::decode_all(frame)?;
        let mut rest = &bytes[..];
        while let Some(&[leaf, _, place, key_len]) = rest.as_chunks().0.first_chunk() {
            let [leaf, place, key_len] = [leaf, place, key_len].map(u64::from_le_bytes);
            let entry = rest.split_off(..(key_len as usize).saturating_add(32));
            let hash = XxHash3_64::oneshot(entry.ok_or_else(|| damaged("a log has a bad entry"))?);
            let (before, after) = match place {
                0 => (self.entries.remove(&leaf), 0),
                _ => (self.entries.insert(leaf, hash), hash),
            };
            if self.log.is_some() {
                self.written.insert(leaf);
            }
            let sum = &mut self.digest.sum;
            *sum = sum.wrapping_sub(before.unwrap_or(0)).wrapping_add(after);
        }
        Ok(())
    }
}

/// The body of the next frame, if it is sound. A frame is a 6-byte length, 2 bytes of its checksum,
/// the body, and the CRC-32 of all that with some bits flipped.
fn read_frame(file: &File) -> io::Result<Option<Vec<u8>>> {
    let mut frame = Vec::new();
    file.take(8).read_to_end(&mut frame)?;
    let Some(&header) = frame.first_chunk() else { return Ok(None) };
    let rest = (u64::from_le_bytes(header) & 0xffff_ffff_ffff) + 4;
    let is_whole = file.take(rest).read_to_end(&mut frame)? as u64 == rest;
    let sound = frame.split_last_chunk().filter(|&(covered, &sum)| {
        is_whole && u32::from_le_bytes(sum) == crc32fast::hash(covered) ^ 0xaf
    });
    Ok(sound.map(|(covered, _)| covered[header.len()..].to_vec()))
}

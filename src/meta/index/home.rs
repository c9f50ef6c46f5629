//! The index's directory, and the note in it that says whether sled's files can be trusted.
//!
//! sled takes a damaged or shortened log for one that a crash has torn, and then silently serves
//! old data, or hangs. So after each flush the note lists how long its logs are, and before sled
//! sees them again they must be sound for at least that long.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::disk::{Framed, uncache};

const NOTE: &str = "note";
const MAX_NOTE: u64 = 64 << 10;
/// sled's own names: a file that it writes only once, and the directory of its logs.
const COOKIE: &str = "durability_cookie";
const LOGS: &str = "metadata";
/// With less free than this, or than a 64th of a small filesystem, no new files are taken.
const HEADROOM: u64 = 32 << 20;
const LAST_FLUSH: u64 = 1 << 20;

#[derive(Clone)]
pub struct Home(pub PathBuf);

/// One database's directory. A new one is built beside the old, which serves until it is done.
#[derive(Clone)]
pub struct Folder {
    home: Home,
    name: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Note {
    folder: u32,
    /// The cookie's inode and change time, which no copy has. One made while sled ran may mix
    /// its states.
    original: (u64, i64, i64),
    logs: Vec<Log>,
}

impl Framed for Note {
    const MAGIC: [u8; 4] = *b"CFSI";
}

/// A snapshot replaces all logs and snapshots up to its number.
#[derive(Serialize, Deserialize)]
struct Log {
    is_snapshot: bool,
    number: u64,
    len: u64,
}

impl Home {
    /// The database that the note vouches for, or why there is none.
    pub fn trusted(&self) -> Result<Folder, String> {
        let mut bytes = Vec::new();
        let read =
            File::open(self.0.join(NOTE)).and_then(|f| f.take(MAX_NOTE).read_to_end(&mut bytes));
        read.map_err(|error| format!("it is missing or incomplete ({error})"))?;
        let note = Note::from_frame(&bytes).map_err(|error| error.to_string())?;
        let folder = Folder { home: self.clone(), name: note.folder };
        folder.check(&note).map_err(|error| match error.kind() {
            ErrorKind::NotFound => "some of its files are missing".into(),
            _ => error.to_string(),
        })?;
        Ok(folder)
    }

    /// Never makes the pool's directory, which may have been deleted.
    pub fn new_folder(&self) -> io::Result<Folder> {
        if !self.0.is_dir() {
            let _ = fs::remove_file(&self.0);
            fs::create_dir(&self.0)?;
        }
        let folder = Folder { home: self.clone(), name: rand::random() };
        fs::create_dir(folder.path()).map(|()| folder)
    }

    /// Removes every database but `kept`.
    pub fn clear(&self, kept: Option<&Folder>) {
        let kept = kept.map(Folder::path);
        for entry in fs::read_dir(&self.0).into_iter().flatten().flatten() {
            let ours = entry.file_name().to_str().is_some_and(|name| name.starts_with("sled-"));
            if ours && Some(entry.path()) != kept {
                remove(&entry.path());
            }
        }
    }

    /// Whether `bytes` more would leave the headroom. Not knowing is no reason to refuse a write.
    pub fn has_room_for(&self, bytes: u64) -> bool {
        self.space().is_none_or(|(free, total)| free > bytes + HEADROOM.min(total / 64))
    }

    fn space(&self) -> Option<(u64, u64)> {
        let found = self.0.ancestors().take(2).find_map(|path| rustix::fs::statvfs(path).ok())?;
        let bytes = |blocks: u64| blocks.saturating_mul(found.f_frsize);
        Some((bytes(found.f_bavail), bytes(found.f_blocks)))
    }
}

/// A database that failed is never closed, so its files give their space back only if emptied.
fn remove(folder: &Path) {
    for_each_file(folder, |path| drop(File::options().write(true).truncate(true).open(path)));
    let _ = fs::remove_dir_all(folder);
}

/// sled keeps its files one directory down.
fn for_each_file(folder: &Path, visit: impl Fn(&Path)) {
    let children = |path: &Path| fs::read_dir(path).into_iter().flatten().flatten();
    let is = |entry: &fs::DirEntry, kind: fn(&fs::FileType) -> bool| {
        entry.file_type().as_ref().is_ok_and(kind)
    };
    let directories = children(folder).filter(|entry| is(entry, fs::FileType::is_dir));
    let files = directories.flat_map(|directory| children(&directory.path()));
    files.filter(|entry| is(entry, fs::FileType::is_file)).for_each(|file| visit(&file.path()));
}

impl Folder {
    pub fn path(&self) -> PathBuf {
        self.home.0.join(format!("sled-{:08x}", self.name))
    }

    pub fn remove(&self) {
        remove(&self.path());
    }

    /// sled does not flush this file, and cannot open without it.
    pub fn flush_cookie(&self) -> io::Result<()> {
        File::open(self.path().join(COOKIE))?.sync_all()
    }

    pub fn uncache(&self) {
        for_each_file(&self.path(), uncache);
    }

    pub fn can_take_a_flush(&self) -> bool {
        self.path().is_dir() && self.home.space().is_some_and(|(free, _)| free > LAST_FLUSH)
    }

    /// If this fails, the last note stands, and asks less of the logs.
    pub fn write_note(&self) {
        let written = self.describe().and_then(|note| {
            let temporary = self.path().join(NOTE);
            let mut file = File::create(&temporary)?;
            file.write_all(&note.to_frame())?;
            file.sync_data()?;
            fs::rename(temporary, self.home.0.join(NOTE))
        });
        if let Err(error) = written {
            log::debug!("cannot write the index's note: {error}");
        }
    }

    fn describe(&self) -> io::Result<Note> {
        let cookie = fs::metadata(self.path().join(COOKIE))?;
        let mut logs = Vec::new();
        for entry in fs::read_dir(self.path().join(LOGS))? {
            let entry = entry?;
            let name = entry.file_name();
            let parsed =
                name.to_str().and_then(|name| name.split_once('_')).and_then(|(kind, hex)| {
                    Some((kind == "snapshot", u64::from_str_radix(hex, 16).ok()?))
                });
            // sled deletes logs in the background, once a snapshot has replaced them.
            if let (Some((is_snapshot, number)), Ok(file)) = (parsed, entry.metadata()) {
                logs.push(Log { is_snapshot, number, len: file.len() });
            }
        }
        let original = (cookie.ino(), cookie.ctime(), cookie.ctime_nsec());
        Ok(Note { folder: self.name, original, logs })
    }

    fn check(&self, note: &Note) -> io::Result<()> {
        let bad = |why| Err(io::Error::new(ErrorKind::InvalidData, why));
        let now = self.describe()?;
        if now.original != note.original {
            return bad("it is a copy, or has been changed");
        }
        let snapshots: Vec<_> = now.logs.iter().filter(|log| log.is_snapshot).collect();
        // With two, sled may take the older.
        let [snapshot] = snapshots[..] else { return bad("it has no single snapshot") };
        let noted = note.logs.iter().filter(|log| log.number > snapshot.number);
        for log in noted.chain([snapshot]) {
            let kind = if log.is_snapshot { "snapshot" } else { "log" };
            let path = self.path().join(LOGS).join(format!("{kind}_{:016x}", log.number));
            if sound_len(File::open(path)?)? < log.len {
                return bad("it is damaged");
            }
        }
        Ok(())
    }
}

/// How many leading bytes of one of sled's logs are sound frames. A frame is a 6-byte length, 2
/// bytes of its checksum, the body, and the CRC-32 of all that with some bits flipped.
fn sound_len(mut file: impl Read) -> io::Result<u64> {
    let (mut sound, mut frame) = (0, Vec::new());
    loop {
        frame.clear();
        file.by_ref().take(8).read_to_end(&mut frame)?;
        let Some(&header) = frame.first_chunk() else { return Ok(sound) };
        let rest = (u64::from_le_bytes(header) & 0xffff_ffff_ffff) + 4;
        let whole = file.by_ref().take(rest).read_to_end(&mut frame)? as u64 == rest;
        match frame.split_last_chunk() {
            Some((body, &sum))
                if whole && u32::from_le_bytes(sum) == crc32fast::hash(body) ^ 0xaf =>
            {
                sound += frame.len() as u64;
            }
            _ => return Ok(sound),
        }
    }
}

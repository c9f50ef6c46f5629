//! A stream's framing. Each record has its length before it, and after it a checksum that is seeded by the
//! last one. So a record that is changed, lost or moved is noticed before it is used.

use twox_hash::XxHash3_64;

use crate::format::{MAX_STREAM_DATA, STREAM_MAGIC, STREAM_VERSION, StreamRecord};
use crate::fs::error::SnapshotError;
use crate::prelude::*;

const MAX_RECORD: usize = MAX_STREAM_DATA + 64;

type Result<T> = std::result::Result<T, SnapshotError>;

pub struct StreamWriter<W> {
    to: W,
    sum: u64,
}

impl<W: Write> StreamWriter<W> {
    pub fn new(mut to: W) -> Result<Self> {
        to.write_all(&[&STREAM_MAGIC[..], &STREAM_VERSION.to_le_bytes()].concat())
            .map_err(SnapshotError::Io)?;
        Ok(Self { to, sum: 0 })
    }

    pub fn write(&mut self, record: &StreamRecord) -> Result<()> {
        let mut frame = postcard::to_extend(record, vec![0; 4]).expect("plain data");
        let len = frame.len() as u32 - 4;
        frame[..4].copy_from_slice(&len.to_le_bytes());
        self.sum = XxHash3_64::oneshot_with_seed(self.sum, &frame[4..]);
        frame.extend(self.sum.to_le_bytes());
        self.to.write_all(&frame).map_err(SnapshotError::Io)
    }

    pub fn finish(mut self) -> Result<()> {
        self.write(&StreamRecord::End).and_then(|()| self.to.flush().map_err(SnapshotError::Io))
    }
}

pub struct StreamReader<R> {
    from: R,
    sum: u64,
    buffer: Vec<u8>,
}

impl<R: Read> StreamReader<R> {
    pub fn new(from: R) -> Result<Self> {
        let mut reader = Self { from, sum: 0, buffer: Vec::new() };
        match reader.read_up_to(STREAM_MAGIC.len())? {
            [] => return Err(SnapshotError::Empty),
            start if !STREAM_MAGIC.starts_with(start) => return Err(SnapshotError::NotAStream),
            _ => {}
        }
        match reader.number()? {
            STREAM_VERSION => Ok(reader),
            version => Err(SnapshotError::Version(version)),
        }
    }

    /// `None` after the last, which nothing may follow.
    pub fn next_record(&mut self) -> Result<Option<StreamRecord>> {
        let damaged = |why: &str| SnapshotError::Damaged(why.into());
        let (len, seed) = (self.number()? as usize, self.sum);
        if len > MAX_RECORD {
            return Err(damaged("a record is too long"));
        }
        let frame = self.read_up_to(len + 8)?;
        let (body, &sum) = frame
            .split_last_chunk()
            .filter(|(body, _)| body.len() == len)
            .ok_or(SnapshotError::Cut)?;
        if XxHash3_64::oneshot_with_seed(seed, body) != u64::from_le_bytes(sum) {
            return Err(damaged("a checksum is wrong"));
        }
        let record = postcard::from_bytes(body).map_err(|_| damaged("a record is malformed"))?;
        self.sum = u64::from_le_bytes(sum);
        match record {
            StreamRecord::End if self.read_up_to(1)?.is_empty() => Ok(None),
            StreamRecord::End => Err(damaged("it goes on after its end")),
            record => Ok(Some(record)),
        }
    }

    fn number(&mut self) -> Result<u32> {
        self.read_up_to(4)?.try_into().map(u32::from_le_bytes).map_err(|_| SnapshotError::Cut)
    }

    fn read_up_to(&mut self, len: usize) -> Result<&[u8]> {
        self.buffer.clear();
        self.from
            .by_ref()
            .take(len as u64)
            .read_to_end(&mut self.buffer)
            .map_err(SnapshotError::Io)?;
        Ok(&self.buffer)
    }
}

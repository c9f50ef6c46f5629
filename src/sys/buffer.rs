//! Memory for shards and stripes. Large buffers are aligned for direct I/O, and are used again,
//! since fresh pages cost more than the work that is done on them.

use std::ops::{Deref, DerefMut};

use memmap2::{Advice, MmapMut};

use crate::prelude::*;

/// Buffers of this size or more get pages of their own. Smaller ones come from the allocator.
pub const LARGE: usize = 256 << 10;
const HUGE_PAGE: usize = 2 << 20;
const MAX_SPARE_BYTES: usize = 64 << 20;
const SPARE_FOR: Duration = Duration::from_secs(5);

/// Oldest first.
static SPARES: Mutex<VecDeque<(Instant, Pages)>> = Mutex::new(VecDeque::new());

struct Pages {
    map: MmapMut,
    /// The rest of the map is never touched, and so takes no memory.
    capacity: usize,
}

#[derive(Default)]
pub struct Buffer {
    /// Holds the bytes if there are no `pages`.
    heap: Vec<u8>,
    pages: Option<Pages>,
    len: usize,
}

impl Pages {
    fn take(len: usize) -> Option<Self> {
        let mut spares = SPARES.lock();
        match spares.iter().rposition(|(_, spare)| (len..2 * len).contains(&spare.capacity)) {
            Some(at) => spares.remove(at).map(|(_, spare)| spare),
            None => {
                drop(spares);
                let capacity = len.next_multiple_of(LARGE);
                // The kernel aligns a map for huge pages only if its length suits them.
                let map = MmapMut::map_anon(capacity.next_multiple_of(HUGE_PAGE)).ok()?;
                let _ = map.advise_range(Advice::HugePage, 0, capacity / HUGE_PAGE * HUGE_PAGE);
                Some(Self { map, capacity })
            }
        }
    }
}

impl Buffer {
    pub fn with_capacity(capacity: usize) -> Self {
        let pages = (capacity >= LARGE).then(|| Pages::take(capacity)).flatten();
        Self { heap: Vec::new(), pages, len: 0 }
    }

    /// The buffer may hold old bytes of any file, so the caller overwrites all of it.
    pub fn to_overwrite(len: usize) -> Self {
        let mut buffer = Self::with_capacity(len);
        buffer.grow(len);
        buffer
    }

    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.grow(bytes.len()).copy_from_slice(bytes);
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
        self.heap.truncate(len);
    }

    /// Adds zeros.
    pub fn pad_to(&mut self, len: usize) {
        self.grow(len.saturating_sub(self.len)).fill(0);
    }

    fn grow(&mut self, by: usize) -> &mut [u8] {
        let (start, end) = (self.len, self.len + by);
        if let Some(outgrown) = self.pages.take_if(|pages| pages.capacity < end) {
            self.heap = outgrown.map[..start].to_vec();
        }
        if self.pages.is_none() {
            self.heap.resize(end, 0);
        }
        self.len = end;
        &mut self[start..]
    }

    /// Gives back to the system the memory that has not been used lately.
    pub fn release_spares() {
        SPARES.lock().retain(|(since, _)| since.elapsed() < SPARE_FOR);
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(pages) = self.pages.take() else { return };
        let mut spares = SPARES.lock();
        spares.push_back((Instant::now(), pages));
        while spares.iter().map(|(_, spare)| spare.capacity).sum::<usize>() > MAX_SPARE_BYTES {
            spares.pop_front();
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        self.pages.as_ref().map_or(&self.heap, |pages| &pages.map[..self.len])
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        self.pages.as_mut().map_or(&mut self.heap, |pages| &mut pages.map[..self.len])
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl From<Vec<u8>> for Buffer {
    fn from(heap: Vec<u8>) -> Self {
        Self { len: heap.len(), heap, pages: None }
    }
}

impl From<Buffer> for Bytes {
    fn from(buffer: Buffer) -> Self {
        Self::from_owner(buffer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_shows_nothing_of_a_former_user() {
        for len in [100, LARGE, 3 * LARGE + 1] {
            Buffer::to_overwrite(len).fill(0xEE);
            let mut buffer = Buffer::with_capacity(len);
            buffer.extend_from_slice(b"new");
            for padded in [len, 8 * LARGE] {
                buffer.pad_to(padded);
                assert!(buffer[..] == [b"new", &vec![0; padded - 3][..]].concat());
            }
        }
    }
}

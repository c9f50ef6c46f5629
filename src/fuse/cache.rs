//! The kernel's cache, where it knows more or less than the filesystem does.
//!
//! Bytes stored through a shared mapping stay in the kernel until it chooses to write them. A
//! request whose answer depends on them first has them written, which takes other requests. So it
//! waits on a thread of its own, and never occupies one that those need.

use crossbeam_channel::Sender;
use fuser::{OpenAccMode, OpenFlags};

use super::kernel::KernelChannel;
use crate::format::Ino;
use crate::prelude::*;

/// The most requests that wait for mapped pages. Any more get EIO.
const MAX_WAITING: usize = 4096;

/// Has the kernel write, and drop, the pages that it holds in a range of one file.
pub type WriteBack<'a> = &'a dyn Fn(Range<u64>);
type Waiting = (Ino, Box<dyn FnOnce(WriteBack) + Send>);

pub struct KernelCache {
    kernel: KernelChannel,
    /// How often each file is open in the mode that a writable mapping needs. A mapping keeps its
    /// file open, and so do its pages until they are written.
    mappable: Mutex<HashMap<Ino, usize>>,
    waiting: Sender<Waiting>,
}

impl KernelCache {
    pub fn new(kernel: &KernelChannel) -> io::Result<Self> {
        let (waiting, requests) = crossbeam_channel::bounded::<Waiting>(MAX_WAITING);
        let cache = Self { kernel: kernel.clone(), mappable: Mutex::default(), waiting };
        let kernel = kernel.clone();
        std::thread::Builder::new().name("pages".into()).spawn(move || {
            for (ino, request) in requests {
                request(&|range| {
                    let [start, end] = [range.start, range.end].map(|at| at.min(i64::MAX as u64));
                    if start < end {
                        kernel.invalidate(ino, start as i64, (end - start) as i64);
                    }
                });
            }
        })?;
        Ok(cache)
    }

    pub fn kernel(&self) -> &KernelChannel {
        &self.kernel
    }

    pub fn note_open(&self, ino: Ino, flags: OpenFlags) {
        if flags.acc_mode() == OpenAccMode::O_RDWR {
            *self.mappable.lock().entry(ino).or_default() += 1;
        }
    }

    pub fn note_release(&self, ino: Ino, flags: OpenFlags) {
        if flags.acc_mode() == OpenAccMode::O_RDWR {
            let mut mappable = self.mappable.lock();
            if let Some(count @ 2..) = mappable.remove(&ino) {
                mappable.insert(ino, count - 1);
            }
        }
    }

    /// Runs `request` where it may wait for pages of this file.
    pub fn with_pages(&self, ino: Ino, request: impl FnOnce(WriteBack) + Send + 'static) {
        if !self.mappable.lock().contains_key(&ino) {
            request(&drop);
        } else if self.waiting.try_send((ino, Box::new(request))).is_err() {
            log::warn!("too many requests wait for mapped pages, so one is refused");
        }
    }

    /// For pages whose write is being refused, so that readers get the stored bytes again.
    pub fn drop_pages_later(&self, ino: Ino, range: Range<u64>) {
        let _ = self.waiting.try_send((ino, Box::new(|write_back| write_back(range))));
    }

    /// For every change whose reply carries no attributes, between the change and the reply. The
    /// kernel forgets them by itself too, but would then take a reply that was already on its way,
    /// and keep the old ones for good. This makes it discard such a reply. It does so unasked only
    /// after a plain write or a copy, and for an inode that has lost a name.
    pub fn drop_attributes(&self, ino: Ino) {
        self.kernel.invalidate(ino, -1, 0);
    }

    /// The same for a directory, whose listing goes too.
    pub fn drop_directory(&self, ino: Ino) {
        self.kernel.invalidate(ino, 0, 0);
    }
}

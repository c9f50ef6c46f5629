//! The journal on the disks, which is the truth about all metadata: its records, the quorum and
//! the epoch that a writer needs, and the checkpoint that the records build on.

mod checkpoint;
mod live;
mod load;
mod quorum;
mod segment;
mod stamps;
mod state;
mod unconfirmed;
mod writer;

pub use checkpoint::CheckpointWriter;
pub use live::{LiveJournal, read_checkpoint};
pub use load::{FoundJournal, check_witnesses, find_journal};
pub use quorum::{Access, Quorum};
pub use segment::SegmentCopy;
pub use stamps::Stamper;
pub use state::Journal;
pub use unconfirmed::find_unconfirmed;
pub use writer::JournalWriter;

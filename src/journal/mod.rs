//! The journal on the disks, which is the truth about all metadata: its records, the quorum and
//! the epoch that a writer needs, and the checkpoint that the records build on.

mod encryption;
mod follow;
mod live;
mod load;
mod metadata;
mod quorum;
mod run_reader;
mod run_writer;
mod segment;
mod stamps;
mod state;
mod unconfirmed;
mod voters;
mod writer;

pub use live::LiveJournal;
pub use load::{FoundJournal, check_witnesses, find_journal};
pub use metadata::Metadata;
pub use quorum::{Access, Quorum};
pub use run_writer::RunWriter;
pub use segment::SegmentCopy;
pub use stamps::Stamper;
pub use state::Journal;
pub use unconfirmed::find_unconfirmed;
pub use voters::change_voters;
pub use writer::JournalWriter;

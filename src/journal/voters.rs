//! Gives the journal's seats to other disks, with no commit, and so also when the write quorum is gone.
//!
//! 1. Enough of the new voters get the journal that any `k` of them include a replica.
//! 2. A majority of both sets is stamped with both. From then on any `k` of the old voters lead to
//!    the new ones, and cannot pass for the pool.
//! 3. The stamps name the new voters alone, and commits go on.
//!
//! A writer who finds stamps from step 2 goes through all three again.

use super::stamps::Stamper;
use super::state::Journal;
use super::writer::JournalWriter;
use crate::devices::majority;
use crate::error::Result;
use crate::format::Voters;
use crate::prelude::*;

/// Makes the change that is under way or due, if there is one and enough disks are at hand.
pub fn change_voters(
    journal: &Journal,
    writer: &mut JournalWriter,
    stamper: &Stamper,
) -> Result<()> {
    let (roster, writable) = (journal.devices().roster(), journal.devices().writable());
    let current = Voters::clone(&roster.voters());
    let both = match current.former {
        Some(_) => current,
        None => match roster.better_seats() {
            Some(seats) => Voters { seats, former: Some(current.seats), ..current },
            None => return Ok(()),
        },
    };
    if both.check(|slot| writable.contains(slot), majority).is_err() {
        return Ok(());
    }
    writer.begin_epoch(stamper)?;
    writer.replicate(&both.seats, both.seats.geometry.r() + 1)?;

    let epoch = journal.quorum().epoch()?;
    let both = Voters { ballot: roster.voters().ballot.next(epoch), ..both };
    let stamped = stamper.announce(both.clone());
    both.check(|slot| stamped.contains(&slot), majority)?;
    log::info!("the voters are now disks {}", both.seats.slots.iter().join(", "));
    // This need not reach any disk: whoever finds both sets reads the new one's journal too.
    stamper.announce(Voters { ballot: both.ballot.next(epoch), former: None, ..both });
    Ok(())
}

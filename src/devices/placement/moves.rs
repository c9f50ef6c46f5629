//! Plans which shards go to other disks. Rebuilding into free space, draining and rebalancing are
//! all that one operation: some stripes of a group get another disk in one position.
//!
//! A plan that lacks nothing is the proof that the data fits.

use super::Disk;
use super::groups::GROUPS_PER_DISK;
use super::spread::{Spread, in_domain};
use crate::code::Geometry;
use crate::format::{Role, Slot};
use crate::prelude::*;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Goal {
    /// Nothing stays on disks that are away and not waited for.
    #[default]
    Rebuild,
    /// Nothing stays on disks that are being removed.
    Drain,
    /// No domain holds more of a stripe than it can lose, as one may after others were away.
    Respread,
    /// Each domain holds as little of a stripe as it can, and the disks are equally full.
    Rebalance,
}

/// The stripes of one group.
#[derive(Clone, Debug)]
pub struct GroupLoad {
    pub slots: Vec<Slot>,
    pub stripes: u64,
    /// What they take of each of those disks.
    pub bytes: u64,
}

/// Where some stripes of a group go.
#[derive(Clone, Debug)]
pub struct Move {
    /// Its place in the list that was planned for.
    pub group: usize,
    pub stripes: u64,
    /// What those stripes take of one disk.
    pub bytes: u64,
    /// From and to.
    pub pairs: Vec<(Slot, Slot)>,
}

#[derive(Debug, Default)]
pub struct MovePlan {
    pub moves: Vec<Move>,
    /// The bytes of shards that must move, and have nowhere to go.
    pub lacking: u64,
}

pub fn plan_moves(
    disks: &[Disk],
    geometry: Geometry,
    groups: &[GroupLoad],
    goal: Goal,
) -> MovePlan {
    let (mut planner, loosest) =
        (Planner::new(disks, geometry, groups), Spread::loosest(disks, geometry));
    match goal {
        Goal::Rebuild => {
            planner.vacate(loosest, |disk, _| !disk.is_writable && disk.role != Role::Active)
        }
        Goal::Drain => {
            planner.vacate(loosest, |disk, _| matches!(disk.role, Role::Draining | Role::Removed))
        }
        Goal::Respread => planner.spread_to(loosest),
        Goal::Rebalance => {
            planner.spread_to(planner.tightest);
            planner.balance();
        }
    }
    let to_move = |Piece { group, slots, stripes, bytes }: Piece| {
        let from = groups[group].slots.iter().copied().filter(|slot| !slots.contains(slot));
        let to = slots.iter().copied().filter(|slot| !groups[group].slots.contains(slot));
        Some(Move { group, stripes, bytes, pairs: from.zip(to).collect() })
            .filter(|it| !it.pairs.is_empty())
    };
    MovePlan {
        moves: planner.pieces.into_iter().filter_map(to_move).collect(),
        lacking: planner.lacking,
    }
}

/// Some of a group's stripes, on the disks that the plan so far gives them.
#[derive(Clone)]
struct Piece {
    group: usize,
    slots: Vec<Slot>,
    stripes: u64,
    bytes: u64,
}

struct Planner<'a> {
    disks: &'a [Disk],
    tightest: Spread,
    existing: HashSet<&'a [Slot]>,
    pieces: Vec<Piece>,
    // These are by slot.
    /// The pieces that are there, or were.
    pieces_on: Vec<Vec<usize>>,
    held: Vec<u64>,
    received: Vec<u64>,
    lacking: u64,
}

impl Piece {
    /// How many of its stripes move together, if a disk holds `load`. Small pieces stay whole, which
    /// keeps the groups few.
    fn portion(&self, load: u64) -> u64 {
        let usual = load / GROUPS_PER_DISK as u64;
        if self.bytes / 3 <= usual / 2 {
            self.stripes
        } else {
            (usual / self.stripe_bytes()).max(1)
        }
    }

    fn stripe_bytes(&self) -> u64 {
        self.bytes.div_ceil(self.stripes).max(1)
    }

    fn bytes_of(&self, stripes: u64) -> u64 {
        (u128::from(self.bytes) * u128::from(stripes) / u128::from(self.stripes)) as u64
    }
}

impl<'a> Planner<'a> {
    fn new(disks: &'a [Disk], geometry: Geometry, groups: &'a [GroupLoad]) -> Self {
        let mut planner = Self {
            disks,
            tightest: Spread::tightest(disks, geometry),

            existing: groups.iter().map(|group| &group.slots[..]).collect(),
            pieces: Vec::new(),
            pieces_on: vec![Vec::new(); disks.len()],
            held: vec![0; disks.len()],
            received: vec![0; disks.len()],
            lacking: 0,
        };
        for (group, GroupLoad { slots, stripes, bytes }) in groups.iter().cloned().enumerate() {
            if stripes > 0 && slots.iter().all(|slot| slot.index() < disks.len()) {
                slots.iter().for_each(|slot| planner.held[slot.index()] += bytes);
                planner.add(Piece { group, slots, stripes, bytes });
            }
        }
        planner
    }

    fn add(&mut self, piece: Piece) {
        piece.slots.iter().for_each(|slot| self.pieces_on[slot.index()].push(self.pieces.len()));
        self.pieces.push(piece);
    }

    /// Moves so many of a piece's stripes. The rest become a piece of their own.
    fn shift(&mut self, at: usize, stripes: u64, from: Slot, to: Slot) {
        let piece = &mut self.pieces[at];
        let bytes = piece.bytes_of(stripes);
        let rest =
            Piece { stripes: piece.stripes - stripes, bytes: piece.bytes - bytes, ..piece.clone() };
        *piece =
            Piece { group: piece.group, slots: replaced(&piece.slots, from, to), stripes, bytes };
        if rest.stripes > 0 {
            self.add(rest);
        }
        self.pieces_on[to.index()].push(at);
        self.held[from.index()] -= bytes;
        self.held[to.index()] += bytes;
        self.received[to.index()] += bytes;
    }

    fn room_left(&self, slot: Slot) -> u64 {
        self.disks[slot.index()].free().saturating_sub(self.received[slot.index()])
    }

    fn may_take(&self, piece: &Piece, from: Slot, to: &Disk, spread: Spread) -> bool {
        let is_neighbour = self.disks[from.index()].domain == to.domain;
        let there = || in_domain(self.disks, &piece.slots, to.domain) - usize::from(is_neighbour);
        // A stripe of an earlier, wider geometry gets as much more of each domain.
        let most =
            (spread.per_domain * piece.slots.len()).div_ceil(spread.width).max(spread.per_domain);
        to.is_open()
            && !piece.slots.contains(&to.slot)
            && self.room_left(to.slot) >= piece.stripe_bytes()
            && there() < most
    }

    /// Moves each shard whose disk `must_leave` its group, as far as there is room.
    fn vacate(&mut self, loosest: Spread, must_leave: impl Fn(&Disk, &[Slot]) -> bool) {
        let (held, mut at) = (self.held.clone(), 0);
        while at < self.pieces.len() {
            let fullest_first = |slot: &Slot| Reverse(self.held[slot.index()]);
            for from in self.pieces[at].slots.iter().copied().sorted_by_key(fullest_first) {
                let piece = &self.pieces[at];
                if !must_leave(&self.disks[from.index()], &piece.slots) {
                    continue;
                }
                let stripes = piece.portion(held[from.index()]);
                let target = |spread| self.target(piece, stripes, from, spread);
                match target(self.tightest).or_else(|| target(loosest)) {
                    Some(to) => {
                        let fitting = self.room_left(to) / piece.stripe_bytes();
                        self.shift(at, stripes.min(fitting), from, to);
                    }
                    None => self.lacking += piece.bytes,
                }
            }
            at += 1;
        }
    }

    /// Disks share the work in proportion to their room. A move that leads to a group which exists
    /// counts half, so that one which was interrupted goes on.
    fn target(&self, piece: &Piece, stripes: u64, from: Slot, spread: Spread) -> Option<Slot> {
        let cost = |disk: &Disk| {
            let exists = self.existing.contains(&replaced(&piece.slots, from, disk.slot)[..]);
            let bytes = piece.bytes_of(stripes) as f64 * if exists { 0.5 } else { 1.0 };
            (self.received[disk.slot.index()] as f64 + bytes) / disk.free() as f64
        };
        let candidates = self.disks.iter().filter(|disk| self.may_take(piece, from, disk, spread));
        candidates.map(|it| (cost(it), it.slot)).min_by(|a, b| a.0.total_cmp(&b.0)).map(|it| it.1)
    }

    /// Stripes that are wider than the pool's are left to a reshape.
    fn spread_to(&mut self, spread: Spread) {
        let disks = self.disks;
        self.vacate(spread, |disk, slots| {
            slots.len() <= spread.width && in_domain(disks, slots, disk.domain) > spread.per_domain
        });
    }

    /// Moves shards from disks that hold more than their share to disks that hold less, for as long
    /// as that brings them closer. So little more moves than must.
    fn balance(&mut self) {
        let Some(shares) = self.tightest.shares(self.disks, |disk| disk.room.limit) else { return };
        let all = self.held.iter().map(|&bytes| bytes as f64).sum::<f64>();
        let due =
            shares.iter().map(|it| (it * all / self.tightest.width as f64) as u64).collect_vec();
        while let Some((at, stripes, from, to)) = self.next_balancing_move(&due) {
            self.shift(at, stripes, from, to);
        }
    }

    fn next_balancing_move(&self, due: &[u64]) -> Option<(usize, u64, Slot, Slot)> {
        let off_by = |more: &[u64], less: &[u64]| {
            let gap = |disk: &'a Disk| {
                let at = disk.slot.index();
                (more[at] > less[at] && disk.is_open()).then(|| (more[at] - less[at], disk))
            };
            self.disks.iter().filter_map(gap).sorted_by_key(|(gap, _)| Reverse(*gap)).collect_vec()
        };
        let (sources, targets) = (off_by(&self.held, due), off_by(due, &self.held));
        targets.iter().cartesian_product(&sources).find_map(|(&(deficit, to), &(excess, from))| {
            let load = due[from.slot.index()].min(due[to.slot.index()]);
            let is_worthwhile = |bytes: u64| excess + deficit > bytes + bytes / 2;
            let pieces = self.pieces_on[from.slot.index()].iter();
            let pieces = pieces.filter(|_| is_worthwhile(load / GROUPS_PER_DISK as u64));
            let moves = pieces.filter_map(|&at| {
                let piece = &self.pieces[at];
                let stripes =
                    piece.portion(load).min(self.room_left(to.slot) / piece.stripe_bytes());
                let bytes = piece.bytes_of(stripes);
                let fits = piece.slots.contains(&from.slot)
                    && self.may_take(piece, from.slot, to, self.tightest);
                (fits && bytes > 0 && is_worthwhile(bytes)).then_some((bytes, at, stripes))
            });
            moves.max().map(|(_, at, stripes)| (at, stripes, from.slot, to.slot))
        })
    }
}

fn replaced(slots: &[Slot], from: Slot, to: Slot) -> Vec<Slot> {
    slots.iter().map(|&slot| if slot == from { to } else { slot }).sorted().collect()
}

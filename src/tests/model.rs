//! What the filesystem should hold, as a map of byte vectors, and the operations that change both.

use super::*;

type Files = BTreeMap<String, Arc<Vec<u8>>>;

#[derive(Clone, Default, PartialEq)]
pub struct State {
    live: Files,
    /// Oldest first.
    snapshots: Vec<Files>,
}

const MAX_SNAPSHOTS: usize = 4;

fn files_under(fs: &Fs, root: Ino) -> Result<Files> {
    let read = |name: String| {
        Ok((
            name.clone(),
            Arc::new(super::content::read_ino_in_order(fs, find(fs, at(root, &name))?)?),
        ))
    };
    let is_whiteout = |name: &String| is_whiteout(fs, at(root, name));
    names_in(fs, root).into_iter().filter(|name| !is_whiteout(name)).map(read).collect()
}

fn state_of(fs: &Fs, context: &str) -> State {
    let records = fs.snapshots().records().expect(context);
    let roots = records.iter().map(|it| Ino::ROOT.in_snapshot(it.snapshot.id));
    let snapshots = roots.map(|root| files_under(fs, root).expect(context)).collect();
    State { live: files_under(fs, Ino::ROOT).expect(context), snapshots }
}

fn poll(follower: &Fs) -> Result<()> {
    follower.volume().devices().probe_all(DiskSettings::DEFAULT_TIMEOUT);
    follower.follow(Duration::MAX, &mut Followed::default())
}

fn is_whiteout(fs: &Fs, name: Name) -> bool {
    find(fs, name).and_then(|ino| fs.attributes(ino)).is_ok_and(|it| it.kind == Kind::CharDevice)
}

/// Takes away the whiteouts and flags, which the model has only for the length of one operation.
fn clear_leftovers(fs: &Fs) -> Result<()> {
    for name in names_in(fs, Ino::ROOT) {
        let ino = find(fs, top(&name))?;
        if is_whiteout(fs, top(&name)) {
            fs.unlink(top(&name))?;
        } else if fs.attributes(ino)?.flags != InodeFlags::default() {
            fs.set_flags(ino, InodeFlags::default())?;
        }
    }
    Ok(())
}

/// Files go by number, and snapshots by their place in the list, modulo its length. An operation on one that is not there creates it first.
#[derive(Clone, Copy, Debug)]
pub enum Op {
    Write {
        file: u8,
        offset: usize,
        len: usize,
    },
    Append {
        file: u8,
        len: usize,
    },
    /// Large appends with a commit before each, so that the last is stored before it is visible.
    AppendPaced {
        file: u8,
    },
    Read {
        file: u8,
        offset: usize,
        len: usize,
    },
    Truncate {
        file: u8,
        size: usize,
    },
    Punch {
        file: u8,
        offset: usize,
        len: usize,
    },
    Preallocate {
        file: u8,
        offset: usize,
        len: usize,
    },
    /// Appends to it while it is append-only, and sees an overwrite refused.
    AppendOnly {
        file: u8,
        len: usize,
    },
    Rename {
        from: u8,
        to: u8,
    },
    Whiteout {
        from: u8,
        to: u8,
    },
    Unlink {
        file: u8,
    },
    /// From the same offset, in a snapshot or a live file.
    Clone {
        snapshot: Option<usize>,
        from: u8,
        to: u8,
        offset: usize,
        to_offset: usize,
        len: usize,
    },
    Snapshot,
    DeleteSnapshot(usize),
    Rollback(usize),
    /// Sends one snapshot whole to another pool, and then the other since that.
    Send(usize, usize),
    /// Sends a new snapshot to another pool, changes this file there, and receives that.
    Receive {
        file: u8,
    },
    Sync,
    Seal,
    Checkpoint(Scope),
    /// Merges this many of the newest runs.
    Merge(usize),
    Upgrade,
    /// Sets `rotational` and `compress` at once.
    Set(Rotational, Codec),
    /// Does nothing to a plain pool. It needs [`Model::apply_to`].
    Passphrase,
    Audit,
    Compact,
    Reclaim,
    Restamp,
    Scrub,
    Repair,
    Close,
    /// Has a follower catch up, and compares it. This and those below need [`Model::apply_to`].
    Follow,
    Add,
    /// The disk at this place among those that are active.
    Remove(usize),
    Rebalance,
    Reshape(Params),
    /// Begins a reshape, takes this many steps of whatever is to be done, and cancels that.
    Abandon(Params, usize),
    /// Rebuilds the disks that are away in the others' free space.
    GiveUp,
}

impl Op {
    pub fn changes_shape(self) -> bool {
        matches!(
            self,
            Self::Add
                | Self::Remove(_)
                | Self::Rebalance
                | Self::Reshape(_)
                | Self::Abandon(..)
                | Self::GiveUp
        )
    }
}

pub struct Model {
    pub rng: StdRng,
    /// Every state since the last sync. A crash must leave one of them.
    states: Vec<State>,
    /// Most writes are of this kind, so that whole shards are.
    usual: Content,
    /// The pool has at least this format, whichever disks are left.
    pub version: FormatVersion,
    /// The values that a crash may leave of this setting.
    rotational: Vec<Rotational>,
    /// Those that a crash may leave, if a change has not been acknowledged.
    passphrases: Vec<Passphrase>,
    may_have_leftovers: bool,
    follower: Option<Arc<Fs>>,
}

impl Model {
    pub fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let (version, rotational) = (FormatVersion::V1, vec![Rotational::Auto]);
        Self {
            usual: Content::any(&mut rng),
            rng,
            states: vec![State::default()],
            version,
            rotational,
            passphrases: Vec::new(),
            may_have_leftovers: false,
            follower: None,
        }
    }

    fn files(&self) -> &Files {
        &self.state().live
    }

    fn state(&self) -> &State {
        self.states.last().unwrap()
    }

    /// Called before the operation, which may take effect and still report a failure.
    fn expect(&mut self, change: impl FnOnce(&mut Files)) {
        self.expect_state(|state| change(&mut state.live));
    }

    fn expect_state(&mut self, change: impl FnOnce(&mut State)) {
        let mut state = self.state().clone();
        change(&mut state);
        self.states.push(state);
    }

    /// The call has made all so far durable.
    fn expect_synced(&mut self) {
        self.states.drain(..self.states.len() - 1);
    }

    fn expect_content(&mut self, file: u8, change: impl FnOnce(&mut Vec<u8>)) {
        self.expect(|files| change(Arc::make_mut(files.get_mut(&file.to_string()).unwrap())));
    }

    fn open(&mut self, fs: &Fs, file: u8) -> Result<Ino> {
        let name = file.to_string();
        if self.files().contains_key(&name) {
            return find(fs, top(&name));
        }
        self.expect(|files| drop(files.insert(name.clone(), Arc::default())));
        make(fs, top(&name), Kind::File)
    }

    pub fn len_of(&self, file: u8) -> usize {
        self.files().get(&file.to_string()).map_or(0, |content| content.len())
    }

    pub fn apply(&mut self, fs: &Arc<Fs>, op: Op) -> Result<()> {
        if self.may_have_leftovers {
            clear_leftovers(fs)?;
            self.may_have_leftovers = false;
        }
        match op {
            Op::Preallocate { file, offset, len } => {
                let ino = self.open(fs, file)?;
                self.expect_content(file, |content| {
                    content.resize(content.len().max(offset + len), 0)
                });
                fs.preallocate(ino, offset as u64..(offset + len) as u64, SizeMode::Extend)?;
            }
            Op::AppendOnly { .. } if self.version == FormatVersion::V1 => {}
            Op::AppendOnly { file, len } => {
                let (ino, end) = (self.open(fs, file)?, self.len_of(file));
                self.may_have_leftovers = true;
                fs.set_flags(ino, InodeFlags { is_append_only: true, is_immutable: false })?;
                self.expect_content(file, |content| content.resize(end + len + 1, 7));
                assert_eq!(fs.write(ino, end as u64, &vec![7; len + 1])?, len + 1);
                match fs.write(ino, end as u64, &[8]).unwrap_err() {
                    FsError::NotPermitted => {}
                    error => return Err(error),
                }
            }
            Op::Write { file, offset, len } => {
                let kind = if self.rng.random_ratio(1, 4) {
                    Content::any(&mut self.rng)
                } else {
                    self.usual
                };
                let (ino, bytes) = (self.open(fs, file)?, kind.bytes(self.rng.random(), len));
                self.expect_content(file, |content| {
                    content.resize(content.len().max(offset + len), 0);
                    content[offset..][..len].copy_from_slice(&bytes);
                });
                assert_eq!(fs.write(ino, offset as u64, &bytes)?, len);
            }
            Op::Append { file, len } => {
                self.apply(fs, Op::Write { file, offset: self.len_of(file), len })?;
            }
            Op::AppendPaced { file } => {
                self.apply(fs, Op::Truncate { file, size: 1 << 20 })?;
                for _ in 0..2 {
                    self.apply(fs, Op::Sync)?;
                    self.apply(fs, Op::Append { file, len: crate::volume::MAX_TAIL + 1 })?;
                }
            }
            Op::Read { file, offset, len } => {
                let found = fs.read(self.open(fs, file)?, offset as u64, len as u32)?;
                let content = &self.files()[&file.to_string()];
                assert!(found.iter().eq(content.iter().skip(offset).take(len)), "wrong bytes");
            }
            Op::Truncate { file, size } => {
                let ino = self.open(fs, file)?;
                self.expect_content(file, |content| content.resize(size, 0));
                resize(fs, ino, size as u64)?;
            }
            Op::Punch { file, offset, len } => {
                let ino = self.open(fs, file)?;
                self.expect_content(file, |content| {
                    content.iter_mut().skip(offset).take(len).for_each(|byte| *byte = 0);
                });
                fs.zero(ino, offset as u64..(offset + len) as u64, SizeMode::Keep)?;
            }
            Op::Rename { from, to } | Op::Whiteout { from, to } => {
                self.open(fs, from)?;
                let (from, to) = (from.to_string(), to.to_string());
                self.expect(|files| drop(files.remove(&from).map(|f| files.insert(to.clone(), f))));
                self.may_have_leftovers = matches!(op, Op::Whiteout { .. });
                if self.may_have_leftovers {
                    fs.rename_leaving_whiteout(top(&from), top(&to), RenameMode::Replace, OWNER)?;
                    assert_eq!(is_whiteout(fs, top(&from)), from != to);
                } else {
                    fs.rename(top(&from), top(&to), RenameMode::Replace)?;
                }
            }
            Op::Unlink { file } => {
                self.open(fs, file)?;
                self.expect(|files| drop(files.remove(&file.to_string())));
                fs.unlink(top(&file.to_string()))?;
            }
            Op::Sync | Op::Close => {
                if matches!(op, Op::Sync) { fs.sync() } else { fs.close() }?;
                self.expect_synced();
            }
            Op::Clone { .. }
            | Op::Snapshot
            | Op::DeleteSnapshot(_)
            | Op::Rollback(_)
            | Op::Send(..)
            | Op::Receive { .. } => {
                if self.version > FormatVersion::V1 {
                    self.apply_with_snapshots(fs, op)?;
                }
            }
            Op::Seal => fs.volume().committer().seal_all()?,
            Op::Checkpoint(scope) => {
                fs.volume().checkpointer().checkpoint(scope)?;
                let root = fs.volume().live_journal().root.clone();
                let newest = root
                    .runs
                    .last()
                    .unwrap()
                    .stripes
                    .iter()
                    .map(|stripe| stripe.record.placement());
                let margins = newest.map(|placement| placement.recorded_margin());
                assert_eq!(margins.min(), Some(fs.volume().devices().geometry().r()));
            }
            Op::Merge(count) => {
                fs.volume().merger().merge(run_sizes(fs).len().saturating_sub(count), || false)?
            }
            Op::Upgrade => {
                upgrade(fs.volume())?;
                self.version = FormatVersion::NEWEST;
            }
            Op::Set(rotational, codec) if self.version > FormatVersion::V1 => {
                self.rotational.push(rotational);
                change_settings(
                    fs.volume(),
                    &[Setting::Rotational(rotational), Setting::Compress(codec)],
                )?;
                self.rotational = vec![rotational];
            }
            Op::Set(..) => {}
            Op::Audit => Auditor::default().step(fs.volume(), &Stop::default())?,
            Op::Compact => {
                let mostly_dead =
                    fs.volume().stripe_table(|table| table.compactable(StripeId::default(), 3))?;
                let mut stripes =
                    [mostly_dead, fs.volume().stripe_table(|table| table.tiny(2))?].concat();
                stripes.sort_unstable();
                stripes.dedup();
                fs.compactor().compact(&stripes, || false)?;
                fs.compactor().defragment(Duration::ZERO, || false)?;
            }
            Op::Reclaim => fs
                .reclaimer()
                .reclaim(|| false)
                .map(|()| fs.volume().deleter().delete_discarded())?,
            Op::Restamp => fs.volume().stamper().restamp_if_behind(),
            Op::Scrub => scrub(fs).map(drop)?,
            Op::Repair => repair(fs)?,
            _ => panic!("{op:?} needs the pool"),
        }
        Ok(())
    }

    fn apply_with_snapshots(&mut self, fs: &Arc<Fs>, op: Op) -> Result<()> {
        let adds = matches!(op, Op::Snapshot | Op::Rollback(_) | Op::Receive { .. });
        if adds && self.state().snapshots.len() >= MAX_SNAPSHOTS {
            let at = self.rng.random_range(0..MAX_SNAPSHOTS);
            self.apply(fs, Op::DeleteSnapshot(at))?;
        }
        let records = fs.snapshots().records()?;
        let pick = |at: usize| (at % records.len(), records[at % records.len()].label.name.clone());
        let new_name = || Uuid::new_v4().to_string();
        match op {
            Op::Snapshot => {
                self.expect_state(|state| state.snapshots.push(state.live.clone()));
                fs.snapshots().create(name(&new_name()))?;
                self.expect_synced();
            }
            Op::Clone { snapshot, from, to, offset, to_offset, len } => {
                let (target, place) = (
                    self.open(fs, to)?,
                    snapshot.filter(|_| !records.is_empty()).map(|at| pick(at).0),
                );
                let files = place.map_or(self.files(), |at| &self.state().snapshots[at]);
                let Some(source) =
                    files.get(&from.to_string()).filter(|_| place.is_some() || from != to)
                else {
                    return Ok(());
                };
                let bytes = source.iter().skip(offset).take(len).copied().collect_vec();
                let root =
                    place.map_or(Ino::ROOT, |at| Ino::ROOT.in_snapshot(records[at].snapshot.id));
                let from = FilePosition {
                    ino: find(fs, at(root, &from.to_string()))?,
                    offset: offset as u64,
                };
                if !bytes.is_empty() {
                    self.expect_content(to, |content| {
                        content.resize(content.len().max(to_offset + bytes.len()), 0);
                        content[to_offset..][..bytes.len()].copy_from_slice(&bytes);
                    });
                }
                assert_eq!(
                    fs.copy(
                        from,
                        FilePosition { ino: target, offset: to_offset as u64 },
                        len as u64
                    )?,
                    bytes.len() as u64
                );
            }
            Op::Receive { file } => {
                self.apply(fs, Op::Snapshot)?;
                let (base, next) =
                    (fs.snapshots().records()?.pop().unwrap().label.name.to_string(), new_name());
                let ((_pool, other), mut there) =
                    (new_pool((2, 1, 1, 1)), Model::new(self.rng.random()));
                receive(&other, &send(fs, &base, None)?).unwrap();
                there.expect(|files| files.clone_from(self.files()));
                let changes = [
                    Op::Truncate { file, size: 100 },
                    Op::Write { file, offset: 9000, len: 5000 },
                    Op::Rename { from: file + 1, to: 0 },
                ];
                changes.into_iter().for_each(|op| there.apply(&other, op).unwrap());
                snapshot(&other, &next);
                self.expect_state(|state| {
                    state.live = there.files().clone();
                    state.snapshots.push(state.live.clone());
                });
                receive(fs, &send(&other, &next, Some(&base)).unwrap())?;
                self.expect_synced();
            }
            _ if records.is_empty() => {}
            Op::DeleteSnapshot(at) => {
                self.expect_state(|state| drop(state.snapshots.remove(pick(at).0)));
                fs.snapshots().delete(&pick(at).1)?;
                self.expect_synced();
            }
            Op::Rollback(at) => {
                self.expect_state(|state| {
                    let present =
                        mem::replace(&mut state.live, state.snapshots[pick(at).0].clone());
                    state.snapshots.push(present);
                });
                fs.snapshots().roll_back(&pick(at).1, || false)?;
                self.expect_synced();
            }
            Op::Send(first, second) => {
                let ((_pool, other), mut since) = (new_pool((2, 1, 1, 1)), None);
                for (at, name) in [first, second].map(pick).into_iter().dedup() {
                    receive(&other, &send(fs, &name.to_string(), since.as_deref())?).unwrap();
                    assert!(
                        files_under(&other, Ino::ROOT).unwrap() == self.state().snapshots[at],
                        "the replica differs"
                    );
                    since = Some(name.to_string());
                }
            }
            _ => unreachable!(),
        }
        Ok(())
    }

    /// Like [`Self::apply`], also for what changes the pool's shape, and must change no file.
    pub fn apply_to(&mut self, pool: &mut TestPool, fs: &Arc<Fs>, op: Op) -> Result<()> {
        let geometry = |(n, k, d, h): Params| Geometry::new(n, k, d, h).unwrap();
        let active = || fs.volume().devices().roster().with_role(Role::Active);
        match op {
            _ if op.changes_shape() && self.version == FormatVersion::V1 => Ok(()),
            Op::Passphrase => {
                let Some(old) = pool.passphrase.replace(passphrase(self.rng.random())) else {
                    pool.passphrase = None;
                    return Ok(());
                };
                self.passphrases.push(old.clone());
                change_passphrase(fs.volume(), &old, pool.passphrase.as_ref().unwrap())?;
                self.passphrases.clear();
                Ok(())
            }
            Op::Follow => self.follow(pool, fs),
            Op::Add => add_disk(pool, fs),
            Op::Remove(at) => remove(fs, &[active()[at % active().len()]]),
            Op::Rebalance => {
                let resizer = resizer(fs);
                resizer.run(Resize::Rebalance, &|| resizer.begin_rebalance(), unlimited())
            }
            Op::Reshape(params) => reshape(fs, geometry(params)),
            Op::Abandon(params, steps) => {
                let resizer = resizer(fs);
                resizer.begin_reshape(geometry(params))?;
                (0..steps).try_for_each(|_| resizer.step(unlimited()).map(drop))?;
                [Resize::Reshape, Resize::Remove]
                    .into_iter()
                    .try_for_each(|task| resizer.cancel(task).map(drop))
            }
            Op::GiveUp => {
                check_may_resize(fs.volume())?;
                let writable = fs.volume().devices().writable();
                set_role(
                    fs.volume(),
                    &active().into_iter().filter(|&it| !writable.contains(it)).collect_vec(),
                    Role::Out,
                )?;
                repair(fs)
            }
            _ => self.apply(fs, op),
        }
    }

    fn follow(&mut self, pool: &TestPool, writer: &Fs) -> Result<()> {
        let confirm = || writer.volume().committer().confirm(Duration::ZERO);
        writer.volume().commit().and_then(|()| confirm().or_else(|_| confirm()))?;
        if pool.plan.has_crashed() || !self.passphrases.is_empty() {
            return Ok(());
        }
        self.expect_synced();
        // A mount opens the pool anew when disks are added, or the records that it needs have been trimmed.
        let (asked, head) = (Instant::now(), writer.volume().live_journal().head().number);
        let has_caught_up = |it: &Arc<Fs>| {
            let mut is_sound =
                it.volume().devices().slots().len() == pool.disks.len() && poll(it).is_ok();
            // It learns of new voters from the stamps, which it reads once a second.
            let is_behind = || {
                it.volume().live_journal().head().number + 1 < head
                    || it.volume().current_as_of() < Some(asked)
                    || it.volume().devices().available().is_err()
            };
            while is_sound && is_behind() {
                assert!(asked.elapsed() < Duration::from_secs(60), "the follower is stuck");
                thread::sleep(Duration::from_millis(10));
                is_sound = poll(it).is_ok();
            }
            is_sound
        };
        let follower =
            self.follower.take().filter(has_caught_up).unwrap_or_else(|| pool.follow().unwrap());
        assert!(state_of(&follower, "the follower") == *self.state(), "the follower differs");
        self.follower = Some(follower);
        Ok(())
    }

    /// Gives a command again that has failed, as its user would: for the same disk, and not if it took effect.
    pub fn retry(&mut self, pool: &mut TestPool, fs: &Arc<Fs>, op: Op) -> Result<()> {
        let roster = fs.volume().devices().roster();
        match op {
            Op::Add if fs.volume().devices().slots().len() == pool.disks.len() => Ok(()),
            Op::Remove(_) if !roster.with_role(Role::Removed).is_empty() => Ok(()),
            Op::Remove(_) if !roster.with_role(Role::Draining).is_empty() => remove(fs, &[]),
            _ => self.apply_to(pool, fs, op),
        }
    }

    /// Fails unless the pool is in a state that a crash may leave.
    pub fn survivor(&self, fs: &Fs, context: &str) -> State {
        let found = state_of(fs, context);
        assert!(
            self.states.contains(&found),
            "{context}: a state that never was, or was synced over"
        );
        assert_eq!(wrong_facts(fs.volume(), || false).expect(context), [].into(), "{context}");
        assert_usage_is_exact(fs);
        assert!(fs.volume().devices().features().version() >= self.version, "{context}");
        assert!(
            self.rotational.contains(&settings(fs.volume()).expect(context).rotational),
            "{context}"
        );
        found
    }

    /// Takes the pool through a crash that costs it the `victims`, and back to health.
    pub fn crash_and_recover(
        &mut self,
        pool: &mut TestPool,
        victims: &[usize],
        context: &str,
    ) -> Arc<Fs> {
        // The crash may undo their clearing.
        self.may_have_leftovers = true;
        pool.plan.crash();
        let shown = self
            .follower
            .as_ref()
            .filter(|it| poll(it).is_ok())
            .map(|it| it.volume().live_journal().head());
        self.crash(pool);
        assert_version_1_is_not_misled(pool, context);
        let mut away = Vec::new();
        for &disk in victims {
            match self.rng.random_range(0..3) {
                0 => pool.wipe(&[disk]),
                1 => pool.disks[disk].lock().rot(&mut self.rng),
                _ => away.push(disk),
            }
        }
        pool.unplug(&away);
        self.passphrases.extend(pool.passphrase.clone());
        let fs = self.open_with_either_passphrase(pool).expect(context);
        self.survivor(&fs, context);
        let live = fs.volume().live_journal();
        let is_kept =
            |lsn: Lsn| lsn.number <= live.head().number && !live.lineage().contradicts(lsn);
        assert!(
            shown.is_none_or(is_kept),
            "{context}: the follower has shown a commit that is lost"
        );

        // It may crash again while it recovers.
        pool.plan.crash_after(self.rng.random_range(0..200));
        let _ = repair(&fs);
        drop(fs);
        self.crash(pool);
        pool.unplug(&[]);
        if pool.has_buckets {
            // A request that lands late can make one attempt fail, which a mount then makes again.
            let _ = repair(&pool.open());
            pool.disks.iter().for_each(|disk| disk.lock().bucket.land_delayed(u64::MAX));
        }
        let fs = self.open_with_either_passphrase(pool).expect(context);
        self.passphrases.clear();
        repair(&fs).expect(context);
        for UnfinishedResize { task, .. } in unfinished_resizes(fs.volume()).expect(context) {
            let resizer = resizer(&fs);
            // A reshape and a removal may each have counted on the same disk.
            if let Err(error) = resizer.run(task, &|| Ok(()), unlimited()) {
                assert!(error.to_string().contains("`coopfs reshape`"), "{context}: {error}");
                resizer.cancel(task).and_then(|_| repair(&fs)).expect(context);
            }
        }
        fs.snapshots().finish_restoring(|| false).expect(context);
        // One that was interrupted goes on from where it was.
        for _ in 0..=usize::from(status(&fs).scrub.current.is_some()) {
            scrub(&fs).expect(context);
        }
        self.states = vec![self.survivor(&fs, context)];
        let status = status(&fs);
        assert_eq!(status.state, PoolState::Healthy, "{context}: {status:?}");
        fs
    }

    fn open_with_either_passphrase(&self, pool: &mut TestPool) -> Result<Arc<Fs>> {
        let mut others = self.passphrases.iter();
        loop {
            match (pool.try_open(), others.next()) {
                (Err(FsError::Pool(PoolError::WrongPassphrase)), Some(other)) => {
                    pool.passphrase = Some(other.clone())
                }
                (opened, _) => return opened,
            }
        }
    }

    /// Mostly a power cut. A mere kill leaves unflushed writes in view, for a later one to take.
    fn crash(&mut self, pool: &mut TestPool) {
        pool.plan.crash();
        if self.rng.random_ratio(3, 4) {
            pool.disks.iter().for_each(|disk| disk.lock().cut_power(&mut self.rng));
        }
        if self.rng.random() {
            pool.lose_index();
        }
    }

    /// Up to n−k disks, which begin with those that are `missing` already.
    pub fn victims(&mut self, pool: &TestPool, missing: &[usize]) -> Vec<usize> {
        let mut others: Vec<_> = (0..pool.disks.len()).filter(|d| !missing.contains(d)).collect();
        others.shuffle(&mut self.rng);
        let most = pool.geometry.r() - missing.len();
        others.truncate(if self.rng.random() { most } else { self.rng.random_range(0..=most) });
        [missing, &others].concat()
    }
}

/// The released version refuses a pool if it meets one label or stamp of another version. So any `k`
/// disks must have one, unless it can read all that the pool holds.
pub fn assert_version_1_is_not_misled(pool: &TestPool, context: &str) {
    let is_later = |frame: &[u8]| frame.get(4).is_some_and(|&version| version > 1);
    let (mut unmarked, mut has_later_records) = (0, false);
    for disk in &pool.disks {
        let objects = &disk.lock().objects;
        let superblock = [Object::Label, Object::Stamp].map(|object| objects.get(&object));
        unmarked += usize::from(superblock.iter().all(|file| file.is_some_and(|it| !is_later(it))));
        for (_, file) in objects.iter().filter(|(object, _)| matches!(object, Object::Segment(_))) {
            for JournalEntry { frame, record, .. } in
                JournalEntry::parse_all(file.clone().into()).unwrap()
            {
                let stripes =
                    record.changes.iter().filter(|(key, _)| key[0] == Table::Stripe as u8);
                let mut stripes =
                    stripes.filter_map(|(_, value)| decode_value::<StripeRecord>(value?).ok());
                let is_plain = stripes.all(|stripe| stripe.checksum == BlockChecksum::Crc32)
                    && record.root.is_none_or(|root| {
                        root.runs.len() == 1 && root.stripes().all(|it| it.first_key.is_empty())
                    });
                assert!(is_plain || is_later(&frame), "{context}");
                has_later_records |= is_later(&frame);
            }
        }
    }
    assert!(!has_later_records || unmarked < pool.geometry.k(), "{context}");
}

/// Deletes every file and snapshot. Nothing may be left on the disks then but the checkpoint.
pub fn assert_no_leaks(pool: &TestPool, fs: &Fs, context: &str) {
    clear_leftovers(fs).expect(context);
    names_in(fs, Ino::ROOT).iter().for_each(|name| fs.unlink(top(name)).expect(context));
    fs.snapshots()
        .records()
        .unwrap()
        .iter()
        .for_each(|it| fs.snapshots().delete(&it.label.name).expect(context));
    fs.close().expect(context);
    let is_saved = |key: &[u8]| b"nprvwxy".contains(&key[0]);
    assert!(!fs.volume().kv().index().all().any(|entry| is_saved(&entry.unwrap().0)), "{context}");
    assert_eq!(fs.snapshots().held_bytes().unwrap(), 0, "{context}");
    let left = stripes(fs);
    assert!(
        left.iter().map(|(id, _)| *id).eq(fs
            .volume()
            .live_journal()
            .checkpoint_stripes()
            .into_iter()
            .sorted()),
        "{context}"
    );
    let checkpoint = left.iter().map(|(_, record)| record.len as u64).sum();
    assert_eq!(
        fs.volume().stripe_table(|table| table.compression_saving()).unwrap(),
        0,
        "{context}"
    );
    let space = fs.space().expect(context);
    assert_eq!((space.used, space.free), (checkpoint, space.available), "{context}");
    assert_eq!(fs.inode_count().expect(context), 1, "{context}");
    for disk in status(fs).disks.iter().map(|disk| disk.slot.index()) {
        assert!(
            pool.stripes_on(disk).iter().all(|id| left.iter().any(|(kept, _)| kept == id)),
            "{context}: disk {disk} leaks"
        );
    }
}

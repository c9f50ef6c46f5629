//! Random operations against a map of byte vectors, through power cuts and lost disks.

use std::collections::BTreeMap;
use std::sync::Arc;

use rand::prelude::*;

use super::pool::*;
use crate::daemon::status::PoolState;
use crate::disk::StripeId;
use crate::fs::{Clash, Fs, FsError, Ino, Kind, Result, Update};

type Files = BTreeMap<String, Arc<Vec<u8>>>;

struct Model {
    rng: StdRng,
    /// Every state since the last sync. A crash must leave one of them.
    states: Vec<Files>,
}

impl Model {
    fn files(&self) -> &Files {
        self.states.last().unwrap()
    }

    /// Called before the operation, which may take effect and still report a failure.
    fn expect(&mut self, change: impl FnOnce(&mut Files)) {
        let mut files = self.files().clone();
        change(&mut files);
        self.states.push(files);
    }

    fn step(&mut self, fs: &Arc<Fs>) -> Result<()> {
        let [name, other] = [(); 2].map(|()| format!("f{}", self.rng.random_range(0..5)));
        let Some(content) = self.files().get(&name).cloned() else {
            self.expect(|files| drop(files.insert(name.clone(), Arc::default())));
            return make(fs, top(&name), Kind::File).map(drop);
        };
        let ino = find(fs, top(&name))?;
        let scale = *[10, 5_000, 5_000, 60_000, 700_000].choose(&mut self.rng).unwrap();
        let len = self.rng.random_range(1..scale);
        let offset = self.rng.random_range(0..=content.len().min(1_200_000) + 100);
        let mut content = content.to_vec();
        match self.rng.random_range(0..20) {
            0..8 => {
                let offset = if len % 2 == 0 { offset } else { content.len().min(1_200_000) };
                let bytes = random_bytes(self.rng.random(), len);
                content.resize(content.len().max(offset + len), 0);
                content[offset..][..len].copy_from_slice(&bytes);
                self.expect(|files| drop(files.insert(name, content.into())));
                assert_eq!(fs.write(ino, offset as u64, &bytes)?, len);
            }
            8 => {
                content.resize(offset, 0);
                self.expect(|files| drop(files.insert(name, content.into())));
                fs.update(ino, Update { size: Some(offset as u64), ..Update::default() })?;
            }
            9 => {
                self.expect(|files| drop(files.remove(&name)));
                fs.unlink(top(&name))?;
            }
            10 => {
                self.expect(|files| {
                    drop(files.remove(&name).map(|f| files.insert(other.clone(), f)))
                });
                fs.rename(top(&name), top(&other), Clash::Replace)?;
            }
            11..13 => {
                let expected = content.iter().skip(offset).take(len);
                assert!(fs.read(ino, offset as u64, len as u32)?.iter().eq(expected));
            }
            13..16 => {
                fs.sync()?;
                self.states.drain(..self.states.len() - 1);
            }
            16 => fs.meta.seal_all()?,
            17 => fs.meta.checkpoint()?,
            18 => {
                for stripe in fs.meta.read(|view| view.wasteful(StripeId::default(), 2))? {
                    fs.evacuate(stripe, || false)?;
                }
            }
            _ => fs.reclaim(|| false).map(|()| fs.meta.delete_freed())?,
        }
        Ok(())
    }

    fn survivor(&self, fs: &Fs, context: &str) -> Files {
        let read = |name: String| (name.clone(), Arc::new(read_file(fs, &name).expect(context)));
        let found: Files = names_in(fs, Ino::ROOT).into_iter().map(read).collect();
        assert!(
            self.states.contains(&found),
            "{context}: a state that never was, or was synced over"
        );
        found
    }
}

fn run(params @ (n, k, ..): (usize, usize, usize, usize), seed: u64) {
    let mut pool = TestPool::new(params);
    let mut model = Model { rng: StdRng::seed_from_u64(seed), states: vec![Files::new()] };
    let mut fs = pool.open();
    for round in 0..8 {
        let context = format!("{params:?}, seed {seed}, round {round}");
        let mut disks: Vec<usize> = (0..n).collect();
        disks.shuffle(&mut model.rng);
        let victims = &disks[..model.rng.random_range(0..=n - k)];

        pool.power.cut_after(model.rng.random_range(0..150));
        for step in 0..60 {
            if step == 20 && !victims.is_empty() && n > fs.meta.store.write_quorum() {
                pool.unplug(&victims[..1]);
            }
            if let Err(error) = model.step(&fs) {
                assert!(
                    pool.power.is_cut() && matches!(error, FsError::Meta(_)),
                    "{context}: {error}"
                );
                break;
            }
        }

        // Up to n−k disks go with the power. Then the power may fail again, during their repair.
        drop(fs);
        if model.rng.random() {
            pool.unplug(victims)
        } else {
            pool.wipe(victims)
        }
        if model.rng.random() {
            pool.lose_index();
        }
        fs = pool.try_open().expect(&context);
        model.survivor(&fs, &context);
        pool.power.cut_after(model.rng.random_range(0..60));
        let _ = repair(&fs);

        drop(fs);
        pool.unplug(&[]);
        fs = pool.try_open().expect(&context);
        repair(&fs).expect(&context);
        model.states = vec![model.survivor(&fs, &context)];
        assert_eq!(status(&fs).state, PoolState::Healthy, "{context}");
    }

    // Nothing may be left behind by all those crashes but the checkpoint.
    names_in(&fs, Ino::ROOT).iter().for_each(|name| fs.unlink(top(name)).unwrap());
    fs.close().unwrap();
    for disk in 0..n {
        assert!(pool.stripes_on(disk).len() <= 1, "{params:?}, seed {seed}: disk {disk} leaks");
    }
}

#[test]
fn synced_files_survive_power_cuts_with_disks_and_index_lost() {
    let seeds = std::env::var("COOPFS_SEEDS").map_or(6, |count| count.parse().unwrap());
    for seed in 0..seeds {
        for params in [DEFAULT, (6, 2, 4, 2), (4, 2, 2, 2), (3, 2, 2, 1)] {
            run(params, seed);
        }
    }
}

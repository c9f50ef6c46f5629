//! All roles of a repair, one after the other, with whole messages between them.

use std::cell::RefCell;
use std::time::Duration;

use coopfs::code::{Helper, Message, RepairPlan};
use itertools::Itertools;
use memmap2::MmapMut;

use crate::timing::{pages, timed};

pub struct Repair<'a> {
    plan: &'a RepairPlan,
    /// Each with its node, and with what it has read from its disk.
    helpers: Vec<(usize, Helper, MmapMut)>,
    spares: RefCell<Vec<MmapMut>>,
}

impl<'a> Repair<'a> {
    pub fn new<'b>(plan: &'a RepairPlan, shard: impl Fn(usize) -> &'b [u8]) -> Self {
        let helpers = plan.helpers().iter().map(|&node| {
            let helper = plan.helper(node).unwrap();
            let bytes = helper.reads().into_iter().map(|range| &shard(node)[range]);
            let bytes = bytes.collect_vec().concat();
            let mut read = pages(bytes.len());
            read.copy_from_slice(&bytes);
            (node, helper, read)
        });
        Self { plan, helpers: helpers.collect(), spares: RefCell::default() }
    }

    /// As the filesystem runs them. Returns the whole time, and then that of each phase.
    pub fn in_reused_buffers(&self, expected: Option<&[u8]>) -> Vec<Duration> {
        let buffer = |len| {
            let mut spares = self.spares.borrow_mut();
            let found = spares.iter().rposition(|spare| spare.len() == len);
            found.map_or_else(|| pages(len), |at| spares.remove(at))
        };
        let [mut send, mut download, mut exchange] = [Duration::ZERO; 3];
        let (mut downloads, mut forwarded, mut exchanges) = (vec![], vec![], vec![]);
        for (from, helper, read) in &self.helpers {
            timed(&mut send, || match helper.forwards_to() {
                Some(_) => forwarded.push((*from, &read[..])),
                None => downloads.push((*from, helper.send_in(read, buffer).unwrap())),
            });
        }
        let mut newcomers = Vec::new();
        for &node in self.plan.newcomers() {
            let role = self.plan.newcomer(node).unwrap();
            let inbox = [inbox(node, &downloads), forwarded.clone()].concat();
            let (shard, sent) = timed(&mut download, || role.download_in(&inbox, buffer).unwrap());
            newcomers.push((node, role, shard));
            exchanges.push((node, sent));
        }
        for (node, role, shard) in &mut newcomers {
            let inbox = inbox(*node, &exchanges);
            timed(&mut exchange, || role.exchange_in(&inbox, shard).unwrap());
        }
        let shards = newcomers.into_iter().map(|(.., shard)| shard).collect_vec();
        let rebuilt = shards.iter().flat_map(|shard| shard.iter());
        assert!(expected.is_none_or(|expected| rebuilt.eq(expected)), "wrong repair");
        let sent = downloads.into_iter().chain(exchanges).flat_map(|(_, sent)| sent);
        self.spares.borrow_mut().extend(sent.map(|(_, payload)| payload).chain(shards));
        vec![send + download + exchange, send, download, exchange]
    }

    /// Through the documented API, which returns a `Vec` for each message and shard.
    pub fn in_new_buffers(&self, expected: Option<&[u8]>) -> Vec<Duration> {
        let take_mail = |node, mail: &mut Vec<Message>| {
            mail.extract_if(.., |message| message.to == node).collect_vec()
        };
        let mut time = Duration::ZERO;
        let (mut downloads, mut exchanges, mut partials) = (vec![], vec![], vec![]);
        for (_, helper, read) in &self.helpers {
            downloads.extend(timed(&mut time, || helper.send(read).unwrap()));
        }
        for &node in self.plan.newcomers() {
            let (role, mail) = (self.plan.newcomer(node).unwrap(), take_mail(node, &mut downloads));
            let (partial, sent) = timed(&mut time, || role.download(&mail).unwrap());
            partials.push((node, partial));
            exchanges.extend(sent);
        }
        let shards = partials.into_iter().map(|(node, partial)| {
            let mail = take_mail(node, &mut exchanges);
            timed(&mut time, || partial.exchange(&mail).unwrap())
        });
        let shards = shards.collect_vec();
        assert!(expected.is_none_or(|expected| shards.concat() == expected), "wrong repair");
        vec![time]
    }
}

/// What `node` gets, by sender, from all that each has sent.
fn inbox(node: usize, outboxes: &[(usize, Vec<(usize, MmapMut)>)]) -> Vec<(usize, &[u8])> {
    let all = outboxes.iter().flat_map(|(from, sent)| sent.iter().map(move |it| (*from, it)));
    all.filter(|(_, (to, _))| *to == node).map(|(from, (_, bytes))| (from, &bytes[..])).collect()
}

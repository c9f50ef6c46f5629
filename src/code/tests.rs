//! The fixed vectors on every kernel that this CPU has. The public API reaches only the fastest.
//!
//! The vectors have one-byte symbols. Here column c of a symbol holds that byte times γᶜ, which
//! is a codeword too, so that whole vectors and their tails are all checked.

use itertools::{Itertools, iproduct};
use serde_json::{Value, from_value};

use super::field::Gf;
use super::kernel::Kernel;
use super::{Code, Geometry, Message, RepairPlan};

const WIDTH: usize = 256 + 64 + 5;

fn widen(byte: u8) -> impl Iterator<Item = u8> {
    (0..WIDTH).map(move |column| (Gf(byte) * Gf::generator_to(column)).0)
}

/// The checksum of the first column, once the others are seen to follow from it.
fn crc(bytes: &[u8]) -> String {
    let first = bytes.iter().step_by(WIDTH).copied().collect_vec();
    assert!(first.iter().flat_map(|&byte| widen(byte)).eq(bytes.iter().copied()));
    format!("{:08x}", crc32fast::hash(&first))
}

fn check_mail(messages: &[Message], expected: &Value) {
    assert_eq!(messages.len(), expected.as_array().unwrap().len());
    for sent in expected.as_array().unwrap() {
        let message = messages.iter().find(|m| sent["from"] == m.from && sent["to"] == m.to);
        assert_eq!(sent["crc32"], crc(&message.unwrap().payload));
    }
}

fn mail_for(node: usize, messages: &[Message]) -> Vec<Message> {
    messages.iter().filter(|message| message.to == node).cloned().collect()
}

/// Repairs the `lost` shards, and returns the messages of both phases.
fn repair(code: Code, shards: &[&[u8]], lost: &[usize], helpers: &[usize]) -> [Vec<Message>; 2] {
    let plan = code.plan_repair(lost, helpers).unwrap();
    let (mut downloads, mut exchanges, mut partials) = (vec![], vec![], vec![]);
    for &node in plan.helpers() {
        let helper = plan.helper(node).unwrap();
        let read = helper.reads().into_iter().map(|range| &shards[node][range]).collect_vec();
        downloads.extend(helper.send(&read.concat()).unwrap());
    }
    for &node in lost {
        let newcomer = plan.newcomer(node).unwrap();
        let (partial, sent) = newcomer.download(&mail_for(node, &downloads)).unwrap();
        partials.push(partial);
        exchanges.extend(sent);
    }
    for (&node, partial) in lost.iter().zip(partials) {
        assert!(partial.exchange(&mail_for(node, &exchanges)).unwrap() == shards[node]);
    }
    check_in_used_buffers(&plan, shards, [&downloads, &exchanges]);
    [downloads, exchanges]
}

/// A buffer that is used again holds another file's bytes. None may stay in a message or a shard.
fn check_in_used_buffers(
    plan: &RepairPlan,
    shards: &[&[u8]],
    [downloads, exchanges]: [&[Message]; 2],
) {
    fn inbox(node: usize, mail: &[Message]) -> Vec<(usize, &[u8])> {
        mail.iter().filter(|it| it.to == node).map(|it| (it.from, &it.payload[..])).collect()
    }
    let used = |len| vec![0xEE; len];
    let outbox = |node, mail: &[Message]| {
        mail.iter().filter(|it| it.from == node).map(|it| (it.to, it.payload.clone())).collect_vec()
    };
    for &node in plan.helpers() {
        let helper = plan.helper(node).unwrap();
        let read = helper.reads().into_iter().map(|range| &shards[node][range]).collect_vec();
        assert!(helper.send_in(&read.concat(), used).unwrap() == outbox(node, downloads));
    }
    for &node in plan.newcomers() {
        let newcomer = plan.newcomer(node).unwrap();
        let (mut shard, sent) = newcomer.download_in(&inbox(node, downloads), used).unwrap();
        assert!(sent == outbox(node, exchanges));
        newcomer.exchange_in(&inbox(node, exchanges), &mut shard).unwrap();
        assert!(shard == shards[node]);
    }
}

#[test]
fn every_kernel_matches_the_vectors() {
    let vectors: Vec<Value> =
        serde_json::from_str(include_str!("../../tests/code/vectors.json")).unwrap();
    for (kernel, vector) in iproduct!(Kernel::supported(), &vectors) {
        let [n, k, d, h] = ["n", "k", "d", "h"].map(|key| from_value(vector[key].clone()).unwrap());
        println!("{kernel:?} on {:?}", (n, k, d, h));
        let mut code = Code::new(Geometry::new(n, k, d, h).unwrap(), WIDTH).unwrap();
        code.kernel = kernel;
        let mut state = 1u32;
        let data = (0..k * code.geometry().shard_symbols()).flat_map(|_| {
            state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
            widen((state >> 24) as u8)
        });
        let (data, len) = (data.collect_vec(), code.shard_len());
        let mut parity = vec![0xEE; (n - k) * len];
        code.encode(&data, &mut parity).unwrap();
        let shards = data.chunks(len).chain(parity.chunks(len)).collect_vec();
        assert_eq!(vector["shards"], shards.iter().map(|shard| crc(shard)).collect::<Value>());

        let [failed, helpers]: [Vec<usize>; 2] =
            ["failed", "helpers"].map(|key| from_value(vector[key].clone()).unwrap());
        let [downloads, exchanges] = repair(code, &shards, &failed, &helpers);
        check_mail(&downloads, &vector["messages"]);
        check_mail(&exchanges, &vector["exchanges"]);
        for lost in 1..failed.len() {
            repair(code, &shards, &failed[..lost], &helpers);
        }
        repair(code, &shards, &failed, &helpers[..k]);
    }
}

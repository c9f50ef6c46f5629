//! A status as Prometheus metrics. Their names and labels may be added to, but never changed.

use prometheus::{CounterVec, GaugeVec, Opts, Registry, Result, TextEncoder};
use strum::IntoEnumIterator;

use super::io_metrics::families;
use crate::admin::status::{DiskState, MountRole, PoolState, Status, WarningCode};
use crate::devices::DeviceSet;
use crate::prelude::*;
use crate::sys::{IoStats, escape_path};

type Sample = (Vec<String>, u64);

struct Metrics<'a> {
    registry: Registry,
    pool: &'a str,
}

impl Metrics<'_> {
    /// A name that ends in `_total` makes a counter.
    fn add(&self, name: &str, help: &str, labels: &[&str], samples: Vec<Sample>) -> Result<()> {
        let options = Opts::new(name, help).namespace("coopfs").const_label("pool", self.pool);
        if name.ends_with("_total") {
            let counters = CounterVec::new(options, labels)?;
            for (labels, value) in samples {
                counters.get_metric_with_label_values(&labels)?.inc_by(value as f64);
            }
            self.registry.register(Box::new(counters))
        } else {
            let gauges = GaugeVec::new(options, labels)?;
            for (labels, value) in samples {
                gauges.get_metric_with_label_values(&labels)?.set(value as f64);
            }
            self.registry.register(Box::new(gauges))
        }
    }

    fn pool(&self, status: &Status) -> Result<()> {
        let help = "1 for the pool's state, and 0 for the others";
        let states = PoolState::iter().map(|s| (vec![s.to_string()], (s == status.state).into()));
        self.add("state", help, &["state"], states.collect())?;
        let roles =
            MountRole::iter().map(|it| (vec![it.to_string()], (Some(it) == status.role).into()));
        self.add(
            "role",
            "1 for the mount's role, and 0 for the others",
            &["role"],
            roles.collect(),
        )?;
        let (capacity, scrub) = (status.capacity, status.scrub);
        let ready_spares = status.spares.iter().filter(|spare| spare.problem.is_none()).count();
        for (name, help, value) in [
            ("writable", "1 if the pool takes new data", Some(status.writable.into())),
            ("standby", "1 while the pool leaves its disks alone", Some(status.standby.into())),
            (
                "follower_lag_seconds",
                "How far a follower may be behind",
                status.lag_seconds.map(|it| it as u64),
            ),
            ("tolerance", "How many more disks may fail", Some(status.tolerance as u64)),
            (
                "domain_tolerance",
                "How many more failure domains may fail",
                Some(status.domain_tolerance as u64),
            ),
            (
                "copied_bytes_total",
                "Shards that were copied to other disks",
                Some(status.copied_bytes),
            ),
            ("stripes_to_repair", "Stripes that lack a shard", Some(status.stripes_to_repair)),
            ("damaged_stripes", "Stripes beyond repair", Some(status.damaged_stripes)),
            ("spares", "Spares that could take over", Some(ready_spares as u64)),
            ("capacity_bytes", "Room for files", capacity.map(|c| c.total_bytes)),
            ("used_bytes", "Room that files take", capacity.map(|c| c.used_bytes)),
            ("snapshot_bytes", "Room that only snapshots take", capacity.map(|c| c.snapshot_bytes)),
            (
                "uncompressed_bytes",
                "Room that files would take without compression",
                capacity.map(|c| c.uncompressed_bytes),
            ),
            ("available_bytes", "Room that writers can have", capacity.map(|c| c.available_bytes)),
            ("last_scrub_timestamp_seconds", "When the last scrub ended", scrub.last_ended),
            ("last_scrub_errors", "What the last scrub found", scrub.last.map(|last| last.errors)),
        ] {
            self.add(name, help, &[], Vec::from_iter(value.map(|value| (Vec::new(), value))))?;
        }
        let help = "1 for each kind of warning that the status has, and 0 for the others";
        let codes =
            WarningCode::iter().map(|code| (vec![code.to_string()], status.warns_of(code).into()));
        self.add("warning", help, &["code"], codes.collect())?;
        let help = "How far the work under way has come";
        let tasks = status.progress.iter().map(|p| (vec![p.task.to_string()], p.percent.into()));
        self.add("progress_percent", help, &["task"], tasks.collect())
    }

    fn disks(&self, status: &Status) -> Result<()> {
        let (mut states, mut errors, mut free) = (Vec::new(), Vec::new(), Vec::new());
        for disk in &status.disks {
            let place = || vec![disk.slot.to_string(), disk.path.clone()];
            let with = |last: &dyn ToString| [place(), vec![last.to_string()]].concat();
            states.extend(DiskState::iter().map(|s| (with(&s), (s == disk.state).into())));
            errors.push((with(&"checksum"), disk.checksum_errors));
            errors.push((with(&"read"), disk.read_errors));
            free.extend(disk.free_bytes.map(|bytes| (place(), bytes)));
        }
        let help = "1 for the disk's state, and 0 for the others";
        self.add("disk_state", help, &["slot", "path", "state"], states)?;
        let (help, labels) = ("Damaged or unreadable files found", &["slot", "path", "kind"]);
        self.add("disk_errors_total", help, labels, errors)?;
        let used = status
            .disks
            .iter()
            .map(|it| (vec![it.slot.to_string(), it.path.clone()], it.used_bytes));
        self.add(
            "disk_used_bytes",
            "What the shards that belong on the disk take",
            &["slot", "path"],
            used.collect(),
        )?;
        let help = "Free space of the disk's filesystem";
        self.add("disk_free_bytes", help, &["slot", "path"], free)
    }

    fn repairs(&self, status: &Status) -> Result<()> {
        let samples = status.repair.by_method().into_iter().flat_map(|(method, traffic)| {
            [
                ("rebuilt", traffic.rebuilt_bytes),
                ("disk_read", traffic.disk_read_bytes),
                ("download", traffic.download_bytes),
                ("exchange", traffic.exchange_bytes),
            ]
            .map(|(kind, bytes)| (vec![method.into(), kind.into()], bytes))
        });
        let (help, labels) = ("Shard payload in repairs", &["method", "kind"]);
        self.add("repair_bytes_total", help, labels, samples.collect())?;
        let baselines = vec![
            (vec!["one_forwards".into()], status.reed_solomon.one_forwards_bytes),
            (vec!["each_decodes".into()], status.reed_solomon.each_decodes_bytes),
        ];
        let help = "What Reed-Solomon would have moved for the cooperative repairs";
        self.add("reed_solomon_bytes_total", help, &["way"], baselines)
    }
}

pub fn of_server(directory: &Path, stats: &IoStats) -> Result<String> {
    let sources = [(vec![("path", escape_path(directory))], stats.clone())];
    TextEncoder::new().encode_to_string(&families("server_io", "on the served directory", &sources))
}

/// `requests` are those of the kernel.
pub fn of_pool(status: &Status, requests: &IoStats, devices: &DeviceSet) -> Result<String> {
    let metrics = Metrics { registry: Registry::new(), pool: &status.pool };
    metrics.pool(status).and(metrics.disks(status)).and(metrics.repairs(status))?;
    let pool = || ("pool", status.pool.clone());
    let disks = devices
        .slots()
        .into_iter()
        .filter(|info| status.disk(info.slot).is_some())
        .filter_map(|info| {
            let labels =
                vec![pool(), ("slot", info.slot.to_string()), ("path", info.device.name().into())];
            Some((labels, info.device.io_stats()?.clone()))
        });
    let all = [
        metrics.registry.gather(),
        families("io", "that programs have asked for", &[(vec![pool()], requests.clone())]),
        families("disk_io", "on the disk", &disks.collect_vec()),
    ];
    TextEncoder::new().encode_to_string(&all.concat())
}

//! Operations, bytes and latency as Prometheus metrics: of the mount, of each disk, and of a server.

use prometheus::core::Metric as _;
use prometheus::proto::{Counter, LabelPair, Metric, MetricFamily, MetricType};

use crate::prelude::*;
use crate::sys::IoStats;

/// The names and values of labels, and what they are the labels of.
pub type Labelled = (Vec<(&'static str, String)>, IoStats);

/// `subject` is the start of their names, and `of` ends their help.
pub fn families(subject: &str, of: &str, sources: &[Labelled]) -> Vec<MetricFamily> {
    let mut families = [
        ("operations_total", "Operations", MetricType::COUNTER),
        ("bytes_total", "Bytes read or written in operations", MetricType::COUNTER),
        ("seconds", "The duration of operations", MetricType::HISTOGRAM),
    ]
    .map(|(name, help, kind)| {
        let mut family = MetricFamily::default();
        family.set_name(format!("coopfs_{subject}_{name}"));
        family.set_help(format!("{help} {of}"));
        family.set_field_type(kind);
        family
    });
    for (labels, stats) in sources {
        for (operation, stats) in stats.iter() {
            let (seconds, mut operations, mut count) =
                (stats.seconds.metric(), Metric::default(), Counter::default());
            count.set_value(seconds.get_histogram().get_sample_count() as f64);
            operations.set_counter(count);
            let labels = labels
                .iter()
                .cloned()
                .chain([("operation", operation.to_string())])
                .map(label)
                .collect_vec();
            for (family, mut metric) in
                families.iter_mut().zip([operations, stats.bytes.metric(), seconds])
            {
                metric.set_label(labels.clone());
                family.mut_metric().push(metric);
            }
        }
    }
    families.into_iter().filter(|family| !family.get_metric().is_empty()).collect()
}

fn label((name, value): (&str, String)) -> LabelPair {
    let mut label = LabelPair::default();
    label.set_name(name.into());
    label.set_value(value);
    label
}

//! Tells the world how a mount is doing: the log, the user's alert command, systemd and Prometheus.

mod alerts;
mod events;
mod exporter;
mod io_metrics;
pub mod metrics;

use sd_notify::NotifyState;

pub use alerts::{AlertCommand, Alerts};
use events::ChangeDetector;
pub use exporter::Exporter;

use super::status::Status;
use crate::devices::Departure;
use crate::prelude::*;

#[derive(Default)]
pub struct Monitor {
    detector: Mutex<ChangeDetector>,
    alerts: Option<Alerts>,
    /// Whether systemd may be waiting for this process.
    is_supervised: bool,
}

impl Monitor {
    pub fn new(command: Option<AlertCommand>, is_supervised: bool) -> std::io::Result<Self> {
        let alerts = command.map(Alerts::start).transpose()?;
        Ok(Self { detector: Mutex::default(), alerts, is_supervised })
    }

    /// `departures` happened before `status` was taken.
    pub fn observe(&self, departures: Vec<Departure>, status: &Status) {
        let events = self.detector.lock().changes(departures, status);
        for event in events {
            log::info!("{}", event.summary.escape_debug());
            self.notify(&[NotifyState::Status(&status.verdict())]);
            if let Some(alerts) = &self.alerts {
                alerts.send(event);
            }
        }
    }

    pub fn notify(&self, states: &[NotifyState]) {
        if self.is_supervised {
            notify(states);
        }
    }

    pub fn finish_alerts(&self) {
        self.alerts.iter().for_each(Alerts::finish);
    }
}

pub fn notify(states: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(states) {
        log::warn!("cannot notify systemd: {error}");
    }
}

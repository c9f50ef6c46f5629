//! What the back ends behind a network share: their threads, their deadlines, and words for their failures.

use std::error::Error;
use std::pin::pin;

use rustls::AlertDescription;
use rustls::CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
use tokio::runtime::{Builder, Runtime};

use super::error::{DiskError, Result};
use crate::prelude::*;
use crate::sys::{RunTime, TICK, date, in_words, unix_time};

pub const NO_ANSWER: &str = "it does not answer";
/// The network's threads only encrypt and copy. Calls that block run on other threads.
const MAX_NETWORK_THREADS: usize = 8;

static RUNTIME: LazyLock<io::Result<Runtime>> = LazyLock::new(new_runtime);

pub fn new_runtime() -> io::Result<Runtime> {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(cores.min(MAX_NETWORK_THREADS));
    builder.thread_name("network").enable_all().build()
}

pub fn block_on<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    RUNTIME.as_ref().map_err(|error| DiskError::Unreachable(error.to_string()))?.block_on(call)
}

/// Time in which this process did not run is not counted.
pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    let (started, mut work) = (RunTime::now(), pin!(work));
    loop {
        let left = limit.saturating_sub(started.elapsed());
        match tokio::time::timeout(left.min(TICK), &mut work).await {
            Err(_) if !left.is_zero() => {}
            result => return result.ok(),
        }
    }
}

/// The innermost error says the most. `untrusted` is what to say of a certificate that is not trusted.
pub fn cause(error: &(dyn Error + 'static), untrusted: &str) -> String {
    let mut innermost =
        std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
    while let Some(inner) = innermost.downcast_ref::<io::Error>().and_then(io::Error::get_ref) {
        innermost = inner;
    }
    match innermost.downcast_ref() {
        Some(rustls::Error::InvalidCertificate(
            Expired | ExpiredContext { .. } | NotValidYet | NotValidYetContext { .. },
        )) => format!(
            "this machine's clock says {}, when its certificate is not valid; set the clock",
            date(unix_time())
        ),
        Some(rustls::Error::AlertReceived(AlertDescription::CertificateExpired)) => {
            "its clock is so far off that it takes the key for invalid; set the clock there".into()
        }
        Some(rustls::Error::InvalidCertificate(_)) => untrusted.into(),
        _ => in_words(innermost),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrong_clock_is_not_taken_for_a_wrong_key() {
        let text = |error: rustls::Error| {
            cause(&io::Error::new(ErrorKind::InvalidData, error), "another key")
        };
        assert!(text(NotValidYet.into()).starts_with("this machine's clock"));
        assert!(
            text(rustls::Error::AlertReceived(AlertDescription::CertificateExpired))
                .starts_with("its clock")
        );
        assert!(text(rustls::CertificateError::BadSignature.into()).contains("another key"));
    }
}

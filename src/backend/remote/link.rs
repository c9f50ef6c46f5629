//! One connection to a server, made again when it breaks.

use std::error::Error;
use std::net::SocketAddr;

use http::uri::PathAndQuery;
use hyper_util::rt::TokioIo;

use tokio::net::{TcpStream, lookup_host};
use tokio::time::{Instant, sleep};
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

use super::codec::{Frames, Outgoing, parse_message};
use super::key::{ClusterKey, KeySet};
use super::protocol::*;
use crate::backend::error::{DiskError, Result};
use crate::backend::network::{NO_ANSWER, cause, within};
use crate::format::Address;
use crate::prelude::*;
use crate::sys::RunTime;

/// The resolver gives each of up to three name servers 5 s.
const RESOLVE_TIMEOUT: Duration = Duration::from_secs(16);
/// For each of a name's addresses, with the handshake.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_ADDRESSES: usize = 4;
const OTHER_KEY: &str = "it has another key; give all machines the same key file";
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
const PING_INTERVAL: Duration = Duration::from_secs(1);

pub struct Link {
    pub address: Address,
    key: Arc<ClusterKey>,
    /// How long a server may leave a ping unanswered.
    ping_timeout: Duration,
    state: tokio::sync::Mutex<LinkState>,
}

/// After a failure, calls fail at once `until` the next attempt.
enum LinkState {
    Unused,
    /// With the keys that it was made under.
    Open(Arc<Channel>, Arc<KeySet>),
    Failed {
        why: String,
        backoff: Duration,
        until: Instant,
    },
}

impl Link {
    pub fn new(address: Address, key: Arc<ClusterKey>, ping_timeout: Duration) -> Self {
        Self { address, key, ping_timeout, state: LinkState::Unused.into() }
    }

    /// Asks again while the server is busy, and once more if the connection breaks. The answer's
    /// payload may be `expected` bytes long.
    pub async fn call<T: DeserializeOwned>(
        &self,
        request: &Request,
        payload: Vec<Bytes>,
        expected: usize,
        timeout: Duration,
    ) -> Result<(T, Bytes)> {
        let (message, started) = (Outgoing::new(request, payload), RunTime::now());
        let left = || timeout.saturating_sub(started.elapsed());
        let (mut backoff, mut may_retry) = (FIRST_BACKOFF, true);
        let attempts = async {
            loop {
                let channel = self.channel().await?;
                let answer = match send(
                    &channel,
                    request.call.least_version(),
                    message.clone(),
                    expected,
                    left(),
                )
                .await
                {
                    Ok(answer) => parse_message::<Result<T, WireError>>(answer)
                        .filter(|(_, payload)| payload.len() <= expected)
                        .ok_or(DiskError::Refused("its answer is not understood".into()))?,
                    Err(status) => match status.code() {
                        Code::ResourceExhausted => (Err(WireError::Busy), Bytes::new()),
                        // The server's clock has gone on while this process was stopped.
                        Code::DeadlineExceeded if left() > timeout / 2 => {
                            (Err(WireError::Busy), Bytes::new())
                        }
                        Code::DeadlineExceeded => return Err(DiskError::Timeout),
                        Code::FailedPrecondition
                        | Code::Unimplemented
                        | Code::OutOfRange
                        | Code::InvalidArgument => {
                            return Err(DiskError::Refused(status.message().into()));
                        }
                        _ => {
                            self.close(&channel).await;
                            if std::mem::take(&mut may_retry) {
                                continue;
                            }
                            return Err(DiskError::Unreachable(cause(&status, OTHER_KEY)));
                        }
                    },
                };
                match answer {
                    (Err(WireError::Busy), _) => sleep(backoff).await,
                    (result, payload) => return Ok((result?, payload)),
                }
                backoff = MAX_BACKOFF.min(backoff * 2);
            }
        };
        within(timeout, attempts).await.unwrap_or(Err(DiskError::Timeout))
    }

    async fn channel(&self) -> Result<Arc<Channel>> {
        let keys = self.key.current();
        let mut state = self.state.lock().await;
        let backoff = match &*state {
            LinkState::Open(channel, made_under) if Arc::ptr_eq(made_under, &keys) => {
                return Ok(channel.clone());
            }
            LinkState::Failed { why, until, .. } if Instant::now() < *until => {
                return Err(DiskError::Unreachable(why.clone()));
            }
            LinkState::Failed { backoff, .. } => MAX_BACKOFF.min(*backoff * 2),
            LinkState::Unused | LinkState::Open(..) => FIRST_BACKOFF,
        };
        let why = match self.connect(&keys).await {
            Ok(channel) => {
                *state = LinkState::Open(channel.clone(), keys);
                return Ok(channel);
            }
            Err(why) => why,
        };
        *state = LinkState::Failed { why: why.clone(), backoff, until: Instant::now() + backoff };
        Err(DiskError::Unreachable(why))
    }

    async fn connect(&self, keys: &KeySet) -> Result<Arc<Channel>, String> {
        let resolved = within(RESOLVE_TIMEOUT, lookup_host(self.address.host_and_port())).await;
        let addresses =
            resolved.ok_or("no name server answers")?.map_err(|error| cause(&error, OTHER_KEY))?;
        let mut why = String::from("its name has no address");
        for address in addresses.take(MAX_ADDRESSES) {
            why = match within(
                CONNECT_TIMEOUT.min(self.ping_timeout),
                self.connect_to(address, keys),
            )
            .await
            {
                Some(Ok(channel)) => return Ok(channel.into()),
                Some(Err(error)) => cause(&*error, OTHER_KEY),
                None => NO_ANSWER.into(),
            };
        }
        Err(why)
    }

    async fn connect_to(
        &self,
        peer: SocketAddr,
        keys: &KeySet,
    ) -> Result<Channel, Box<dyn Error + Send + Sync>> {
        let stream = TcpStream::connect(peer).await?;
        stream.set_nodelay(true)?;
        // tonic would connect again by itself, with no deadline. It gets this one stream, so the
        // call after a break fails, and the next connection is made here.
        let mut stream = Some(TokioIo::new(stream));
        let once = tower::service_fn(move |_| {
            std::future::ready(stream.take().ok_or(io::Error::from(io::ErrorKind::ConnectionReset)))
        });
        let endpoint = Endpoint::from_shared(self.address.uri())?
            .tls_config(keys.client.clone())?
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_SIZE)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(self.ping_timeout);
        Ok(endpoint.connect_with_connector(once).await?)
    }

    async fn close(&self, broken: &Arc<Channel>) {
        let mut state = self.state.lock().await;
        if matches!(&*state, LinkState::Open(channel, _) if Arc::ptr_eq(channel, broken)) {
            *state = LinkState::Unused;
        }
    }
}

async fn send(
    channel: &Channel,
    version: u32,
    message: Outgoing,
    expected: usize,
    timeout: Duration,
) -> Result<Bytes, Status> {
    let (len, timeout) = (message.len(), timeout.as_millis());
    let mut request = tonic::Request::new(message);
    request.metadata_mut().insert(VERSION_HEADER, version.into());
    request.metadata_mut().insert(LENGTH_HEADER, len.into());
    request.metadata_mut().insert(TIMEOUT_HEADER, (timeout as u64).into());
    let mut grpc =
        Grpc::new(channel.clone()).max_decoding_message_size(MAX_HEAD + expected.min(MAX_PAYLOAD));
    grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
    Ok(grpc.unary(request, PathAndQuery::from_static(METHOD), Frames).await?.into_inner())
}

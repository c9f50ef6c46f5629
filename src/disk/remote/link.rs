//! One connection to a server, made again when it breaks.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::uri::PathAndQuery;
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep, timeout};
use tonic::client::Grpc;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Status};

use super::codec::{self, Frames, Outgoing};
use super::protocol::*;
use super::{Address, Key};
use crate::disk::{DiskError, Result};

const CONNECT_PATIENCE: Duration = Duration::from_secs(3);
const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
const PING_INTERVAL: Duration = Duration::from_secs(1);

pub struct Link {
    pub address: Address,
    key: Arc<Key>,
    /// How long a server may leave a ping unanswered.
    silence: Duration,
    state: tokio::sync::Mutex<State>,
}

enum State {
    Unused,
    Open(Arc<Channel>),
    /// Until the next attempt, calls fail at once.
    Failed {
        why: String,
        backoff: Duration,
        until: Instant,
    },
}

impl Link {
    pub fn new(address: Address, key: Arc<Key>, silence: Duration) -> Self {
        Self { address, key, silence, state: State::Unused.into() }
    }

    /// Asks again while the server is busy, and once more if the connection breaks. The answer's
    /// payload may be `expected` bytes long.
    pub async fn call<T: DeserializeOwned>(
        &self,
        request: &Request,
        payload: Vec<Bytes>,
        expected: usize,
        patience: Duration,
    ) -> Result<(T, Bytes)> {
        let (message, deadline) = (Outgoing::new(request, payload), Instant::now() + patience);
        let (mut backoff, mut may_retry) = (FIRST_BACKOFF, true);
        let attempts = async {
            loop {
                let channel = self.channel().await?;
                let answer = match send(&channel, message.clone(), expected, deadline).await {
                    Ok(answer) => codec::parse::<Result<T, Fault>>(answer)
                        .filter(|(_, payload)| payload.len() <= expected)
                        .ok_or(DiskError::Refused("its answer is not understood".into()))?,
                    Err(status) => match status.code() {
                        Code::ResourceExhausted => (Err(Fault::Busy), Bytes::new()),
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
                            return Err(DiskError::Unreachable(cause(&status)));
                        }
                    },
                };
                match answer {
                    (Err(Fault::Busy), _) => sleep(backoff).await,
                    (result, payload) => return Ok((result?, payload)),
                }
                backoff = MAX_BACKOFF.min(backoff * 2);
            }
        };
        timeout(patience, attempts).await.unwrap_or(Err(DiskError::Timeout))
    }

    async fn channel(&self) -> Result<Arc<Channel>> {
        let mut state = self.state.lock().await;
        let backoff = match &*state {
            State::Open(channel) => return Ok(channel.clone()),
            State::Failed { why, until, .. } if Instant::now() < *until => {
                return Err(DiskError::Unreachable(why.clone()));
            }
            State::Failed { backoff, .. } => MAX_BACKOFF.min(*backoff * 2),
            State::Unused => FIRST_BACKOFF,
        };
        let why = match timeout(CONNECT_PATIENCE.min(self.silence), self.connect()).await {
            Ok(Ok(channel)) => {
                *state = State::Open(channel.clone());
                return Ok(channel);
            }
            Ok(Err(error)) => cause(&error),
            Err(_) => "it does not answer".into(),
        };
        *state = State::Failed { why: why.clone(), backoff, until: Instant::now() + backoff };
        Err(DiskError::Unreachable(why))
    }

    async fn connect(&self) -> Result<Arc<Channel>, tonic::transport::Error> {
        let endpoint = Endpoint::from_shared(self.address.uri())?
            .tls_config(self.key.client.clone())?
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(FRAME_SIZE)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(self.silence);
        endpoint.connect().await.map(Arc::new)
    }

    async fn close(&self, broken: &Arc<Channel>) {
        let mut state = self.state.lock().await;
        if matches!(&*state, State::Open(channel) if Arc::ptr_eq(channel, broken)) {
            *state = State::Unused;
        }
    }
}

async fn send(
    channel: &Channel,
    message: Outgoing,
    expected: usize,
    deadline: Instant,
) -> Result<Bytes, Status> {
    let (len, patience) = (message.len(), deadline.duration_since(Instant::now()).as_millis());
    let mut request = tonic::Request::new(message);
    request.metadata_mut().insert(VERSION_HEADER, VERSION.into());
    request.metadata_mut().insert(LENGTH_HEADER, len.into());
    request.metadata_mut().insert(PATIENCE_HEADER, (patience as u64).into());
    let mut grpc =
        Grpc::new(channel.clone()).max_decoding_message_size(MAX_HEAD + expected.min(MAX_PAYLOAD));
    grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
    Ok(grpc.unary(request, PathAndQuery::from_static(METHOD), Frames).await?.into_inner())
}

/// The innermost error says the most.
fn cause(error: &(dyn Error + 'static)) -> String {
    let innermost =
        std::iter::successors(Some(error), |&error| error.source()).last().unwrap_or(error);
    let inner = innermost.downcast_ref::<std::io::Error>().and_then(|error| error.get_ref());
    match inner.and_then(|inner| inner.downcast_ref()).or(innermost.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(_)) => {
            "it has another key; give all machines the same key file".into()
        }
        _ => innermost.to_string(),
    }
}

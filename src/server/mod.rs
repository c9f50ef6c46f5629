//! Serves one disk: takes connections that prove the key, and calls that fit the bounds.

mod budget;
mod calls;
mod context;
mod leases;
mod place;
mod repairs;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::net::SocketAddr;

use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use tonic::Status;
use tonic::body::Body;
use tonic::server::Grpc;

pub use calls::{CallHandler, parse_request};
use context::{CallContext, OpenConnection};
pub use place::ServedPlace;
#[cfg(test)]
pub use tests::sample_requests;

use crate::backend::*;
use crate::prelude::*;

/// Enough for a mount, and a peer in every other slot of the widest pool, twice over.
const MAX_CONNECTIONS: usize = 512;
/// Counted apart, so that strangers cannot take the place of those who have proved the key.
pub(super) const MAX_HANDSHAKES: usize = 64;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_TIMEOUT: Duration = Duration::from_secs(3600);
const MAX_HEADER_BYTES: u32 = 4096;
const PING_INTERVAL: Duration = Duration::from_secs(10);
const PING_TIMEOUT: Duration = Duration::from_secs(60);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

/// Serves until it is dropped.
pub struct Server {
    runtime: Option<Runtime>,
    pub address: SocketAddr,
}

impl Server {
    pub fn start(place: ServedPlace, address: &str, key: Arc<ClusterKey>) -> io::Result<Self> {
        let runtime = new_runtime()?;
        let listener = runtime.block_on(TcpListener::bind(address))?;
        let (address, handler) =
            (listener.local_addr()?, Arc::new(CallHandler::new(place, key.clone())));
        runtime.spawn(accept(listener, key.clone(), handler.clone()));
        runtime.spawn(async move {
            loop {
                sleep(SWEEP_INTERVAL).await;
                let (handler, key) = (handler.clone(), key.clone());
                let _ = tokio::task::spawn_blocking(move || (handler.sweep(), key.current())).await;
            }
        });
        Ok(Self { runtime: Some(runtime), address })
    }
}

impl Drop for Server {
    /// All that was acknowledged is durable, so it waits for no disk.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

async fn accept(listener: TcpListener, key: Arc<ClusterKey>, handler: Arc<CallHandler>) {
    let [handshakes, connections] =
        [MAX_HANDSHAKES, MAX_CONNECTIONS].map(|n| Arc::new(Semaphore::new(n)));
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            sleep(Duration::from_millis(100)).await;
            continue;
        };
        let Ok(handshake) = handshakes.clone().try_acquire_owned() else { continue };
        let (key, connections, handler) = (key.clone(), connections.clone(), handler.clone());
        tokio::spawn(async move {
            // Anyone can cause these, so they are kept out of the usual log.
            if let Err(error) = serve_connection(stream, key, handshake, connections, handler).await
            {
                log::debug!("the connection from {peer} has ended: {error}");
            }
        });
    }
}

async fn serve_connection(
    stream: TcpStream,
    key: Arc<ClusterKey>,
    handshake: OwnedSemaphorePermit,
    connections: Arc<Semaphore>,
    handler: Arc<CallHandler>,
) -> Result<(), Box<dyn std::error::Error>> {
    stream.set_nodelay(true)?;
    let keys = key.last_seen();
    let stream =
        timeout(HANDSHAKE_TIMEOUT, TlsAcceptor::from(keys.server.clone()).accept(stream)).await??;
    drop(handshake);
    let presented = stream
        .get_ref()
        .1
        .peer_certificates()
        .and_then(<[_]>::first)
        .ok_or("it has shown no key")?
        .clone();
    let open = Arc::new(connections.try_acquire_owned()?);
    let service = hyper::service::service_fn(|request| {
        let answer = answer(handler.clone(), Arc::downgrade(&open), request);
        async { Ok::<_, Infallible>(answer.await.unwrap_or_else(Status::into_http)) }
    });
    let connection = http2::Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_frame_size(FRAME_SIZE)
        .max_header_list_size(MAX_HEADER_BYTES)
        .max_concurrent_streams(budget::MAX_CALLS as u32)
        .keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_TIMEOUT)
        .serve_connection(TokioIo::new(stream), service);
    let peer_is_trusted = async {
        while key.last_seen().trusts(&presented) {
            sleep(SWEEP_INTERVAL).await;
        }
    };
    tokio::select! {
        ended = connection => Ok(ended?),
        () = peer_is_trusted => Err("its key has been taken out of the key file".into()),
    }
}

/// Refuses by the headers alone, before it takes in any of the message.
async fn answer(
    handler: Arc<CallHandler>,
    open: Weak<OpenConnection>,
    request: http::Request<Incoming>,
) -> Result<http::Response<Body>, Status> {
    let number = |name: &str| {
        let value = request.headers().get(name).and_then(|v| v.to_str().ok()?.parse::<u64>().ok());
        value.ok_or_else(|| Status::invalid_argument(format!("the call lacks its {name}")))
    };
    match number(VERSION_HEADER)? {
        version if version <= u64::from(PROTOCOL_VERSION) => {}
        version => {
            return Err(Status::failed_precondition(format!(
                "the server speaks protocol version {PROTOCOL_VERSION}, and its client version {version}; update coopfs on the server"
            )));
        }
    }
    if request.uri().path() != METHOD {
        return Err(Status::unimplemented("there is no such method"));
    }
    let len = usize::try_from(number(LENGTH_HEADER)?).ok().filter(|&len| len <= MAX_MESSAGE);
    let len =
        len.ok_or_else(|| Status::out_of_range(format!("a message may have {MAX_MESSAGE} bytes")))?;
    let deadline = Instant::now() + MAX_TIMEOUT.min(Duration::from_millis(number(TIMEOUT_HEADER)?));
    let permit = handler.budget.admit_call(len);
    let permit = permit.map_err(|_| Status::resource_exhausted("the server is busy"))?;

    let service = tower::service_fn(|message: tonic::Request<Bytes>| async {
        let parsed = parse_request(message.into_inner());
        let (Request { pool, claim_id, call }, payload) =
            parsed.ok_or_else(|| Status::invalid_argument("the call is not understood"))?;
        let (handler, open, permit) = (handler.clone(), open.clone(), permit.clone());
        let context = CallContext { pool, claim_id, open, deadline, permit };
        let made =
            tokio::task::spawn_blocking(move || handler.answer(call, payload, &context)).await;
        let made =
            made.map_err(|_| Status::invalid_argument("the call has met a bug in the server"))?;
        let failed = |error| Outgoing::new(&Err::<(), _>(error), Vec::new());
        Ok::<_, Status>(tonic::Response::new(made.unwrap_or_else(failed)))
    });
    let mut grpc = Grpc::new(Frames).max_decoding_message_size(len);
    let response = timeout_at(deadline, grpc.unary(service, request)).await;
    let response =
        response.map_err(|_| Status::deadline_exceeded("the disk did not answer in time"))?;
    // The answer takes memory until the client has it.
    Ok(response.map(|body| {
        Body::new(body.map_frame(move |frame| {
            let _held = &permit;
            frame
        }))
    }))
}

//! The control socket: one request to a connection, as lines of JSON.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::net::Shutdown;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::status::Status;
use super::{Failure, Job, socket};
use crate::maintenance::Progress;

const MAX_REQUEST: u64 = 1 << 20;
const MAX_REPLY: u64 = 64 << 20;
const MAX_CONNECTIONS: usize = 32;
/// For a client to send its request, or to take a reply.
const CLIENT_PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    /// Answered by `Warning` and `Progress`, any number of times, and then by `Status`.
    Run(Job),
    /// Answered by `Synced`, then, once the client has unmounted, by `Stopping` and `Stopped`.
    Unmount,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Status(Box<Status>),
    Progress(Progress),
    Warning(String),
    Synced {
        pid: u32,
        #[serde(default)]
        mount_point: Option<String>,
    },
    Stopping,
    Stopped,
    Failed(Failure),
}

pub fn read_message<T: DeserializeOwned>(from: impl BufRead, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    if from.take(limit).read_until(b'\n', &mut line)? == 0 {
        return Err(io::ErrorKind::ConnectionReset.into());
    }
    Ok(serde_json::from_slice(&line)?)
}

/// One end of a connection.
pub struct Channel(BufReader<UnixStream>);

impl Channel {
    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        let mut line = serde_json::to_vec(message)?;
        line.push(b'\n');
        self.0.get_mut().write_all(&line)
    }

    fn receive<T: DeserializeOwned>(&mut self, limit: u64) -> io::Result<T> {
        read_message(&mut self.0, limit)
    }

    pub fn try_clone(&self) -> io::Result<Self> {
        Ok(Self(BufReader::new(self.0.get_ref().try_clone()?)))
    }

    /// Whether the client has gone. It sends nothing after its request.
    pub fn is_closed(&self) -> bool {
        let flags = rustix::net::RecvFlags::PEEK | rustix::net::RecvFlags::DONTWAIT;
        rustix::net::recv(self.0.get_ref(), &mut [0], flags) != Err(rustix::io::Errno::AGAIN)
    }
}

pub struct Client(Channel);

impl Client {
    pub fn connect(pool: &Path) -> io::Result<Self> {
        let stream = socket::connect(&File::open(pool)?)?;
        Ok(Self(Channel(BufReader::new(stream))))
    }

    pub fn connect_to_mount(pool: &Path, mount_point: &Path) -> io::Result<Self> {
        let stream = UnixStream::connect_addr(&socket::mount_address(pool, mount_point)?)?;
        match socket::is_trusted(&stream, None) {
            true => Ok(Self(Channel(BufReader::new(stream)))),
            false => Err(io::ErrorKind::PermissionDenied.into()),
        }
    }

    pub fn send(&mut self, request: &Request) -> Result<()> {
        self.0.send(request).context("cannot reach the pool's process")
    }

    /// Calling the result ends a wait in [`Self::receive`].
    pub fn hang_up_later(&self) -> io::Result<impl FnOnce() + Send + use<>> {
        let stream = self.0.0.get_ref().try_clone()?;
        Ok(move || drop(stream.shutdown(Shutdown::Both)))
    }

    pub fn receive(&mut self, patience: Option<Duration>) -> Result<Reply> {
        self.0.0.get_ref().set_read_timeout(patience)?;
        match self.0.receive(MAX_REPLY).context("no answer from the pool's process")? {
            Reply::Failed(failure) => bail!(failure),
            reply => Ok(reply),
        }
    }
}

/// Takes connections until it is dropped.
pub struct Server {
    directory: File,
    listeners: Vec<(Arc<UnixListener>, JoinHandle<()>)>,
}

impl Server {
    /// The caller holds the pool's lock.
    pub fn start(
        pool: &Path,
        mount_point: Option<&Path>,
        handle: impl Fn(Request, Channel) + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let mut server = Self { directory: File::open(pool)?, listeners: Vec::new() };
        let address = mount_point.map(|at| socket::mount_address(pool, at)).transpose()?;
        let second = address.and_then(|address| UnixListener::bind_addr(&address).ok());
        let (handle, owner) = (Arc::new(handle), server.directory.metadata()?.uid());
        for listener in [socket::listen(&server.directory)?].into_iter().chain(second).map(Arc::new)
        {
            let (accepting, handle) = (listener.clone(), handle.clone());
            let thread = thread::Builder::new().name("control".into());
            server
                .listeners
                .push((listener, thread.spawn(move || accept(&accepting, owner, &handle))?));
        }
        Ok(server)
    }
}

fn accept(
    listener: &UnixListener,
    owner: u32,
    handle: &Arc<impl Fn(Request, Channel) + Send + Sync + 'static>,
) {
    loop {
        match listener.accept() {
            Ok((stream, _)) if socket::is_trusted(&stream, Some(owner)) => serve(stream, handle),
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => break,
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    }
}

fn serve(stream: UnixStream, handle: &Arc<impl Fn(Request, Channel) + Send + Sync + 'static>) {
    let timeouts = [UnixStream::set_read_timeout, UnixStream::set_write_timeout];
    if timeouts.iter().any(|set| set(&stream, Some(CLIENT_PATIENCE)).is_err()) {
        return;
    }
    let mut channel = Channel(BufReader::new(stream));
    let refuse = |channel: &mut Channel, message: String| {
        let _ = channel.send(&Reply::Failed(Failure { message, unavailable: false }));
        let _ = channel.0.get_ref().shutdown(Shutdown::Write);
    };
    // Each connection's thread holds a clone.
    if Arc::strong_count(handle) > MAX_CONNECTIONS {
        return refuse(&mut channel, "the pool's process has too many clients; try again".into());
    }
    let handle = handle.clone();
    let _ = thread::Builder::new().name("control".into()).spawn(move || {
        match channel.receive(MAX_REQUEST) {
            Ok(request) => handle(request, channel),
            Err(error) => refuse(&mut channel, format!("the request is not understood: {error}")),
        }
    });
}

impl Drop for Server {
    fn drop(&mut self) {
        socket::remove(&self.directory);
        for (listener, thread) in self.listeners.drain(..) {
            // This makes `accept` fail with EINVAL.
            if rustix::net::shutdown(&*listener, rustix::net::Shutdown::Both).is_ok() {
                let _ = thread.join();
            }
        }
    }
}

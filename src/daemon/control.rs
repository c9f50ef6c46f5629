//! The control socket: one request to a connection, as lines of JSON.

use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread::JoinHandle;

use anyhow::{Context, Result, bail};

use super::socket;
use crate::admin::{DiskRef, Failure, ReplaceRequest, Status};
use crate::code::Geometry;
use crate::format::stored_geometry;
use crate::format::{DomainName, Location, Setting};
use crate::prelude::*;
use crate::stripes::Scheme;
use crate::tasks::{Limit, Progress, Resize};

/// How the refusal of an unknown request begins, in every release.
const NOT_UNDERSTOOD: &str = "the request is not understood";
const MAX_REQUEST: u64 = 1 << 20;
const MAX_REPLY: u64 = 64 << 20;
const MAX_CONNECTIONS: usize = 32;
/// For a client to send its request, or to take a reply.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ControlRequest {
    Status,
    /// Answered by `Warning` and `Progress`, any number of times, and then by `Status`.
    Run(Job),
    /// Answered by `Synced`, then, once the client has unmounted, by `Stopping` and `Stopped`.
    Unmount,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ControlReply {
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

fn send_message(mut to: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    to.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

/// Answers one request.
type Handler = Arc<dyn Fn(ControlRequest, ControlChannel) + Send + Sync>;

/// The daemon's end of a connection.
#[derive(Clone)]
pub struct ControlChannel(Arc<UnixStream>);

impl ControlChannel {
    pub fn send(&self, reply: &ControlReply) -> io::Result<()> {
        send_message(&self.0, reply)
    }

    fn refuse(&self, message: String) {
        let _ = self.send(&ControlReply::Failed(Failure { message, unavailable: false }));
        let _ = self.0.shutdown(Shutdown::Write);
    }

    /// Whether the client has gone. It sends nothing after its request.
    pub fn is_closed(&self) -> bool {
        let flags = rustix::net::RecvFlags::PEEK | rustix::net::RecvFlags::DONTWAIT;
        rustix::net::recv(&self.0, &mut [0], flags) != Err(rustix::io::Errno::AGAIN)
    }
}

pub struct ControlClient(BufReader<UnixStream>);

impl ControlClient {
    pub fn connect(pool: &Path) -> io::Result<Self> {
        Ok(Self(BufReader::new(socket::connect(&File::open(pool)?)?)))
    }

    pub fn connect_to_mount(pool: &Path, mount_point: &Path) -> io::Result<Self> {
        let stream = UnixStream::connect_addr(&socket::mount_address(pool, mount_point)?)?;
        match socket::is_trusted(&stream, None) {
            true => Ok(Self(BufReader::new(stream))),
            false => Err(io::ErrorKind::PermissionDenied.into()),
        }
    }

    pub fn send(&mut self, request: &ControlRequest) -> Result<()> {
        send_message(self.0.get_ref(), request).context("cannot reach the pool's process")
    }

    /// Calling the result ends a wait in [`Self::receive`].
    pub fn hang_up_later(&self) -> io::Result<impl FnOnce() + Send + use<>> {
        let stream = self.0.get_ref().try_clone()?;
        Ok(move || drop(stream.shutdown(Shutdown::Both)))
    }

    pub fn receive(&mut self, timeout: Option<Duration>) -> Result<ControlReply> {
        self.0.get_ref().set_read_timeout(timeout)?;
        match read_message(&mut self.0, MAX_REPLY).context("no answer from the pool's process")? {
            ControlReply::Failed(failure) if failure.message.starts_with(NOT_UNDERSTOOD) => {
                bail!(
                    "the pool is mounted by an older coopfs; unmount it, and mount it with this one"
                )
            }
            ControlReply::Failed(failure) => bail!(failure),
            reply => Ok(reply),
        }
    }
}

/// Takes connections until it is dropped.
pub struct ControlServer {
    directory: File,
    listeners: Vec<(Arc<UnixListener>, JoinHandle<()>)>,
}

impl ControlServer {
    /// The caller holds the pool's lock.
    pub fn start(pool: &Path, mount_point: Option<&Path>, handle: Handler) -> io::Result<Self> {
        let mut server = Self { directory: File::open(pool)?, listeners: Vec::new() };
        let address = mount_point.map(|at| socket::mount_address(pool, at)).transpose()?;
        let second = address.and_then(|address| UnixListener::bind_addr(&address).ok());
        let owner = server.directory.metadata()?.uid();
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

fn accept(listener: &UnixListener, owner: u32, handle: &Handler) {
    loop {
        match listener.accept() {
            Ok((stream, _)) if socket::is_trusted(&stream, Some(owner)) => serve(stream, handle),
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::InvalidInput => break,
            Err(_) => thread::sleep(Duration::from_millis(100)),
        }
    }
}

fn serve(stream: UnixStream, handle: &Handler) {
    let timeouts = [UnixStream::set_read_timeout, UnixStream::set_write_timeout];
    if timeouts.iter().any(|set| set(&stream, Some(CLIENT_TIMEOUT)).is_err()) {
        return;
    }
    let channel = ControlChannel(Arc::new(stream));
    // Each connection's thread holds a clone.
    if Arc::strong_count(handle) > MAX_CONNECTIONS {
        return channel.refuse("the pool's process has too many clients; try again".into());
    }
    let handle = handle.clone();
    let _ = thread::Builder::new().name("control".into()).spawn(move || {
        match read_message(BufReader::new(&*channel.0), MAX_REQUEST) {
            Ok(request) => handle(request, channel),
            Err(error) => channel.refuse(format!("{NOT_UNDERSTOOD}: {error}")),
        }
    });
}

impl Drop for ControlServer {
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

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Job {
    Repair {
        scheme: Scheme,
        limit: Limit,
    },
    Scrub(Limit),
    /// With `force`, also a disk that is away with shards that the pool cannot do without.
    Replace {
        orders: Vec<ReplaceRequest>,
        limit: Limit,
        force: bool,
        key_file: Option<PathBuf>,
        /// Whether the client understands warnings, which one of version 1 does not.
        #[serde(default)]
        warns: bool,
    },
    CancelReplace(Vec<DiskRef>),
    AddSpares {
        spares: Vec<Location>,
        key_file: Option<PathBuf>,
        #[serde(default)]
        warns: bool,
    },
    RemoveSpares(Vec<Location>),
    Upgrade,
    Set(Vec<Setting>),
    Add {
        disks: Vec<Location>,
        domain: Option<DomainName>,
        key_file: Option<PathBuf>,
    },
    Remove {
        disks: Vec<DiskRef>,
        limit: Limit,
    },
    Rebalance(Limit),
    Reshape {
        #[serde(with = "stored_geometry")]
        geometry: Geometry,
        limit: Limit,
    },
    Cancel(Resize),
}

/// What a job tells its command while it runs.
pub enum JobUpdate {
    Progress(Progress),
    Warning(String),
}

impl JobUpdate {
    pub fn into_reply(self) -> ControlReply {
        match self {
            Self::Progress(progress) => ControlReply::Progress(progress),
            Self::Warning(text) => ControlReply::Warning(text),
        }
    }
}

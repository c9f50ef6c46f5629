//! The control socket: one request to a connection, as lines of JSON.

use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow, bail};

use super::socket;
use crate::admin::{DiskRef, Failure, ReplaceRequest, Status};
use crate::code::Geometry;
use crate::crypto::Passphrase;
use crate::format::{DomainName, Location, Setting};
use crate::format::{SnapshotName, stored_geometry};
use crate::fs::{Difference, SnapshotInfo};
use crate::fuse::MountMode;
use crate::prelude::*;
use crate::stripes::Scheme;
use crate::tasks::{Limit, Progress, Stop, TaskKind};

/// How the refusal of an unknown request begins, in every release.
const NOT_UNDERSTOOD: &str = "the request is not understood";
const MAX_REQUEST: u64 = 1 << 20;
const MAX_REPLY: u64 = 64 << 20;
const MAX_CONNECTIONS: usize = 32;
/// For a client to send its request, or to take a reply.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(5);
/// For the other end of a stream to give or take anything at all.
const STREAM_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ControlRequest {
    Status,
    /// Answered by `Warning` and `Progress`, any number of times, and then by `Status`.
    Run(Job),
    /// Answered by `Synced`, then, once the client has unmounted, by `Stopping` and `Stopped`.
    Unmount,
    Snapshot(SnapshotRequest),
}

/// Each ends with `Done`, but `List` with `Snapshots`.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SnapshotRequest {
    Create(SnapshotName),
    Delete(SnapshotName),
    Rollback(SnapshotName),
    List,
    /// Answered by `Differences`, any number of times.
    Diff {
        from: SnapshotName,
        to: Option<SnapshotName>,
    },
    /// Answered by `Bytes`, any number of times.
    Send {
        name: SnapshotName,
        since: Option<SnapshotName>,
    },
    /// Answered by `Ready`, after which the client sends the stream and closes its half.
    Receive,
}

impl SnapshotRequest {
    pub fn writes(&self) -> bool {
        !matches!(self, Self::List | Self::Diff { .. } | Self::Send { .. })
    }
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
    Snapshots(Vec<SnapshotInfo>),
    Differences(Vec<Difference>),
    /// This many bytes of a stream follow the line.
    Bytes(u64),
    Ready,
    /// With the name of a new snapshot, if the client cannot know it.
    Done(Option<SnapshotName>),
}

pub fn read_message<T: DeserializeOwned>(from: impl BufRead, limit: u64) -> io::Result<T> {
    let mut line = Vec::new();
    if from.take(limit).read_until(b'\n', &mut line)? == 0 {
        return Err(io::ErrorKind::ConnectionReset.into());
    }
    Ok(serde_json::from_slice(&line)?)
}

fn send_message(mut to: impl Write, message: &impl Serialize) -> io::Result<()> {
    to.write_all((serde_json::to_string(message)? + "\n").as_bytes())
}

/// Answers one request.
type Handler = Arc<dyn Fn(ControlRequest, ControlChannel) + Send + Sync>;

/// The daemon's end of a connection.
#[derive(Clone)]
pub struct ControlChannel(Arc<UnixStream>);

impl ControlChannel {
    pub fn send(&self, reply: &ControlReply) -> io::Result<()> {
        send_message(&*self.0, reply)
    }

    pub fn stream<'a>(&'a self, stop: &'a Stop) -> ControlStream<'a> {
        ControlStream(Patient { socket: &self.0, stop })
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

/// A connection whose client is part of a pipe, and so may be slow. What is written goes as `Bytes`.
pub struct ControlStream<'a>(Patient<'a>);

struct Patient<'a> {
    socket: &'a UnixStream,
    stop: &'a Stop,
}

impl Patient<'_> {
    fn call(&self, mut call: impl FnMut(&UnixStream) -> io::Result<usize>) -> io::Result<usize> {
        let started = Instant::now();
        loop {
            self.stop.check().map_err(io::Error::other)?;
            match call(self.socket) {
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error),
                Err(_) if started.elapsed() < STREAM_TIMEOUT => {}
                result => {
                    return result.map_err(|_| io::Error::other("nothing has moved for an hour"));
                }
            }
        }
    }
}

impl Write for Patient<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.call(|mut socket| socket.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl ControlStream<'_> {
    pub fn reply(&mut self, reply: &ControlReply) -> io::Result<()> {
        send_message(&mut self.0, reply)
    }
}

impl Read for ControlStream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.call(|mut socket| socket.read(buffer))
    }
}

impl Write for ControlStream<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.reply(&ControlReply::Bytes(bytes.len() as u64))?;
        self.0.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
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

    /// Sends all of `from` in the background. If that fails, the daemon finds the stream cut short.
    pub fn upload(&self, mut from: impl Read + Send + 'static) -> io::Result<()> {
        let mut socket = self.0.get_ref().try_clone()?;
        let upload = move || {
            let _ = io::copy(&mut from, &mut socket);
            socket.shutdown(Shutdown::Write)
        };
        thread::Builder::new().spawn(upload).map(drop)
    }

    pub fn download(&mut self, len: u64, mut to: impl Write) -> io::Result<()> {
        io::copy(&mut self.0.by_ref().take(len), &mut to).map(drop)
    }

    /// Calling the result ends a wait in [`Self::receive`].
    pub fn hang_up_later(&self) -> io::Result<impl FnOnce() + Send + use<>> {
        let stream = self.0.get_ref().try_clone()?;
        Ok(move || drop(stream.shutdown(Shutdown::Both)))
    }

    pub fn receive(&mut self, timeout: Option<Duration>) -> Result<ControlReply> {
        self.0.get_ref().set_read_timeout(timeout)?;
        let reply = read_message(&mut self.0, MAX_REPLY).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => anyhow!(
                "it has been silent for {} s, so it is stopped or hangs",
                timeout.unwrap_or_default().as_secs()
            ),
            ErrorKind::ConnectionReset => anyhow!("it has ended"),
            _ => error.into(),
        });
        match reply.context("no answer from the pool's process")? {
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
    Passphrase {
        old: Passphrase,
        new: Passphrase,
    },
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
    Control {
        task: TaskKind,
        change: TaskChange,
    },
    /// With none, all disks.
    Clear(Vec<DiskRef>),
    /// Directories and servers that may have disks which have moved.
    Relocate {
        disks: Vec<Location>,
        key_file: Option<PathBuf>,
    },
    Remount(MountMode),
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TaskChange {
    Pause,
    Resume,
    Cancel,
    /// `None` takes an earlier one back. JSON could not tell that from no limit, so this is a number.
    Limit(Option<u64>),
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

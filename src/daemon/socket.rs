//! Where the control socket is, and who may be at its other end.
//!
//! It is a file in the pool's directory. A full filesystem may refuse even that, so it then gets an
//! abstract name, which has no permissions of its own.

use std::fs::{self, Permissions};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};

use crate::prelude::*;

const NAME: &str = "control.sock";

/// A socket's path may be only 107 bytes long, so it is reached through its open directory.
fn short_path(pool: &File) -> PathBuf {
    format!("/proc/self/fd/{}/{NAME}", pool.as_raw_fd()).into()
}

fn abstract_address(pool: &File) -> io::Result<SocketAddr> {
    let found = pool.metadata()?;
    SocketAddr::from_abstract_name(format!("coopfs-{}-{}", found.dev(), found.ino()))
}

/// The caller holds the pool's lock, so a socket that is there already is a dead one.
pub fn listen(pool: &File) -> io::Result<UnixListener> {
    remove(pool);
    match UnixListener::bind(short_path(pool)) {
        Ok(listener) => {
            fs::set_permissions(short_path(pool), Permissions::from_mode(0o600)).map(|()| listener)
        }
        Err(error) => UnixListener::bind_addr(&abstract_address(pool)?).map_err(|_| error),
    }
}

/// A second name for a mount's socket, for `umount` to use when the pool's directory is gone.
pub fn mount_address(pool: &Path, mount_point: &Path) -> io::Result<SocketAddr> {
    let paths = [pool, mount_point].map(|path| path.as_os_str().as_bytes()).join(&0);
    SocketAddr::from_abstract_name(format!("coopfs-{:x}", twox_hash::XxHash3_64::oneshot(&paths)))
}

pub fn remove(pool: &File) {
    let _ = fs::remove_file(short_path(pool));
}

pub fn connect(pool: &File) -> io::Result<UnixStream> {
    UnixStream::connect(short_path(pool)).or_else(|error| {
        let (stream, owner) =
            (UnixStream::connect_addr(&abstract_address(pool)?), pool.metadata()?);
        stream.ok().filter(|stream| is_trusted(stream, Some(owner.uid()))).ok_or(error)
    })
}

/// Whether the peer is root, this process's user, or the pool's `owner`.
pub fn is_trusted(stream: &UnixStream, owner: Option<u32>) -> bool {
    rustix::net::sockopt::socket_peercred(stream).is_ok_and(|peer| {
        peer.uid.is_root()
            || peer.uid == rustix::process::geteuid()
            || Some(peer.uid.as_raw()) == owner
    })
}

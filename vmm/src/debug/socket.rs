//! What the gdb server and the control socket need of sockets.

use std::fs;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use rustix::fs::{Mode, fchmod};
use rustix::net::{
    AddressFamily, SocketAddrUnix, SocketFlags, SocketType, bind, listen, socket_with,
};
use vmm_sys_util::epoll::{ControlOperation, Epoll, EpollEvent, EventSet};

/// Removes the socket's file when it is dropped.
pub struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        // Someone else may have removed it.
        let _ = fs::remove_file(&self.0);
    }
}

/// Only its owner can use the socket. It replaces one that no one listens on, and nothing else.
pub fn listen_privately(path: &Path) -> io::Result<(UnixListener, SocketFile)> {
    if let Ok(existing) = fs::symlink_metadata(path) {
        if !existing.file_type().is_socket() {
            return Err(io::Error::other("it exists, and is not a socket"));
        }
        match UnixStream::connect(path) {
            Ok(_) => return Err(io::Error::other("another process listens there")),
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                fs::remove_file(path)?
            }
            Err(error) => return Err(error),
        }
    }
    let socket = socket_with(AddressFamily::UNIX, SocketType::STREAM, SocketFlags::CLOEXEC, None)?;
    // Linux gives the file this mode from its first moment.
    fchmod(&socket, Mode::RUSR | Mode::WUSR)?;
    bind(&socket, &SocketAddrUnix::new(path)?)?;
    let file = SocketFile(path.into());
    listen(&socket, 16)?;
    Ok((socket.into(), file))
}

/// Returns the index of a source that can be read.
pub fn wait_for(sources: &[&dyn AsRawFd]) -> io::Result<u64> {
    let epoll = Epoll::new()?;
    for (index, source) in (0..).zip(sources) {
        epoll.ctl(
            ControlOperation::Add,
            source.as_raw_fd(),
            EpollEvent::new(EventSet::IN, index),
        )?;
    }
    let mut ready = [EpollEvent::default()];
    loop {
        match epoll.wait(-1, &mut ready) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result.map(|_| ready[0].data()),
        }
    }
}

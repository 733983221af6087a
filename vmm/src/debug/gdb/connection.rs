//! How gdb reaches hedrun.

use std::collections::VecDeque;
use std::fmt;
use std::fs::File;
use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener};
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixListener;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use rustix::net::sockopt::{Timeout, set_socket_timeout};

use crate::debug::socket::{SocketFile, listen_privately, wait_for};
use crate::error::{Context, Error};
use crate::message::Printable;

/// A client that takes nothing for this long is gone.
const WRITE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

/// Whoever connects controls the guest, so a port without a host is on loopback alone.
impl FromStr for Address {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        if text.contains('/') {
            return Ok(Self::Unix(text.into()));
        }
        let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
        let port = port.parse().map_err(|_| "expected PORT, HOST:PORT, or a path with a slash")?;
        let host = match host.trim_matches(['[', ']']) {
            "" => Ipv4Addr::LOCALHOST.to_string(),
            host => host.into(),
        };
        Ok(Self::Tcp { host, port })
    }
}

pub enum Listener {
    Tcp(TcpListener),
    Unix { listener: UnixListener, path: PathBuf, _file: SocketFile },
}

impl Listener {
    pub fn bind(address: &Address) -> Result<Self, Error> {
        match address {
            Address::Tcp { host, port } => TcpListener::bind((host.as_str(), *port))
                .map(Self::Tcp)
                .cannot(format_args!("listen for gdb at {}:{port}", Printable(host))),
            Address::Unix(path) => listen_privately(path)
                .map(|(listener, _file)| Self::Unix { listener, path: path.clone(), _file })
                .cannot(format_args!("listen for gdb at {}", Printable(path.display()))),
        }
    }

    pub(super) fn accept(&self) -> io::Result<Client> {
        let socket = match self {
            Self::Tcp(listener) => {
                let (stream, _) = listener.accept()?;
                stream.set_nodelay(true)?;
                OwnedFd::from(stream)
            }
            Self::Unix { listener, .. } => listener.accept()?.0.into(),
        };
        set_socket_timeout(&socket, Timeout::Send, Some(WRITE_TIMEOUT))?;
        Ok(Client { socket: socket.into(), received: VecDeque::new() })
    }
}

/// As `target remote` takes it.
impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(listener) => listener.local_addr().map_err(|_| fmt::Error)?.fmt(f),
            Self::Unix { path, .. } => Printable(path.display()).fmt(f),
        }
    }
}

impl AsRawFd for Listener {
    fn as_raw_fd(&self) -> RawFd {
        match self {
            Self::Tcp(listener) => listener.as_raw_fd(),
            Self::Unix { listener, .. } => listener.as_raw_fd(),
        }
    }
}

pub struct Client {
    socket: File,
    received: VecDeque<u8>,
}

impl Client {
    pub fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.socket.write_all(bytes)
    }

    /// None if one of the `others` can be read first.
    pub fn next_byte(&mut self, others: &[&dyn AsRawFd]) -> io::Result<Option<u8>> {
        if self.received.is_empty() {
            if wait_for(&[others, &[&self.socket]].concat())? < others.len() as u64 {
                return Ok(None);
            }
            let mut buffer = [0; 4096];
            match self.socket.read(&mut buffer)? {
                0 => return Err(io::Error::other("the connection was closed")),
                count => self.received.extend(&buffer[..count]),
            }
        }
        Ok(self.received.pop_front())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_without_a_host_is_on_loopback() {
        let tcp = |host: &str| Ok(Address::Tcp { host: host.into(), port: 1234 });
        assert_eq!("1234".parse(), tcp("127.0.0.1"));
        assert_eq!(":1234".parse(), tcp("127.0.0.1"));
        assert_eq!("[::1]:1234".parse(), tcp("::1"));
        assert_eq!("./gdb".parse(), Ok(Address::Unix("./gdb".into())));
        assert!("gdb".parse::<Address>().is_err());
    }
}

//! A program of the host as one end of an ivshmem link. hedrun speaks the protocol of QEMU's
//! `ivshmem-server`, to one client at a time.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::Arc;

use hypercall_engine::jailhouse::config::{Bdf, CellConfig};
use hypercall_engine::jailhouse::{PAGE_SIZE, PHYSICAL_END};
use vmm_sys_util::eventfd::EventFd;
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

use super::board::Board;
use super::ivshmem::HostEnd;
use super::machine::Machine;
use super::options::HostLink;
use crate::debug::socket::{SocketFile, listen_privately, wait_for};
use crate::ending::new_event;
use crate::error::{Context, Error};
use crate::message::Printable;

const PROTOCOL_VERSION: i64 = 0;
/// In the place of a peer's id.
const SHARED_MEMORY: i64 = -1;
/// Each takes a descriptor for each vector.
const MOST_PEERS: u8 = 16;
const MOST_VECTORS: u16 = 16;

pub struct Server {
    listener: UnixListener,
    _file: SocketFile,
    memory: Arc<File>,
    id: u8,
    /// By peer and vector.
    doorbells: Vec<Arc<[EventFd]>>,
}

impl Server {
    /// The link is one of `owner`, which is the root unless `taken` is set.
    pub fn bind(
        wanted: &HostLink,
        owner: &CellConfig,
        is_root: bool,
        board: &mut Board,
    ) -> Result<Self, Error> {
        let refuse = |problem: String| Error::Usage(format!("--ivshmem: {problem}"));
        let device = owner.links().find(|device| wanted.bdf.is_none_or(|bdf| bdf == device.bdf()));
        let at = wanted.bdf.map(|bdf: Bdf| format!(" at {bdf}")).unwrap_or_default();
        let device = device
            .ok_or_else(|| refuse(format!("cell \"{}\" has no ivshmem device{at}", owner.name)))?;
        let (link, peers) = (device.bdf(), device.peers);
        let id = wanted.id.unwrap_or(if is_root {
            device.peer_id
        } else {
            (device.peer_id == 0).into()
        });
        if id >= peers || peers > MOST_PEERS || !is_root && id == device.peer_id {
            return Err(refuse(format!(
                "{link} has {peers} peers, of at most {MOST_PEERS}, and no room for the id {id}"
            )));
        }
        let regions = device.shared_regions().filter_map(|index| owner.memory.get(index));
        let mut ranges = regions.map(|region| region.physical_range()).filter(|it| !it.is_empty());
        let whole = ranges.next().and_then(|first| {
            ranges.try_fold(first, |whole, next| {
                (whole.end == next.start).then_some(whole.start..next.end)
            })
        });
        let whole = whole
            .filter(|it| (it.start | it.end).is_multiple_of(PAGE_SIZE) && it.end <= PHYSICAL_END);
        let whole = whole.ok_or_else(|| {
            refuse(format!("the regions of {link} must be whole pages, one after the other"))
        })?;

        let state_entry = whole.start + 4 * u64::from(id);
        let memory = board.memory.share(whole).cannot("create the shared memory")?;
        let vectors =
            || (0..{ device.msix_vectors }.clamp(1, MOST_VECTORS)).map(|_| new_event()).collect();
        let doorbells: Vec<Arc<[_]>> = (0..peers).map(|_| vectors()).collect::<Result<_, _>>()?;
        board.add_host_end(HostEnd {
            link,
            id,
            state_entry,
            vectors: Arc::clone(&doorbells[usize::from(id)]),
        });
        let socket: &PathBuf = &wanted.socket;
        let (listener, _file) = listen_privately(socket).cannot(format_args!(
            "listen for an ivshmem peer at {}",
            Printable(socket.display())
        ))?;
        Ok(Self { listener, _file, memory, id, doorbells })
    }

    /// Returns once the run has ended.
    pub fn serve(&self, machine: &Machine) -> Result<(), Error> {
        let finish = &machine.runtime.finish;
        loop {
            wait_for(&[&self.listener, &finish.event]).cannot("wait for an ivshmem peer")?;
            if finish.is_reached() {
                return Ok(());
            }
            // A client that has gone already is no reason to stop.
            let Ok((client, _)) = self.listener.accept() else { continue };
            if self.greet(&client).is_ok() {
                self.relay(&client, machine)?;
            }
            let state = &mut *machine.state.lock();
            state.board.with_ivshmem(|links| links.host_has_left());
            state.apply_pending(&machine.runtime)?;
        }
    }

    fn other_doorbells(&self) -> impl Iterator<Item = (u16, u16, &EventFd)> {
        let peers = (0..).zip(&self.doorbells).filter(|(peer, _)| *peer != u16::from(self.id));
        peers.flat_map(|(peer, vectors)| {
            (0..).zip(vectors.iter()).map(move |(vector, event)| (peer, vector, event))
        })
    }

    /// Each message is a number, perhaps with a descriptor. The client's own vectors come last.
    fn greet(&self, mut client: &UnixStream) -> io::Result<()> {
        client
            .write_all([PROTOCOL_VERSION, self.id.into()].map(i64::to_le_bytes).as_flattened())?;
        let send = |number: i64, file: RawFd| {
            client.send_with_fd(&number.to_le_bytes()[..], file).map(drop)
        };
        send(SHARED_MEMORY, self.memory.as_raw_fd())?;
        self.other_doorbells()
            .try_for_each(|(peer, _, event)| send(peer.into(), event.as_raw_fd()))?;
        let mut own = self.doorbells[usize::from(self.id)].iter();
        Ok(own.try_for_each(|event| send(self.id.into(), event.as_raw_fd()))?)
    }

    /// Until the client hangs up or speaks, which the protocol does not allow.
    fn relay(&self, client: &UnixStream, machine: &Machine) -> Result<(), Error> {
        let doorbells = self.other_doorbells().map(|(.., event)| event as &dyn AsRawFd);
        let ends: [&dyn AsRawFd; 2] = [client, &machine.runtime.finish.event];
        let sources: Vec<_> = ends.into_iter().chain(doorbells).collect();
        loop {
            let ready = wait_for(&sources).cannot("wait for an ivshmem peer")?;
            let state = &mut *machine.state.lock();
            for (peer, vector, _) in
                self.other_doorbells().filter(|(.., event)| event.read().is_ok())
            {
                state.board.with_ivshmem(|links| links.ring_from_host(peer, vector));
            }
            state.apply_pending(&machine.runtime)?;
            if ready < ends.len() as u64 {
                return Ok(());
            }
        }
    }
}

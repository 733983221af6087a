//! The host's end of a link of `hedrun cell --ivshmem SOCKET`. It answers each interrupt with one to
//! every other peer, and shows the state table.
//!
//!     cargo run --example ivshmem_peer -- SOCKET

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;

use rustix::event::{PollFd, PollFlags, poll};
use vm_memory::{Bytes, FileOffset, MmapRegion, VolatileMemory};
use vmm_sys_util::sock_ctrl_msg::ScmSocket;

/// Each message is a number, perhaps with a descriptor. None once the server has gone.
fn receive(server: &UnixStream) -> io::Result<Option<(i64, Option<File>)>> {
    let mut bytes = [0; 8];
    let (length, file) = server.recv_with_fd(&mut bytes)?;
    Ok((length == bytes.len()).then(|| (i64::from_le_bytes(bytes), file)))
}

pub fn run(socket: &Path, mut output: impl Write) -> io::Result<()> {
    let server = UnixStream::connect(socket)?;
    let greeting = [receive(&server)?, receive(&server)?, receive(&server)?];
    let [Some((0, None)), Some((id, None)), Some((-1, Some(memory)))] = greeting else {
        return Err(io::Error::other("that is no ivshmem server"));
    };
    let size = memory.metadata()?.len() as usize;
    let memory =
        MmapRegion::<()>::from_file(FileOffset::new(memory, 0), size).map_err(io::Error::other)?;
    // The memory starts with the state table, which has 32 bits for each peer.
    let states = memory.as_volatile_slice();
    states.write_obj(1u32, 4 * id as usize).map_err(io::Error::other)?;
    writeln!(output, "peer {id}, with {size} bytes")?;

    // By peer and vector: those of the others to write to, and its own to read.
    let mut doorbells = BTreeMap::<i64, Vec<File>>::new();
    loop {
        let own = doorbells.get(&id).map_or(&[][..], Vec::as_slice);
        let mut sources: Vec<_> = own.iter().map(|file| PollFd::new(file, PollFlags::IN)).collect();
        sources.push(PollFd::new(&server, PollFlags::IN));
        poll(&mut sources, None)?;
        let ready = sources.iter().position(|source| !source.revents().is_empty());
        if let Some((vector, mut event)) = ready.and_then(|index| Some((index, own.get(index)?))) {
            event.read_exact(&mut [0; 8])?;
            let state = |peer: &i64| states.read_obj::<u32>(4 * *peer as usize).unwrap_or(0);
            writeln!(
                output,
                "interrupt {vector}, states {:?}",
                doorbells.keys().map(state).collect::<Vec<_>>()
            )?;
            // Jailhouse's ivshmem-demo takes the vector for the sender's id.
            for (_, vectors) in doorbells.iter().filter(|(peer, _)| **peer != id) {
                let mut event = vectors.get(id as usize).unwrap_or(&vectors[0]);
                event.write_all(&1u64.to_ne_bytes())?;
            }
            continue;
        }
        match receive(&server)? {
            Some((peer, Some(event))) => doorbells.entry(peer).or_default().push(event),
            Some((peer, None)) => _ = doorbells.remove(&peer),
            None => return Ok(()),
        }
    }
}

fn main() -> io::Result<()> {
    let socket =
        std::env::args_os().nth(1).ok_or(io::Error::other("usage: ivshmem_peer SOCKET"))?;
    run(socket.as_ref(), io::stdout())
}

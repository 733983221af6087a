//! The ends of ivshmem links. Devices at the same PCI address form one.

use super::Mistake;
use crate::jailhouse::config::{CellConfig, MemoryFlags, PciDevice};

pub fn within(config: &CellConfig) -> impl Iterator<Item = Mistake> {
    config.links().filter_map(|device| {
        let (link, PciDevice { peer_id: id, peers, .. }) = (device.bdf(), *device);
        let of_region = |region| match config.memory.get(region) {
            None => Some(Mistake::MissingLinkMemory { link, region }),
            Some(it) if it.size != 0 && !it.has(MemoryFlags::ROOTSHARED) => {
                Some(Mistake::PrivateLinkMemory { link, region })
            }
            Some(_) => None,
        };
        let out_of_range = (id >= peers).then_some(Mistake::PeerOutOfRange { link, id, peers });
        out_of_range.or_else(|| device.shared_regions().find_map(of_region))
    })
}

/// The back end of a virtio device has a number of its own.
fn as_front_end(protocol: u16) -> u16 {
    const VIRTIO: u16 = 0x8000;
    const BACK_END: u16 = 0x4000;
    if protocol & VIRTIO != 0 { protocol & !BACK_END } else { protocol }
}

pub fn between(config: &CellConfig, other: &CellConfig) -> impl Iterator<Item = Mistake> {
    config.links().filter_map(|own| {
        let theirs = other.links().find(|theirs| theirs.bdf() == own.bdf())?;
        let memory = |config: &CellConfig, index: usize| {
            config
                .memory
                .get(index)
                .map(|region| region.physical_range())
                .filter(|it| !it.is_empty())
        };
        let mut regions = own.shared_regions().zip(theirs.shared_regions());
        let how = match () {
            _ if own.peer_id == theirs.peer_id => "have the same .shmem_dev_id",
            _ if own.peers != theirs.peers => "differ in .shmem_peers",
            _ if as_front_end(own.protocol) != as_front_end(theirs.protocol) => {
                "differ in .shmem_protocol"
            }
            _ if regions.any(|(a, b)| memory(config, a) != memory(other, b)) => {
                "have different memory"
            }
            _ => return None,
        };
        Some(Mistake::LinkEndsDiffer { link: own.bdf(), other: other.name, how })
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_two_ends_of_one_virtio_device_may_differ() {
        let protocols = [0x8002, 0xc002, 0xc003, 0x4001, 0x0001];
        assert_eq!(protocols.map(super::as_front_end), [0x8002, 0x8002, 0x8003, 0x4001, 1]);
    }
}

//! What the files of v0.10 and v0.11 have in place of today's entries.

use super::{CellConfig, Iommu, MemoryFlags, PortRange};

/// The descriptor lacks the count of stream ids, which later has these bytes.
pub const STREAM_IDS: std::ops::Range<usize> = 76..80;
/// Its flag for unaligned accesses.
const IO_UNALIGNED: MemoryFlags = MemoryFlags::NO_HUGEPAGES;
const PORTS: usize = 1 << 16;
const IOMMU_SIZE: usize = 20;

/// A set bit denies its port, and so does the end of the bitmap.
fn allowed_ports(bitmap: &[u8]) -> Vec<PortRange> {
    let mut ranges = Vec::<PortRange>::new();
    for port in
        (0..PORTS.min(8 * bitmap.len())).filter(|port| bitmap[port / 8] >> (port % 8) & 1 == 0)
    {
        match ranges.last_mut() {
            Some(last) if last.ports().end == port as u64 && last.length < u16::MAX => {
                last.length += 1
            }
            _ => ranges.push(PortRange { first: port as u16, length: 1 }),
        }
    }
    ranges
}

pub fn upgrade(config: &mut CellConfig, port_bitmap: &[u8]) {
    config.is_revision_10 = true;
    config.ports = allowed_ports(port_bitmap);
    for flags in config
        .memory
        .iter_mut()
        .map(|region| &mut region.flags)
        .filter(|it| it.contains(IO_UNALIGNED))
    {
        *flags = flags.difference(IO_UNALIGNED) | MemoryFlags::IO_UNALIGNED;
    }
    config.dropped_links =
        config.pci_devices.extract_if(.., |it| it.is_ivshmem()).map(|it| it.bdf()).collect();
}

/// They have no type, and start with their base and size.
pub fn iommus(bytes: &[u8]) -> [Iommu; 8] {
    std::array::from_fn(|index| {
        let (base, size) = zerocopy::FromBytes::read_from_prefix(&bytes[index * IOMMU_SIZE..])
            .expect("there are eight");
        Iommu {
            base,
            size: u32::from_le_bytes([size[0], size[1], size[2], size[3]]),
            ..Iommu::default()
        }
    })
}

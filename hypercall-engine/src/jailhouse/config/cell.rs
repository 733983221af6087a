//! The description of one cell.

use std::fmt;

use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::{
    Bdf, CellFlags, ConfigError, Console, InterruptChip, Kind, MemoryFlags, MemoryRegion,
    PciCapability, PciDevice, PortRange, Revision, revision_10,
};

/// Up to 32 bytes of any value but 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Name([u8; 32]);

impl Name {
    /// Takes what fits, up to the first NUL.
    pub fn new(text: impl AsRef<[u8]>) -> Self {
        let mut name = [0; 32];
        let bytes = text.as_ref().iter().take_while(|byte| **byte != 0);
        name.iter_mut().zip(bytes).for_each(|(place, byte)| *place = *byte);
        Self(name)
    }

    pub fn bytes(&self) -> &[u8] {
        self.0.split(|byte| *byte == 0).next().unwrap_or_default()
    }
}

/// Escapes what could control a terminal.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = String::new();
        for character in String::from_utf8_lossy(self.bytes()).chars() {
            match character {
                '"' | '\'' | '\\' => shown.push(character),
                _ => shown.extend(character.escape_debug()),
            }
        }
        f.pad(&shown)
    }
}

/// The fixed part, which the arrays follow.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C, packed)]
pub(in crate::jailhouse) struct Descriptor {
    header: [u8; 8],
    name: [u8; 32],
    pub id: u32,
    flags: CellFlags,
    /// In the order of [`ARRAYS`].
    counts: [u32; 8],
    first_virtual_pci_interrupt: u32,
    reset_address: u64,
    reply_timeout: u64,
    console: Console,
}

const _: () = assert!(size_of::<Descriptor>() == 132);

const ARRAYS: [(&str, usize); 8] = [
    ("bytes of CPU set", 1),
    ("memory regions", size_of::<MemoryRegion>()),
    ("cache regions", 12),
    ("interrupt chips", size_of::<InterruptChip>()),
    ("port ranges", size_of::<PortRange>()),
    ("PCI devices", size_of::<PciDevice>()),
    ("PCI capabilities", size_of::<PciCapability>()),
    ("stream ids", 4),
];

impl Descriptor {
    pub fn name(&self) -> Name {
        Name::new(self.name)
    }

    /// With the arrays.
    pub fn total_size(&self) -> u64 {
        let arrays = ARRAYS.iter().zip(self.counts);
        arrays.map(|((_, size), count)| *size as u64 * u64::from(count)).sum::<u64>()
            + size_of::<Self>() as u64
    }
}

/// Nothing in it has been checked but that the arrays are there.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CellConfig {
    pub name: Name,
    pub id: u32,
    pub flags: CellFlags,
    pub reset_address: u64,
    /// In rounds of polling. 0 waits for ever.
    pub reply_timeout: u64,
    pub console: Console,
    /// Bit n stands for CPU n.
    pub cpu_set: Vec<u8>,
    pub memory: Vec<MemoryRegion>,
    /// Ignored, as on a processor without cache allocation.
    pub cache: Vec<[u8; 12]>,
    pub interrupt_chips: Vec<InterruptChip>,
    pub ports: Vec<PortRange>,
    pub pci_devices: Vec<PciDevice>,
    pub pci_capabilities: Vec<PciCapability>,
    /// Only ARM has a use for these.
    pub stream_ids: Vec<u32>,
    /// Its inmates expect the communication region of their time.
    pub is_revision_10: bool,
    /// That revision's ivshmem devices.
    pub dropped_links: Vec<Bdf>,
}

impl CellConfig {
    /// Checks a file as Jailhouse's driver does. Bytes after the last array are ignored.
    pub fn parse(bytes: &[u8]) -> Result<Self, ConfigError> {
        Self::parse_at(bytes, 0, Kind::Cell.check_header(bytes)?)
    }

    /// Does not look at the signature or the revision.
    pub(in crate::jailhouse) fn parse_at(
        bytes: &[u8],
        start: usize,
        revision: Revision,
    ) -> Result<Self, ConfigError> {
        let (is_old, mut layout) = (revision == Revision::R10, ARRAYS);
        let missing = if is_old { revision_10::STREAM_IDS } else { 0..0 };
        let (mut offset, size) = (start + size_of::<Descriptor>() - missing.len(), bytes.len());
        let whole = |bytes: &[u8]| {
            [&bytes[..missing.start], &[0; 4][..missing.len()], &bytes[missing.start..]].concat()
        };
        let descriptor = (bytes.get(start..offset))
            .and_then(|bytes| Descriptor::read_from_bytes(&whole(bytes)).ok())
            .ok_or(ConfigError::CutShort { part: "the descriptor", needed: offset, size })?;
        if is_old {
            layout[4] = ("bytes of port bitmap", 1);
        }
        let mut arrays = [&bytes[..0]; 8];
        for ((array, (what, entry)), count) in arrays.iter_mut().zip(layout).zip(descriptor.counts)
        {
            let end = offset as u64 + entry as u64 * u64::from(count);
            if end > size as u64 {
                return Err(ConfigError::Overrun { what, count, end, size });
            }
            (*array, offset) = (&bytes[offset..end as usize], end as usize);
        }
        let [cpu_set, memory, cache, chips, ports, devices, capabilities, stream_ids] = arrays;
        let mut config = Self {
            name: descriptor.name(),
            id: descriptor.id,
            flags: descriptor.flags,
            reset_address: descriptor.reset_address,
            reply_timeout: descriptor.reply_timeout,
            console: descriptor.console,
            cpu_set: cpu_set.into(),
            memory: entries(memory),
            cache: entries(cache),
            interrupt_chips: entries(chips),
            ports: entries(ports),
            pci_devices: entries(devices),
            pci_capabilities: entries(capabilities),
            stream_ids: entries(stream_ids),
            ..Self::default()
        };
        if is_old {
            revision_10::upgrade(&mut config, ports);
        }
        Ok(config)
    }

    pub fn to_bytes(&self, revision: Revision) -> Vec<u8> {
        let arrays = [
            self.cpu_set.as_bytes(),
            self.memory.as_bytes(),
            self.cache.as_bytes(),
            self.interrupt_chips.as_bytes(),
            self.ports.as_bytes(),
            self.pci_devices.as_bytes(),
            self.pci_capabilities.as_bytes(),
            self.stream_ids.as_bytes(),
        ];
        let descriptor = Descriptor {
            header: Kind::Cell.header(revision),
            name: self.name.0,
            id: self.id,
            flags: self.flags,
            counts: std::array::from_fn(|index| (arrays[index].len() / ARRAYS[index].1) as u32),
            first_virtual_pci_interrupt: 0,
            reset_address: self.reset_address,
            reply_timeout: self.reply_timeout,
            console: self.console,
        };
        [descriptor.as_bytes(), &arrays.concat()].concat()
    }

    pub fn cpus(&self) -> impl Iterator<Item = usize> {
        (0..self.cpu_set.len() * 8).filter(|cpu| self.cpu_set[cpu / 8] >> (cpu % 8) & 1 != 0)
    }

    /// Its ivshmem devices.
    pub fn links(&self) -> impl Iterator<Item = &PciDevice> {
        self.pci_devices.iter().filter(|device| device.is_ivshmem())
    }

    pub fn regions_with(&self, flags: MemoryFlags) -> impl Iterator<Item = &MemoryRegion> {
        self.memory.iter().filter(move |region| region.has(flags) && region.size != 0)
    }

    /// The physical address of an item to load, which must lie within one region.
    pub fn place_to_load(&self, address: u64, size: u64) -> Option<u64> {
        let end = address.checked_add(size)?;
        self.regions_with(MemoryFlags::LOADABLE | MemoryFlags::WRITE)
            .filter(|region| !region.has(MemoryFlags::COMM_REGION))
            .find(|region| region.addresses().contains(&address) && end <= region.addresses().end)
            .and_then(|region| region.physical.checked_add(address - region.address))
    }
}

fn entries<T: FromBytes>(bytes: &[u8]) -> Vec<T> {
    bytes.chunks_exact(size_of::<T>()).filter_map(|entry| T::read_from_bytes(entry).ok()).collect()
}

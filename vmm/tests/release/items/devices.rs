//! `hedrun-devices`.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use hedrun_devices::{
    BlockReason, BlockedDma, BlockedInterrupt, Config, DmaFault, DmaSpace, E820Entry, E820Kind,
    Event, FirmwareBlob, Interrupt, LocalApic, MemoryMap, Message, Output, OutputCounts, Pc,
    PinRoute, Platform, PlugError, Requester, Shutdown, Source, ivshmem, memory_map, vfio,
};
use vm_memory::MmapRegion;
use vmm_sys_util::epoll::Epoll;

implements!(vfio::BadAddress: Eq, Send, Sync, std::error::Error);

implements!(vfio::HostAddress: Copy, Debug, Display, FromStr, Ord, Send, Sync);

implements!(vfio::Error: Send, Sync, std::error::Error);
fields!(vfio::Error { address: vfio::HostAddress, problem: vfio::Problem });

implements!(vfio::Problem: From<PlugError>, Send, Sync, std::error::Error);
variant!(vfio::Problem, NotBound { address: vfio::HostAddress, driver: Option<String> });
variant!(vfio::Problem, GroupNotViable { group: u32, others: Vec<vfio::HostAddress> });
variant!(vfio::Problem, NoPermission { path: PathBuf });
variant!(vfio::Problem, GroupInUse { path: PathBuf });
variant!(vfio::Problem, MemoryLockLimit { kibibytes: u64 });
variant!(vfio::Problem, TooManyMappings { mappings: usize });
const _: fn(PlugError) -> vfio::Problem = vfio::Problem::Plug;
variant!(vfio::Problem, Host { action: String, cause: String });
const _: &[vfio::Problem] =
    &[vfio::Problem::NoSuchDevice, vfio::Problem::NoIommu, vfio::Problem::NoInterruptRemapping];

implements!(vfio::DmaMirror: Send);
fn vfio_dmamirror_update(
    this: &mut vfio::DmaMirror,
    addresses: Range<u64>,
    wanted: impl Fn(Range<u64>) -> Vec<vfio::DmaRun>,
) -> Result<Option<u64>, vfio::Error> {
    vfio::DmaMirror::update(this, addresses, wanted)
}

implements!(vfio::DmaRun: Clone, Debug, PartialEq, Send, Sync);
fields!(vfio::DmaRun {
    addresses: Range<u64>,
    memory: Arc<MmapRegion>,
    offset: u64,
    writable: bool,
});

implements!(vfio::Candidate: Debug, Send, Sync);
fields!(vfio::Candidate {
    address: vfio::HostAddress,
    ids: String,
    problem: Option<vfio::Problem>,
});

const _: fn() -> Vec<vfio::Candidate> = vfio::candidates;

implements!(vfio::Passthrough: Send);
fields!(vfio::Passthrough { requester: Requester, dma: vfio::DmaMirror, interrupts: Arc<Epoll> });

implements!(vfio::Window: Clone, Debug, Send, Sync);
fields!(vfio::Window { address: u64, mapping: Arc<MmapRegion> });

implements!(Event: Debug, Send, Sync);
const _: fn(Shutdown) -> Event = Event::Shutdown;
variant!(Event, OutputFailed { output: Output, error: io::Error });
const _: fn(Interrupt) -> Event = Event::Interrupt;
const _: fn(BlockedInterrupt) -> Event = Event::InterruptBlocked;
const _: fn(BlockedDma) -> Event = Event::DmaBlocked;
const _: fn(Box<vfio::Error>) -> Event = Event::PassthroughFailed;
const _: &[Event] = &[Event::ConsoleHasRoom, Event::Sleep, Event::Wake, Event::WindowsMoved];

implements!(Output: Copy, Debug, Eq, Send, Sync);
const _: &[Output] = &[Output::Console, Output::Debugcon];

implements!(Shutdown: Copy, Debug, Eq, Send, Sync);
const _: fn(u8) -> Shutdown = Shutdown::Exit;
const _: &[Shutdown] = &[Shutdown::PowerOff, Shutdown::Reset];

implements!(FirmwareBlob: Clone, Debug, Eq, Send, Sync);
fields!(FirmwareBlob { address: u64, bytes: Vec<u8> });

implements!(BlockReason: Copy, Eq, Send, Sync, std::error::Error);
const _: fn(u8) -> BlockReason = BlockReason::NoSuchCpu;
const _: fn(u32) -> BlockReason = BlockReason::NoEntry;
variant!(BlockReason, WrongSource { index: u32, owner: Source });
const _: &[BlockReason] = &[
    BlockReason::NotAnInterruptAddress,
    BlockReason::UnsupportedMode,
    BlockReason::NotRemappable,
    BlockReason::NotBusMaster,
];

implements!(BlockedInterrupt: Copy, Eq, Send, Sync, std::error::Error);
fields!(BlockedInterrupt { sender: Source, message: Message, reason: BlockReason });

implements!(Interrupt: Copy, Debug, Eq, Send, Sync);
fields!(Interrupt { apic_id: u8, vector: u8 });

implements!(LocalApic: Send, Sync);
const _: fn(u8, u32) -> LocalApic = LocalApic::new;
const _: fn(&mut LocalApic) = LocalApic::silence;
const _: fn(&mut LocalApic, u8, Duration) -> u32 = LocalApic::read;
const _: fn(&mut LocalApic, u8, u32, Duration) -> Option<u8> = LocalApic::write;
const _: fn(&mut LocalApic, Duration) -> u64 = LocalApic::tsc_deadline;
const _: fn(&mut LocalApic, u64, Duration) = LocalApic::set_tsc_deadline;
const _: fn(&LocalApic) -> u8 = LocalApic::task_priority_class;
const _: fn(&mut LocalApic, u8) = LocalApic::set_task_priority_class;
const _: fn(&mut LocalApic, u8) = LocalApic::raise;
const _: fn(&LocalApic) -> Option<u8> = LocalApic::pending;
const _: fn(&mut LocalApic) -> Option<u8> = LocalApic::acknowledge;
const _: fn(&LocalApic) -> Option<Duration> = LocalApic::next_deadline;
const _: fn(&mut LocalApic, Duration) = LocalApic::advance;

implements!(Message: Copy, Debug, Eq, Send, Sync);
fields!(Message { address: u64, data: u32 });

implements!(PinRoute: Copy, Debug, Eq, Send, Sync);
fields!(PinRoute { target: Interrupt, level_triggered: bool, remapping_index: u16 });

implements!(Source: Copy, Debug, Display, Eq, Send, Sync);
const _: fn(Requester) -> Source = Source::Pci;
const _: &[Source] = &[Source::Hpet, Source::Ioapic];

implements!(E820Entry: Copy, Debug, Eq, Send, Sync);
fields!(E820Entry { address: u64, size: u64, kind: E820Kind });

implements!(E820Kind: Copy, Debug, Eq, Send, Sync);
const _: &[E820Kind] = &[E820Kind::Ram, E820Kind::Reserved];

implements!(MemoryMap: Clone, Debug, Eq, Send, Sync);
fields!(MemoryMap { ram: Vec<Range<u64>>, e820: Vec<E820Entry> });

const _: fn(u64) -> MemoryMap = memory_map;

implements!(Config: Clone, Debug, Default, Send, Sync);
fields!(Config { cpus: u8, memory: u64, iommu: bool, boot_time: SystemTime });

implements!(OutputCounts: Copy, Debug, Default, Eq, Send, Sync);
fields!(OutputCounts { console: u64, debugcon: u64, absent_serial: [u64; 3] });

implements!(Pc: Send);
const _: fn(&mut Pc, u16, &mut [u8], Duration) = Pc::read_port;
const _: fn(&mut Pc, u16, &[u8], Duration) = Pc::write_port;
const _: fn(&mut Pc, u64, &mut [u8], Duration) = Pc::read_mmio;
const _: fn(&mut Pc, u64, &[u8], Duration) = Pc::write_mmio;
const _: fn(&mut Pc, u8, PinRoute, Duration) = Pc::route_pin;
const _: fn(&mut Pc, u8, bool, Duration) = Pc::mask_pin;
const _: fn(&mut Pc) = Pc::leave_end_of_interrupt_to_cpus;
const _: fn(&mut Pc, u16, Source, Interrupt) = Pc::allow_interrupt;
const _: fn(&mut Pc, u16) = Pc::forbid_interrupt;
const _: fn(&Pc, bool) -> bool = Pc::can_interrupt;
const _: fn(&Pc) -> Option<Duration> = Pc::next_deadline;
const _: fn(&mut Pc, Duration, &mut dyn DmaSpace) = Pc::advance;
const _: fn(&mut Pc, u8, Duration) = Pc::enter_sleep_state;
const _: fn(&mut Pc) = Pc::wake_now;
const _: fn(Config, Box<dyn Write + Send>, Box<dyn Write + Send>) -> Pc = Pc::new;
const _: fn(&mut Pc, Option<u8>) -> Result<Requester, PlugError> = Pc::plug_edu;
const _: fn(&mut Pc, vfio::HostAddress) -> Result<vfio::Passthrough, vfio::Error> = Pc::plug_vfio;
const _: fn(&Pc) -> Vec<vfio::Window> = Pc::direct_windows;
const _: fn(&Pc) -> Vec<FirmwareBlob> = Pc::firmware;
const _: fn(&Pc) -> Platform = Pc::platform;
const _: fn(&mut Pc) -> Option<Event> = Pc::next_event;
const _: fn(&mut Pc, &[u8]) -> usize = Pc::console_input;
const _: fn(&Pc) -> OutputCounts = Pc::output_counts;

implements!(Platform: Clone, Debug, Eq, Send, Sync);
fields!(Platform {
    ioapic: u64,
    ioapic_version_register: u32,
    mmconfig: Range<u64>,
    pci_functions: Vec<Requester>,
    hpet: u64,
    xsdt: u64,
    dmar_table: Option<u64>,
    pm1a_control_port: u16,
    level_isa_pins: Vec<u8>,
    waking_vector: u64,
});

implements!(BlockedDma: Copy, Debug, Display, Eq, Send, Sync);
fields!(BlockedDma { device: Requester, address: u64, is_write: bool, fault: DmaFault });

implements!(DmaFault: Copy, Eq, Send, Sync, std::error::Error);
const _: &[DmaFault] = &[
    DmaFault::Unassigned,
    DmaFault::Unmapped,
    DmaFault::Forbidden,
    DmaFault::NotRam,
    DmaFault::Hypervisor,
    DmaFault::NotBusMaster,
    DmaFault::OutsideDeviceBuffer,
];

/// A new method without a default would break such a type.
enum Own {}

impl DmaSpace for Own {
    fn read(&mut self, _: Requester, _: u64, _: &mut [u8]) -> Result<(), DmaFault> {
        match *self {}
    }
    fn write(&mut self, _: Requester, _: u64, _: &[u8]) -> Result<(), DmaFault> {
        match *self {}
    }
}

implements!(PlugError: Eq, Send, Sync, std::error::Error);
const _: fn(u8) -> PlugError = PlugError::SlotUnavailable;
variant!(PlugError, NoRoomForBar { index: usize, size: u64 });
const _: PlugError = PlugError::NoFreeSlot;

implements!(Requester: Copy, Debug, Display, Hash, Ord, Send, Sync);
const _: fn(u16) -> Requester = Requester;

implements!(ivshmem::Layout: Copy, Debug, Default, Send, Sync);
fields!(ivshmem::Layout {
    id: u8,
    peers: u8,
    protocol: u16,
    vectors: u16,
    bar_masks: [u32; 2],
    address: u64,
    state_table_size: u32,
    common_section_size: u64,
    output_section_size: u64
});

implements!(ivshmem::Signal: Copy, Debug, Eq, Send, Sync);
variant!(ivshmem::Signal, Doorbell { peer: u16, vector: u16 });
variant!(ivshmem::Signal, State { value: u32, has_changed: bool });

implements!(ivshmem::Misuse: Copy, Debug, Eq, Send, Sync);
const _: fn(&'static str) -> ivshmem::Misuse = ivshmem::Misuse;

implements!(ivshmem::Ivshmem: Send, Sync);
const _: fn(ivshmem::Layout) -> ivshmem::Ivshmem = ivshmem::Ivshmem::new;
const _: fn(&ivshmem::Ivshmem) -> u8 = ivshmem::Ivshmem::id;
const _: fn(&ivshmem::Ivshmem, usize, &mut [u8]) = ivshmem::Ivshmem::read_config;
const _: fn(&mut ivshmem::Ivshmem, usize, &[u8]) -> Result<(), ivshmem::Misuse> =
    ivshmem::Ivshmem::write_config;
const _: fn(&ivshmem::Ivshmem, u64) -> bool = ivshmem::Ivshmem::claims;
const _: fn(&mut ivshmem::Ivshmem, u64, &mut [u8]) -> Result<(), ivshmem::Misuse> =
    ivshmem::Ivshmem::read;
const _: fn(&mut ivshmem::Ivshmem, u64, &[u8]) -> Result<Option<ivshmem::Signal>, ivshmem::Misuse> =
    ivshmem::Ivshmem::write;
const _: fn(&mut ivshmem::Ivshmem, u32) -> ivshmem::Signal = ivshmem::Ivshmem::set_state;
const _: fn(&mut ivshmem::Ivshmem, u16) -> Option<Message> = ivshmem::Ivshmem::raise;
fn ivshmem_ivshmem_armed(this: &ivshmem::Ivshmem) -> impl Iterator<Item = Message> {
    ivshmem::Ivshmem::armed(this)
}
const _: fn(&mut ivshmem::Ivshmem) = ivshmem::Ivshmem::disarm;

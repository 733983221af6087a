//! A software CPU with a little RAM, one device, and a guest in a chosen mode.

use hedrun_memory::Ram;
use hypercall_engine::rng::Rng;
use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::vmx::{Primary, Secondary, Vmcs};
use hypercall_engine::x86::{Segment, cr0, cr4, efer, rflags};

use crate::bus::{Bus, Page, SpaceTag};
use crate::cpu::{SoftCpu, Writers};
use crate::cpuid::host_features;
use crate::fpu::FpuState;
use crate::interpreter::Stop;

pub const PAGE: u64 = 4096;
pub const FAST: u32 = 1 << 14;

/// Pages are where a function says. The device's registers read as a hash of what it has been told.
pub struct TestBus {
    pub pages: Box<dyn Fn(u64) -> Option<Page> + Send>,
    pub version: u64,
    pub device: u64,
}

impl TestBus {
    fn note(&mut self, address: u64, bytes: &[u8]) {
        let mix = |hash: u64, byte: &u8| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3);
        self.device = bytes.iter().fold(self.device ^ address, mix);
    }
}

impl Bus for TestBus {
    fn space(&self) -> SpaceTag {
        SpaceTag { id: 1, version: self.version }
    }

    fn page(&mut self, number: u64) -> Option<Page> {
        (self.pages)(number)
    }

    fn read_mmio(&mut self, address: u64, bytes: &mut [u8]) {
        bytes.fill(self.device as u8);
        self.note(address, bytes);
    }

    fn write_mmio(&mut self, address: u64, bytes: &[u8]) {
        self.note(!address, bytes);
    }

    fn port_is_open(&mut self, _: u16) -> bool {
        false
    }

    fn read_port(&mut self, _: u16, _: &mut [u8]) {
        unreachable!("no port is open")
    }

    fn write_port(&mut self, _: u16, _: &[u8]) {
        unreachable!("no port is open")
    }

    fn msr_is_open(&self, _: u32) -> bool {
        false
    }

    fn wants_pause(&self) -> bool {
        false
    }
}

pub fn full_page(frame: u64) -> Page {
    Page { address: frame * PAGE, writable: true, executable: true }
}

pub struct TestMachine {
    pub ram: Ram,
    pub cpu: SoftCpu,
    pub vmcs: Vmcs,
    pub fpu: FpuState,
    pub bus: TestBus,
}

/// 64-bit code without paging, in which every exception, port and `hlt` exits.
pub fn long_mode(cpl: u16) -> Vmcs {
    let mut vmcs = Vmcs::new(host_features());
    let cpu = &mut vmcs.cpu;
    cpu.segments = [Segment::flat(0x10 | cpl, 0xc93 | cpl << 5); 6];
    cpu.segments[CS] = Segment::flat(8 | cpl, 0xa9b | cpl << 5);
    (cpu.ldtr, cpu.tr, cpu.rflags) = (Segment::NULL, Segment::NULL, rflags::ALWAYS_SET);
    cpu.cr0 = cr0::PE | cr0::MP | cr0::ET | cr0::NE | cr0::WP;
    cpu.cr4 = cr4::PAE | cr4::OSFXSR | cr4::OSXMMEXCPT | cr4::OSXSAVE;
    (cpu.efer, cpu.xcr0) = (efer::DEFINED, vmcs.features.xcr0);
    vmcs.controls.primary = Primary::HLT | Primary::ALL_PORTS | Primary::SECONDARY;
    vmcs.controls.secondary = Secondary::ENABLE_INVPCID;
    (vmcs.controls.exceptions, vmcs.timer) = (u32::MAX, u64::MAX);
    vmcs
}

impl TestMachine {
    /// In ring 0 of [`long_mode`], with each address its own physical one.
    pub fn new(frames: u64, writers: Writers) -> Self {
        Self::on(Ram::new(std::slice::from_ref(&(0..frames * PAGE))).unwrap(), writers)
    }

    pub fn on(ram: Ram, writers: Writers) -> Self {
        Self {
            cpu: SoftCpu::new(ram.clone(), writers, 1 << 19).unwrap(),
            ram,
            vmcs: long_mode(0),
            fpu: FpuState::default(),
            bus: TestBus {
                pages: Box::new(|number| Some(full_page(number))),
                version: 0,
                device: 0,
            },
        }
    }

    pub fn run(&mut self, budget: u32) -> Result<(), Stop> {
        self.cpu.run(&mut self.vmcs, &mut self.fpu, &mut self.bus, budget)
    }

    /// On the fast path.
    pub fn run_to_stop(&mut self) -> Stop {
        (0..100_000).find_map(|_| self.run(FAST).err()).expect("the guest has not stopped")
    }

    pub fn memory(&self, frames: std::ops::Range<u64>) -> Vec<u8> {
        let mut bytes = vec![0; ((frames.end - frames.start) * PAGE) as usize];
        self.ram.read(frames.start * PAGE, &mut bytes);
        bytes
    }
}

/// Bytes that make pointers, small numbers and ordinary floating-point numbers, among others.
pub fn random_bytes(rng: &mut Rng<'_>, size: usize) -> Vec<u8> {
    let mut own = Rng::seeded(rng.word());
    let word = |_| {
        let number = own.below(1 << 20) as f64 / 7.0;
        let choices = [own.word(), own.extreme(), own.below(1 << 16), number.to_bits()];
        own.among(choices).to_le_bytes()
    };
    let mut bytes = (0..size.div_ceil(8)).map(word).collect::<Vec<_>>().into_flattened();
    bytes.truncate(size);
    bytes
}

pub fn random_fpu(rng: &mut Rng<'_>) -> FpuState {
    use hypercall_engine::x86::xcr0::{AVX, AVX512};
    let (mut fpu, has) = (FpuState::default(), |bits| host_features().xcr0 & bits != 0);
    let (count, size) = match rng.below(3) {
        2 if has(AVX512) => (32, 64),
        1.. if has(AVX) => (16, 32),
        _ => (16, 16),
    };
    for (number, bytes) in
        random_bytes(rng, 64 * count).as_chunks_mut::<64>().0.iter_mut().enumerate()
    {
        bytes[size..].fill(0);
        fpu.set_vector(number, bytes);
        if size == 64 && number < 8 {
            fpu.set_opmask(number, u64::from_le_bytes(*bytes.first_chunk().unwrap()));
        }
    }
    fpu
}

/// The registers alone. The x87's opcode shows how the host has encoded an instruction, and processors
/// differ in when they note the pointers.
pub fn fpu_registers(fpu: &FpuState, has_pointers: bool) -> Vec<Vec<u8>> {
    let bytes = fpu.bytes();
    let pointers = if has_pointers { 8..24 } else { 0..0 };
    let x87 = (0..8).map(|number| 32 + 16 * number..42 + 16 * number);
    let parts = [0..5, pointers, 24..28].into_iter().chain(x87).map(|part| bytes[part].to_vec());
    let vectors = (0..32).map(|number| fpu.vector(number).to_vec());
    parts
        .chain(vectors)
        .chain((0..8).map(|number| fpu.opmask(number).to_le_bytes().to_vec()))
        .collect()
}

/// Names the first place at which they differ.
#[track_caller]
pub fn assert_same<T: PartialEq + std::fmt::Debug>(
    what: &str,
    pair: [&[T]; 2],
    listing: impl Fn() -> String,
) {
    if pair[0] != pair[1] {
        let at = pair[0].iter().zip(pair[1]).position(|(a, b)| a != b).unwrap();
        panic!("{what} {at:#x} is {:x?}, not {:x?}\n{}", pair[0][at], pair[1][at], listing());
    }
}

//! What firmware and a boot loader would do: fills RAM and brings up the kernel.

mod elf;
mod layout;

use std::iter;

#[cfg(feature = "fuzzing")]
pub use elf::read as read_roottask;
use hedrun_devices::{MemoryMap, Pc};
use hypercall_engine::hedron::abi::{Hip, MemoryDescriptor, MemoryKind, PAGE_SIZE};
use hypercall_engine::hedron::{Api, Config, Host, Kernel, Refusal, Roottask};
use hypercall_engine::x86::Features;
pub use layout::{Layout, MAX_MEMORY, MIN_MEMORY};
use thiserror::Error;

use super::devices;
use super::options::{Module, Options};
use crate::error::Error;
use crate::size::Size;
use crate::tsc::Tsc;
use hedrun_memory::Ram;

#[derive(Debug, Error)]
pub enum BootError {
    #[error("{file} cannot be a roottask: {problem}")]
    Elf { file: String, problem: elf::Problem },
    #[error(
        "{file} ({size}) does not fit in memory: {free} is left for it beside the kernel and the \
         files before it. {advice}"
    )]
    TooLarge { file: String, size: Size, free: Size, advice: &'static str },
    #[error("there are {excess} more modules than the HIP can list")]
    TooManyModules { excess: usize },
    #[error("this host's processor addresses only {limit}, too little for that --memory")]
    BeyondPhysicalAddresses { limit: Size },
    #[error("the kernel cannot start: {0}")]
    Kernel(Refusal),
}

impl From<BootError> for Error {
    fn from(error: BootError) -> Self {
        Self::Input(Box::new(error))
    }
}

/// RAM with the roottask and its modules in it.
pub struct Loaded {
    pub ram: Ram,
    pub layout: Layout,
    descriptors: Vec<MemoryDescriptor>,
    roottask: Roottask,
}

/// Needs no KVM, so bad files are reported on any host.
pub fn load(ram: Ram, map: &MemoryMap, options: &Options) -> Result<Loaded, Error> {
    let (roottask, others) = (&options.roottask, &options.modules);
    let quota = (options.api == Api::Genode).then(|| heap_size(options));
    let layout = Layout::new(map.ram[0].end, quota);
    let program = elf::parse(&roottask.image)?;
    let modules: Vec<_> = iter::once(roottask).chain(others).collect();
    let placed = layout.place(&modules)?;

    let firmware = map.e820.iter().map(|entry| MemoryDescriptor {
        address: entry.address,
        size: entry.size,
        kind: MemoryKind::Firmware { e820_type: entry.kind as u32 },
    });
    let mut descriptors: Vec<_> = firmware.collect();
    for (Module { image, command_line }, place) in modules.into_iter().zip(&placed) {
        ram.write(place.command_line.into(), command_line);
        ram.load(place.address, image.size(), image.reader()?)
            .map_err(|error| image.error(error))?;
        let kind = MemoryKind::Module { command_line: place.command_line };
        descriptors.push(MemoryDescriptor { address: place.address, size: image.size(), kind });
    }
    let hypervisor = layout.hypervisor_frames();
    descriptors.push(MemoryDescriptor {
        address: hypervisor.start * PAGE_SIZE,
        size: (hypervisor.end - hypervisor.start) * PAGE_SIZE,
        kind: MemoryKind::Hypervisor,
    });
    let roottask = program.at(placed[0].address, layout.hip_frame());
    Ok(Loaded { ram, layout, descriptors, roottask })
}

fn heap_size(options: &Options) -> u64 {
    options.kernel_heap.unwrap_or(options.api.heap_size(options.memory))
}

impl Loaded {
    pub fn start_kernel(&self, options: &Options, tsc: Tsc, pc: &Pc) -> Result<Kernel, BootError> {
        for blob in pc.firmware() {
            self.ram.write(blob.address, &blob.bytes);
        }
        let config = Config {
            api: options.api,
            cpus: options.cpus.into(),
            tsc_khz: tsc.khz,
            hypervisor_frames: self.layout.hypervisor_frames(),
            kernel_frames: self.layout.kernel_frames(),
            heap_size: heap_size(options),
            platform: devices::platform(pc),
            fail_allocation: options.fail_allocation,
        };
        let hip = Hip { config: &config, memory: &self.descriptors }
            .to_bytes()
            .map_err(|error| BootError::TooManyModules { excess: error.excess })?;
        self.ram.write(self.roottask.hip_frame * PAGE_SIZE, &hip);
        Kernel::boot(config, Box::new(KernelHost(self.ram.clone(), tsc)), &self.roottask)
            .map_err(BootError::Kernel)
    }
}

/// The memory and the clock that the engine works with.
struct KernelHost(Ram, Tsc);

impl Host for KernelHost {
    fn now(&self) -> u64 {
        self.1.read()
    }

    fn read(&self, address: u64, bytes: &mut [u8]) {
        self.0.read(address, bytes);
    }

    fn write(&self, address: u64, bytes: &[u8]) {
        self.0.write(address, bytes);
    }

    fn fetch_or(&self, address: u64, bits: u8) -> u8 {
        self.0.fetch_or(address, bits)
    }

    fn features(&self) -> Features {
        hedrun_x86::host_features()
    }
}

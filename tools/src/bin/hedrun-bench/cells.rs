//! Jailhouse cells, beside the same image in a VM with nothing around it.

use std::process::Command;

use anyhow::{Context, Result, bail};
use hedrun_guests::puppet::{self, Step, Width};
use hypercall_engine::jailhouse::config::{
    CellConfig, MemoryFlags, MemoryRegion, PortRange, Revision,
};
use kvm_bindings::{KVM_MAX_CPUID_ENTRIES, kvm_regs, kvm_userspace_memory_region};
use kvm_ioctls::{Kvm, VcpuExit};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

use crate::table::{Row, Samples};
use crate::{Bench, process};

const MEMORY: u64 = 1 << 20;
/// Many short samples, interleaved, see the same load on the host.
const SAMPLES_PER_ROUND: u32 = 10;
/// What the puppet counts in.
const TICKS_PER_UNIT: f64 = 256.0;

pub fn rows(bench: &Bench) -> Result<Vec<Row>> {
    let flags = MemoryFlags::RAM | MemoryFlags::LOADABLE;
    let config = CellConfig {
        cpu_set: vec![0b10],
        memory: vec![MemoryRegion { physical: 0, address: 0, size: MEMORY, flags }],
        ports: vec![PortRange { first: 0x3f8, length: 8 }],
        ..CellConfig::default()
    };
    let config = bench.file("bench.cell", &config.to_bytes(Revision::R14))?;
    let image = |script: &[Step]| puppet::image(Width::Bits64, &[(0, script), (1, script)], &[]);
    let in_cell = |image: &[u8]| {
        let mut hedrun = Command::new(&bench.hedrun);
        process::measure(hedrun.arg("cell").arg(&config).arg(bench.file("cell.bin", image)?), 0)
    };
    let computing = |rounds| image(&[Step::Compute(rounds), Step::Print]);
    // Hosts differ a thousandfold in how fast they run ring 0. This makes a sample 10^8 ticks.
    let rounds = match bench.rounds {
        0 => 0,
        _ => (1e8 * 1e4 / ticks(&bare(&computing(10_000))?)?) as u32,
    };

    let [mut start, mut bare_start, mut compute, mut bare_compute]: [Samples; 4] =
        Default::default();
    for _ in 0..bench.rounds * SAMPLES_PER_ROUND {
        start.0.push(in_cell(&image(&[Step::Print]))?.wall.as_secs_f64() * 1000.0);
        bare_start.0.push(process::one_trap()?.wall.as_secs_f64() * 1000.0);
        compute.0.push(ticks(&in_cell(&computing(rounds))?.stdout)? / f64::from(rounds));
        bare_compute.0.push(ticks(&bare(&computing(rounds))?)? / f64::from(rounds));
    }
    Ok(vec![
        Row::new("A cell that prints a line, start to exit", "ms", &start)
            .floor("bare KVM program", &bare_start),
        Row::new("A loop of four instructions in a cell's ring 0", "ticks", &compute)
            .floor("bare KVM guest", &bare_compute),
    ])
}

fn ticks(line: &str) -> Result<f64> {
    let units = u32::from_str_radix(line.trim(), 16).context("the cell printed no number")?;
    Ok(f64::from(units) * TICKS_PER_UNIT)
}

/// Runs an image from address 0 until it halts, and returns what it wrote to any port.
#[expect(unsafe_code, reason = "KVM is given memory")]
fn bare(image: &[u8]) -> Result<String> {
    let memory = GuestMemoryMmap::<()>::from_ranges(&[(GuestAddress(0), MEMORY as usize)])?;
    memory.write_slice(image, GuestAddress(0))?;
    let kvm = Kvm::new()?;
    let vm = kvm.create_vm()?;
    let userspace_addr = memory.get_host_address(GuestAddress(0))? as u64;
    let slot =
        kvm_userspace_memory_region { memory_size: MEMORY, userspace_addr, ..Default::default() };
    // SAFETY: `memory` is dropped after the VM and its vCPU.
    unsafe { vm.set_user_memory_region(slot) }?;
    let mut vcpu = vm.create_vcpu(0)?;
    let mut cpuid = kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)?;
    let features = cpuid.as_mut_slice().iter_mut().filter(|entry| entry.function == 1);
    // The APIC id picks the script.
    features.for_each(|entry| entry.ebx &= 0xff_ffff);
    vcpu.set_cpuid2(&cpuid)?;
    let mut sregs = vcpu.get_sregs()?;
    (sregs.cs.base, sregs.cs.selector) = (0, 0);
    vcpu.set_sregs(&sregs)?;
    vcpu.set_regs(&kvm_regs { rflags: 2, ..Default::default() })?;
    let mut output = String::new();
    loop {
        match vcpu.run()? {
            VcpuExit::IoOut(_, &[byte]) => output.push(byte.into()),
            VcpuExit::Hlt => return Ok(output),
            other => bail!("the bare KVM guest stopped with {other:?}"),
        }
    }
}

//! The least that KVM can do: ring-3 code that makes a `syscall`, and no kernel behind it.

use std::time::Instant;

use anyhow::{Result, bail};
use hypercall_engine::x86::msr;
use kvm_bindings::{
    KVM_MAX_CPUID_ENTRIES, Msrs, kvm_msr_entry, kvm_regs, kvm_segment, kvm_userspace_memory_region,
};
use kvm_ioctls::{Kvm, SyncReg, VcpuExit, VcpuFd};
use vm_memory::{Bytes, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};

const MEMORY: usize = 1 << 20;
/// Where a new vCPU has it. All zeroes, so it opens every port.
const TSS: u64 = 0;
const PAGE_TABLES: u64 = 0x1000;
const CODE: u64 = 0x8000;
const STUB: u64 = 0x9000;
/// Mapped, but no memory. The code has it in rbx.
const DOORBELL: u64 = MEMORY as u64;

/// `syscall; dec rsi; jnz`, then a store to the doorbell's second byte.
const LOOP: &[u8] = &[0x0f, 0x05, 0x48, 0xff, 0xce, 0x75, 0xf9, 0x88, 0x43, 0x01];
const RING: &[u8] = &[0x88, 0x03];
/// `mov eax, cs; test al, 3; jz; jmp rcx; sysretq`, since kvm_pvm stays in ring 3.
const RETURN: &[u8] = &[0x8c, 0xc8, 0xa8, 0x03, 0x74, 0x02, 0xff, 0xe1, 0x48, 0x0f, 0x07];

/// Microseconds for a `syscall` that leaves KVM, with its registers going out and in.
pub fn trap() -> Result<f64> {
    time(&[RING, RETURN].concat(), 10_000)
}

/// Makes a VM and takes one trap.
pub fn one_trap() -> Result<()> {
    time(&[RING, RETURN].concat(), 1).map(drop)
}

fn time(stub: &[u8], count: u64) -> Result<f64> {
    time_code(
        LOOP,
        stub,
        count,
        |_| Ok(()),
        |vcpu| match vcpu.run()? {
            VcpuExit::MmioWrite(DOORBELL, _) => {
                vcpu.set_sync_dirty_reg(SyncReg::Register);
                Ok(false)
            }
            VcpuExit::MmioWrite(..) => Ok(true),
            other => bail!("the bare KVM guest stopped with {other:?}"),
        },
    )
}

/// Microseconds for each of `count` rounds. `run` enters the guest once, and says if it is done.
#[expect(unsafe_code, reason = "KVM is given memory")]
pub fn time_code(
    code: &[u8],
    stub: &[u8],
    count: u64,
    prepare: fn(&VcpuFd) -> Result<()>,
    mut run: impl FnMut(&mut VcpuFd) -> Result<bool>,
) -> Result<f64> {
    let memory = GuestMemoryMmap::<()>::from_ranges(&[(GuestAddress(0), MEMORY)])?;
    const PRESENT_WRITABLE_USER: u64 = 0x67;
    for table in (PAGE_TABLES..).step_by(0x1000).take(3) {
        memory.write_obj((table + 0x1000) | PRESENT_WRITABLE_USER, GuestAddress(table))?;
    }
    for page in [TSS, CODE, STUB, DOORBELL] {
        let slot = GuestAddress(PAGE_TABLES + 0x3000 + page / 0x1000 * 8);
        memory.write_obj(page | PRESENT_WRITABLE_USER, slot)?;
    }
    memory.write_slice(code, GuestAddress(CODE))?;
    memory.write_slice(stub, GuestAddress(STUB))?;

    let kvm = Kvm::new()?;
    let vm = kvm.create_vm()?;
    let slot = kvm_userspace_memory_region {
        memory_size: MEMORY as u64,
        userspace_addr: memory.get_host_address(GuestAddress(0))? as u64,
        ..Default::default()
    };
    // SAFETY: `memory` is dropped after the VM and its vCPU.
    unsafe { vm.set_user_memory_region(slot) }?;
    let mut vcpu = vm.create_vcpu(0)?;
    vcpu.set_cpuid2(&kvm.get_supported_cpuid(KVM_MAX_CPUID_ENTRIES)?)?;
    enter_ring_3(&vcpu, count)?;
    prepare(&vcpu)?;
    vcpu.set_sync_valid_reg(SyncReg::Register);

    let start = Instant::now();
    while !run(&mut vcpu)? {}
    Ok(start.elapsed().as_secs_f64() * 1e6 / count as f64)
}

fn enter_ring_3(vcpu: &VcpuFd, count: u64) -> Result<()> {
    let flat =
        kvm_segment { limit: u32::MAX, present: 1, dpl: 3, s: 1, g: 1, ..Default::default() };
    let mut sregs = vcpu.get_sregs()?;
    sregs.cs = kvm_segment { selector: 0x2b, type_: 0xb, l: 1, ..flat };
    sregs.ss = kvm_segment { selector: 0x23, type_: 3, db: 1, ..flat };
    (sregs.cr0, sregs.cr3, sregs.cr4, sregs.efer) = (0x8001_0033, PAGE_TABLES, 0x20, 0x501);
    vcpu.set_sregs(&sregs)?;
    let star_and_lstar = [(msr::STAR, 0x1b << 48 | 8 << 32), (msr::LSTAR, STUB)];
    let entries = star_and_lstar.map(|(index, data)| kvm_msr_entry { index, data, reserved: 0 });
    vcpu.set_msrs(&Msrs::from_entries(&entries)?)?;
    let registers =
        kvm_regs { rip: CODE, rflags: 0x202, rbx: DOORBELL, rsi: count, ..Default::default() };
    Ok(vcpu.set_regs(&registers)?)
}

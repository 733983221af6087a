//! What the VMM does at each exit. Every handler returns the groups of state that it has changed.

use core::arch::x86_64::__cpuid_count;

use hedron_rt::{Mtd, Volatile, hip, port, start::EXIT_PORT, vcpu::*};

use crate::{give_up, memory, multiboot};

const REGISTERS: Mtd = Mtd::RAX_RCX_RDX_RBX;
const COM1: core::ops::Range<u16> = 0x3f8..0x400;
/// Where QEMU has its ACPI control register, and the bit that enters a sleep state.
const POWER_PORT: u16 = 0x604;
const SLEEP: u64 = 1 << 13;

const CR0_PG: u64 = 1 << 31;
const EFER_LME: u64 = 1 << 8;
const EFER_LMA: u64 = 1 << 10;

pub fn handle(event: u64, state: &VcpuState) -> Mtd {
    match event {
        exit::STARTUP => boot(state),
        exit::CPUID => cpuid(state),
        exit::PORT => port_access(state),
        exit::RDMSR | exit::WRMSR => msr_access(state, event == exit::WRMSR),
        exit::CONTROL_REGISTER => control_register(state),
        exit::XSETBV => {
            state.xcr0.set(edx_eax(state));
            skip(state) | Mtd::CONTROL_REGISTERS
        }
        exit::INVD => skip(state),
        exit::EPT_VIOLATION => {
            memory::map_scratch_page(state.address.get());
            Mtd::NONE
        }
        exit::TIMEOUT | exit::RECALL => Mtd::NONE,
        // No device here raises an interrupt.
        exit::HLT => hedron_rt::exit(0),
        exit::TRIPLE_FAULT => give_up!("the guest had a triple fault at {:#x}", state.rip.get()),
        _ => give_up!("the guest stopped at {:#x} with exit {event}", state.rip.get()),
    }
}

/// Goes on after the instruction, which also ends the shadow of an `sti` before it.
fn skip(state: &VcpuState) -> Mtd {
    state.rip.update(|rip| rip + state.length.get());
    state.blocking.update(|blocking| blocking & !3);
    Mtd::RIP | Mtd::INTERRUPTIBILITY
}

fn edx_eax(state: &VcpuState) -> u64 {
    state.rdx.get() << 32 | state.rax.get() & 0xffff_ffff
}

fn boot(state: &VcpuState) -> Mtd {
    let Some(module) = hip().modules().nth(1) else {
        give_up!("there is no kernel to run. Pass a Multiboot kernel as the second module");
    };
    let (file, command_line) = memory::module(module);
    match multiboot::load(file, command_line, memory::create_ram()) {
        Ok(entry) => state.rip.set(entry),
        Err(problem) => give_up!("cannot load the kernel: {problem}"),
    }
    state.rax.set(multiboot::LOADER_MAGIC);
    state.rbx.set(multiboot::INFO);
    state.rflags.set(2);
    state.cr0.set(0x11);
    state.pat.set(0x0007_0406_0007_0406);
    state.cs.set(Segment::flat(0x08, 0xc9b));
    state.set_data_segments(Segment::flat(0x10, 0xc93));
    state.ldtr.set(Segment::UNUSABLE);
    state.tr.set(Segment { attributes: 0x8b, ..Segment::table(0, 0x67) });
    state.primary.set(primary::MSR_BITMAP);
    state.secondary.set(secondary::ENABLE_RDTSCP);
    Mtd::VCPU
}

/// The host's features, without those that this VMM would have to do something for.
fn cpuid(state: &VcpuState) -> Mtd {
    const HYPERVISOR: u32 = 1 << 31;
    const OSXSAVE: u32 = 1 << 27;
    let (leaf, subleaf) = (state.rax.get() as u32, state.rcx.get() as u32);
    let host = __cpuid_count(leaf, subleaf);
    let [eax, ebx, ecx, edx] = [host.eax, host.ebx, host.ecx, host.edx];
    let text = |bytes: &[u8; 4]| u32::from_le_bytes(*bytes);
    let answer = match (leaf, subleaf) {
        (1, _) => {
            // Instruction sets from SSE3 to RDRAND.
            let osxsave = if state.cr4.get() & 1 << 18 != 0 { OSXSAVE } else { 0 };
            [eax, ebx & 0xffff, ecx & 0x76d8_3203 | osxsave | HYPERVISOR, edx]
        }
        // FSGSBASE, BMI, AVX2, SMEP, ERMS, RDSEED, ADX, SMAP, CLFLUSHOPT and SHA.
        (7, 0) => [0, ebx & 0x209c_03a9, 0, 0],
        (0xd, 0) => [eax & 7, ebx, ecx, 0],
        (0xd, 1) => [eax & 3, ebx, 0, 0],
        (0x4000_0000, _) => [leaf, text(b"Exam"), text(b"ple "), text(b"VMM\0")],
        (7 | 0x4000_0001..=0x7fff_ffff, _) => [0; 4],
        // LAHF and LZCNT.
        (0x8000_0001, _) => [eax, ebx, ecx & 0x21, edx],
        _ => [eax, ebx, ecx, edx],
    };
    for (register, value) in [&state.rax, &state.rbx, &state.rcx, &state.rdx].iter().zip(answer) {
        register.set(value.into());
    }
    skip(state) | REGISTERS
}

fn port_access(state: &VcpuState) -> Mtd {
    let qualification = state.qualification.get();
    let (port, size) = ((qualification >> 16) as u16, (qualification & 7) + 1);
    let (reads, is_string) = (qualification & 1 << 3 != 0, qualification & 1 << 4 != 0);
    let (used, rax) = ((1 << (8 * size)) - 1, state.rax.get());
    match port {
        _ if is_string => {
            give_up!("the guest uses string I/O at {:#x}, which this VMM lacks", state.rip.get())
        }
        _ if reads => {
            let value = if COM1.contains(&port) { port::read(port).into() } else { used };
            state.rax.set(if size == 4 { value } else { rax & !used | value });
        }
        _ if COM1.contains(&port) => port::write(port, rax as u8),
        POWER_PORT if rax & used & SLEEP != 0 => hedron_rt::exit(0),
        EXIT_PORT => hedron_rt::exit(rax as u8),
        _ => {}
    }
    skip(state) | REGISTERS
}

/// The MSRs that are part of the vCPU's state. The others read as 0 and ignore writes.
fn msr(state: &VcpuState) -> Option<&Volatile<u64>> {
    Some(match state.rcx.get() as u32 {
        0x10 => &state.tsc,
        0x174 => &state.sysenter_cs,
        0x175 => &state.sysenter_esp,
        0x176 => &state.sysenter_eip,
        0x277 => &state.pat,
        0xc000_0080 => &state.efer,
        0xc000_0081 => &state.star,
        0xc000_0082 => &state.lstar,
        0xc000_0084 => &state.fmask,
        _ => return None,
    })
}

fn msr_access(state: &VcpuState, writes: bool) -> Mtd {
    const SYSENTER_EFER_PAT_AND_SYSCALL: Mtd = Mtd(1 << 14 | 1 << 20 | 1 << 23);
    if writes {
        msr(state).inspect(|msr| msr.set(edx_eax(state)));
        update_long_mode(state);
    } else {
        let value = msr(state).map_or(0, Volatile::get);
        state.rax.set(value & 0xffff_ffff);
        state.rdx.set(value >> 32);
    }
    skip(state) | REGISTERS | SYSENTER_EFER_PAT_AND_SYSCALL
}

/// The processor does this only for a write to CR0 that does not exit.
fn update_long_mode(state: &VcpuState) {
    let is_active = state.cr0.get() & CR0_PG != 0 && state.efer.get() & EFER_LME != 0;
    state.efer.update(|efer| efer & !EFER_LMA | if is_active { EFER_LMA } else { 0 });
}

/// Comes for CR8, and for the bits of CR0 and CR4 that the kernel owns, such as CR0.NE.
fn control_register(state: &VcpuState) -> Mtd {
    let qualification = state.qualification.get();
    let register = state.register(qualification >> 8);
    let is_64_bit = state.cs.get().attributes & 0x200 != 0;
    let value = if is_64_bit { register.get() } else { register.get() & 0xffff_ffff };
    match qualification & 0x3f {
        0x00 => state.cr0.set(value),
        0x04 => state.cr4.set(value),
        0x08 => state.cr8.set(value),
        0x18 => register.set(state.cr8.get()),
        _ => give_up!("unexpected access to a control register at {:#x}", state.rip.get()),
    }
    update_long_mode(state);
    if state.efer.get() & EFER_LMA == 0 {
        state.pdptes.set(memory::pdptes(state.cr3.get()));
    }
    skip(state);
    Mtd(Mtd::VCPU.0 & !Mtd::EVENTS.0) | Mtd::TLB
}

//! What the VMM does at each exit. Every handler returns the groups of state that it has changed.

use hedron_rt::{Mtd, start::EXIT_PORT, vcpu::*};

use crate::devices::Devices;
use crate::{boot, cpuid, give_up, interrupts, memory, msr};

const REGISTERS: Mtd = Mtd::RAX_RCX_RDX_RBX;
/// Where QEMU has its ACPI control register, and the bit that enters a sleep state.
const POWER_PORT: u16 = 0x604;
const SLEEP: u64 = 1 << 13;

const CR0_PG: u64 = 1 << 31;
const EFER_LME: u64 = 1 << 8;
const EFER_LMA: u64 = 1 << 10;

pub fn handle(event: u64, state: &VcpuState, devices: &mut Devices) -> Mtd {
    let changed = match event {
        exit::STARTUP => boot::boot(state),
        exit::CPUID => {
            cpuid::answer(state);
            skip(state) | REGISTERS
        }
        exit::PORT => port_access(state, devices),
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
        exit::TIMEOUT | exit::RECALL | exit::INTERRUPT_WINDOW => Mtd::NONE,
        exit::HLT => {
            interrupts::wait(state, devices);
            skip(state)
        }
        exit::TRIPLE_FAULT => give_up!("the guest had a triple fault at {:#x}", state.rip.get()),
        _ => give_up!("the guest stopped at {:#x} with exit {event}", state.rip.get()),
    };
    changed | interrupts::prepare_entry(event, state, devices)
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

fn port_access(state: &VcpuState, devices: &mut Devices) -> Mtd {
    let qualification = state.qualification.get();
    let (port, size) = ((qualification >> 16) as u16, (qualification & 7) + 1);
    let (reads, is_string) = (qualification & 1 << 3 != 0, qualification & 1 << 4 != 0);
    let (used, rax) = ((1 << (8 * size)) - 1, state.rax.get());
    // Each byte of a wide access goes to a port of its own.
    let bytes = (0..size).map(|byte| (port.wrapping_add(byte as u16), 8 * byte));
    match port {
        _ if is_string => {
            give_up!("the guest uses string I/O at {:#x}, which this VMM lacks", state.rip.get())
        }
        _ if reads => {
            let value = bytes.map(|(port, shift)| u64::from(devices.read(port)) << shift).sum();
            state.rax.set(if size == 4 { value } else { rax & !used | value });
        }
        POWER_PORT if rax & used & SLEEP != 0 => hedron_rt::exit(0),
        EXIT_PORT => hedron_rt::exit(rax as u8),
        _ => bytes.for_each(|(port, shift)| devices.write(port, (rax >> shift) as u8)),
    }
    skip(state) | REGISTERS
}

fn msr_access(state: &VcpuState, writes: bool) -> Mtd {
    let index = state.rcx.get() as u32;
    if writes {
        msr::write(state, index, edx_eax(state));
        update_long_mode(state);
    } else {
        let value = msr::read(state, index);
        state.rax.set(value & 0xffff_ffff);
        state.rdx.set(value >> 32);
    }
    skip(state) | REGISTERS | msr::GROUPS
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

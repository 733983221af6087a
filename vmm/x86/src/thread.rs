//! Threads: 64-bit ring-3 code whose kernel lives in hedrun.
//!
//! There are no page tables and no IDT. The bus translates linear pages, and a `syscall` or an exception
//! ends the run.

use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::x86::gpr::{R11, RAX, RBX, RCX, RDX};
use hypercall_engine::x86::sreg::{CS, FS, GS, SS};
use hypercall_engine::x86::vmx::{EventKind, Primary, Reason, Secondary, Shadow, VmExit, Vmcs};
use hypercall_engine::x86::{DescriptorTable, Segment, cr0, cr4, efer, rflags, vector};

use crate::bus::Bus;
use crate::cpu::SoftCpu;
use crate::cpuid::{Identity, cpuid, host_features};
use crate::fpu::FpuState;
use crate::interpreter::{Role, Stop};

const CODE: u16 = 0xafb;
const DATA: u16 = 0xcf3;

/// Why a thread's run ended before its budget did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ThreadStop {
    /// RIP and RCX point past it, and R11 has the flags.
    Syscall,
    /// See [`SoftCpu::set_thread_breakpoints`].
    Breakpoint,
    /// The registers are those that the processor would push. The address is a page fault's, else 0.
    Exception { vector: u8, error_code: u32, address: u64 },
    /// Why the instruction at RIP cannot be carried out.
    Unsupported(&'static str),
}

/// What a CPU keeps from one thread to the next.
#[derive(Clone)]
pub struct UserMode {
    vmcs: Vmcs,
    descriptors: &'static [u64],
    number: u16,
}

impl UserMode {
    /// `descriptors` is the GDT, in which all must be marked as accessed. `rdtscp` and CPUID's APIC id
    /// give `number`.
    pub fn new(descriptors: &'static [u64], number: u16) -> Self {
        let mut vmcs = Vmcs::new(host_features());
        let cpu = &mut vmcs.cpu;
        cpu.segments = [Segment::flat(Registers::USER_SS, DATA); 6];
        (cpu.ldtr, cpu.tr) = (Segment::NULL, Segment::NULL);
        cpu.gdtr = DescriptorTable { base: 0, limit: size_of_val(descriptors) as u32 - 1 };
        cpu.cr0 = cr0::PE | cr0::MP | cr0::ET | cr0::NE | cr0::WP;
        cpu.cr4 = cr4::PAE | cr4::OSFXSR | cr4::OSXMMEXCPT | cr4::FSGSBASE | cr4::OSXSAVE;
        (cpu.efer, cpu.xcr0, cpu.msrs.tsc_aux) = (efer::DEFINED, vmcs.features.xcr0, number.into());
        vmcs.controls.primary = Primary::IO_BITMAP | Primary::SECONDARY;
        vmcs.controls.secondary = Secondary::ENABLE_RDTSCP | Secondary::ENABLE_INVPCID;
        vmcs.controls.exceptions = u32::MAX;
        vmcs.controls.cr0 = Shadow { mask: cr0::PG, value: cr0::PG };
        vmcs.timer = u64::MAX;
        Self { vmcs, descriptors, number }
    }

    /// Sets what the next run starts with.
    #[inline]
    pub fn load(&mut self, registers: &Registers) {
        let cpu = &mut self.vmcs.cpu;
        (cpu.gpr, cpu.rip, cpu.rflags) = (registers.general(), registers.rip, registers.rflags);
        cpu.segments[CS] = Segment::flat(registers.user_cs(), CODE);
        cpu.segments[SS] = Segment::flat(Registers::USER_SS, DATA);
        (cpu.segments[FS].base, cpu.segments[GS].base) = (registers.fs_base, registers.gs_base);
        (cpu.blocking, self.vmcs.pending_debug) = (0, 0);
    }

    #[inline]
    pub fn registers(&self) -> Registers {
        let cpu = &self.vmcs.cpu;
        let [rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15] =
            cpu.gpr;
        let (fs_base, gs_base) = (cpu.segments[FS].base, cpu.segments[GS].base);
        let (rip, rflags, cs) = (cpu.rip, cpu.rflags, cpu.segments[CS].selector);
        #[rustfmt::skip]
        return Registers {
            rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15,
            rip, rflags, fs_base, gs_base, cs,
        };
    }

    /// Runs about `budget` instructions, or fewer. The bus must have no page in the upper half.
    pub fn run(
        &mut self,
        cpu: &mut SoftCpu,
        fpu: &mut FpuState,
        bus: &mut dyn Bus,
        budget: u32,
    ) -> Option<ThreadStop> {
        let role = Role::Thread { descriptors: self.descriptors };
        match cpu.run_as(role, &mut self.vmcs, fpu, bus, budget).err()? {
            Stop::Exit(exit) => {
                if let (Reason::Cpuid, Some(clock)) = (exit.reason, cpu.clock) {
                    clock.advance(1);
                }
                self.stop_for(&exit)
            }
            Stop::Unsupported(why) => Some(ThreadStop::Unsupported(why)),
            Stop::Asleep => None,
        }
    }

    fn stop_for(&mut self, exit: &VmExit) -> Option<ThreadStop> {
        const IN_IDT: u32 = 2;
        let cpu = &mut self.vmcs.cpu;
        let next = cpu.rip.wrapping_add(exit.length.into());
        let exception = |vector, error_code, address| {
            Some(ThreadStop::Exception { vector, error_code, address })
        };
        let (event, mut fault) = (exit.event, (vector::UD, 0));
        match exit.reason {
            Reason::Vmcall => {
                (cpu.rip, cpu.gpr[RCX], cpu.gpr[R11]) = (next, next, cpu.rflags);
                cpu.rflags &= !(rflags::TF | rflags::DF | rflags::NT | rflags::AC);
                return Some(ThreadStop::Syscall);
            }
            Reason::MonitorTrap => return Some(ThreadStop::Breakpoint),
            Reason::Cpuid => {
                let identity =
                    Identity { apic_id: self.number.into(), cr4: cpu.cr4, xcr0: cpu.xcr0 };
                let values = cpuid(cpu.gpr[RAX] as u32, cpu.gpr[RCX] as u32, identity);
                [cpu.gpr[RAX], cpu.gpr[RBX], cpu.gpr[RCX], cpu.gpr[RDX]] = values.map(u64::from);
                (cpu.rip, cpu.blocking) = (next, 0);
                return exception(vector::DB, 0, 0).filter(|_| cpu.rflags & rflags::TF != 0);
            }
            Reason::EptViolation => {
                return exception(vector::PF, page_fault_code(exit.qualification), exit.address);
            }
            Reason::Exception if !event.is_software() => {
                return exception(event.vector(), event.pushed_error_code().unwrap_or(0), 0);
            }
            // The gates of #BP and #OF are open to ring 3, and `int1` passes any gate.
            Reason::Exception
                if event.kind() != EventKind::SoftwareInterrupt
                    || matches!(event.vector(), vector::BP | vector::OF) =>
            {
                cpu.rip = next;
                return exception(event.vector(), 0, 0);
            }
            Reason::Exception => fault = (vector::GP, u32::from(event.vector()) << 3 | IN_IDT),
            Reason::Port => fault = (vector::GP, 0),
            _ => {}
        }
        cpu.rflags |= rflags::RF;
        exception(fault.0, fault.1, 0)
    }
}

/// From the qualification of an EPT violation, whose bits 0 to 3 are read, write, fetch and present.
fn page_fault_code(qualification: u64) -> u32 {
    const USER: u32 = 1 << 2;
    let bit = |number: u32| (qualification >> number) as u32 & 1;
    bit(3) | bit(1) << 1 | USER | bit(2) << 4
}

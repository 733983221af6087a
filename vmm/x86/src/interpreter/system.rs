//! The instructions that always exit, or exit by a control, and what they do otherwise.

use hypercall_engine::x86::gpr::{RAX, RCX, RDX};
use hypercall_engine::x86::sreg::{FS, GS};
use hypercall_engine::x86::vmx::{Primary, Reason, Secondary, activity};
use hypercall_engine::x86::{cr4, is_canonical, rflags};
use iced_x86::{Mnemonic, OpKind};

use super::{Fault, Interpreter, Outcome, ensure};
use crate::clock::InstructionClock;
use crate::operand::sign_extend;

const SPEC_CTRL: u32 = 0x48;
const PRED_CMD: u32 = 0x49;
const ARCH_CAPABILITIES: u32 = 0x10a;
const FLUSH_CMD: u32 = 0x10b;
const FS_BASE: u32 = 0xc000_0100;
const GS_BASE: u32 = 0xc000_0101;
const KERNEL_GS_BASE: u32 = 0xc000_0102;
const TSC_AUX: u32 = 0xc000_0103;

impl Interpreter<'_> {
    pub(super) fn require_ring_0(&self) -> Outcome {
        ensure(self.cpu.cpl() == 0, Fault::PROTECTION)
    }

    fn require_cr4(&self, bit: u64) -> Outcome {
        ensure(self.cpu.cr4 & bit != 0, Fault::UNDEFINED)
    }

    fn require_enabled(&self, control: Secondary) -> Outcome {
        ensure(self.controls.has_secondary(control), Fault::UNDEFINED)
    }

    pub(super) fn exit_if(&self, control: Primary, reason: Reason, qualification: u64) -> Outcome {
        if self.controls.has(control) { Err(Fault::exit(reason, qualification)) } else { Ok(()) }
    }

    pub(super) fn exit_if_secondary(
        &self,
        control: Secondary,
        reason: Reason,
        qualification: u64,
    ) -> Outcome {
        if self.controls.has_secondary(control) {
            Err(Fault::exit(reason, qualification))
        } else {
            Ok(())
        }
    }

    /// The qualification of an instruction whose memory operand the hypervisor has to work out.
    pub(super) fn displacement(&self) -> u64 {
        if !self.instruction.op_kinds().any(|kind| kind == OpKind::Memory) {
            return 0;
        }
        sign_extend(self.instruction.memory_displacement64(), self.address_size()) as u64
    }

    fn set_edx_eax(&mut self, value: u64) {
        (self.cpu.gpr[RDX], self.cpu.gpr[RAX]) = (value >> 32, value & 0xffff_ffff);
    }

    fn vmx_instruction(&self, reason: Reason) -> Outcome {
        let is_compatibility_mode = self.cpu.is_long_mode() && !self.cpu.is_64_bit();
        ensure(self.cpu.is_protected() && !is_compatibility_mode, Fault::UNDEFINED)?;
        Err(Fault::exit(reason, self.displacement()))
    }

    fn read_tsc(&mut self, reason: Reason) -> Outcome {
        if self.cpu.cr4 & cr4::TSD != 0 {
            self.require_ring_0()?;
        }
        self.exit_if(Primary::RDTSC, reason, 0)?;
        let offset =
            if self.controls.has(Primary::TSC_OFFSET) { self.controls.tsc_offset } else { 0 };
        let now = self.clock.map_or_else(crate::tsc::now, InstructionClock::now);
        self.set_edx_eax(now.wrapping_add(offset));
        Ok(())
    }

    fn read_random(&mut self) -> Outcome {
        let Some(clock) = self.clock else { return self.offload() };
        self.set_flags(rflags::ARITHMETIC, rflags::CF);
        self.write(0, clock.random(0))
    }

    /// There are four general and three fixed counters, and none of them counts.
    fn read_performance_counter(&mut self) -> Outcome {
        if self.cpu.cr4 & cr4::PCE == 0 {
            self.require_ring_0()?;
        }
        self.exit_if(Primary::RDPMC, Reason::Rdpmc, 0)?;
        ensure(matches!(self.gpr(RCX, 4), 0..4 | 0x4000_0000..0x4000_0003), Fault::PROTECTION)?;
        self.set_edx_eax(0);
        Ok(())
    }

    fn open_msr(&mut self, reason: Reason) -> Outcome<u32> {
        self.require_ring_0()?;
        let index = self.cpu.gpr[RCX] as u32;
        if self.controls.has(Primary::MSR_BITMAP) && self.bus.call(|bus| bus.msr_is_open(index)) {
            Ok(index)
        } else {
            Err(Fault::exit(reason, 0))
        }
    }

    fn read_msr(&mut self) -> Outcome {
        let value = match self.open_msr(Reason::Rdmsr)? {
            SPEC_CTRL => self.cpu.msrs.spec_ctrl,
            ARCH_CAPABILITIES => 0,
            FS_BASE => self.cpu.segments[FS].base,
            GS_BASE => self.cpu.segments[GS].base,
            KERNEL_GS_BASE => self.cpu.msrs.kernel_gs_base,
            TSC_AUX => self.cpu.msrs.tsc_aux,
            _ => return Err(Fault::PROTECTION),
        };
        self.set_edx_eax(value);
        Ok(())
    }

    fn write_msr(&mut self) -> Outcome {
        let value = self.gpr(RDX, 4) << 32 | self.gpr(RAX, 4);
        match self.open_msr(Reason::Wrmsr)? {
            SPEC_CTRL if value < 8 => self.cpu.msrs.spec_ctrl = value,
            PRED_CMD | FLUSH_CMD if value < 2 => {}
            FS_BASE if is_canonical(value) => self.cpu.segments[FS].base = value,
            GS_BASE if is_canonical(value) => self.cpu.segments[GS].base = value,
            KERNEL_GS_BASE if is_canonical(value) => self.cpu.msrs.kernel_gs_base = value,
            TSC_AUX if value >> 32 == 0 => self.cpu.msrs.tsc_aux = value,
            _ => return Err(Fault::PROTECTION),
        }
        Ok(())
    }

    fn move_segment_base(&mut self, index: usize, writes: bool) -> Outcome {
        self.require_cr4(cr4::FSGSBASE)?;
        if !writes {
            return self.write(0, self.cpu.segments[index].base);
        }
        let base = self.read(0)?;
        ensure(is_canonical(base), Fault::PROTECTION)?;
        self.cpu.segments[index].base = base;
        Ok(())
    }

    fn invalidate_by_pcid(&mut self) -> Outcome {
        self.require_enabled(Secondary::ENABLE_INVPCID)?;
        self.require_ring_0()?;
        self.exit_if(Primary::INVLPG, Reason::Invpcid, self.displacement())?;
        let (kind, pcid, address) =
            (self.read(0)?, self.read_part(1, 0, 8)?, self.read_part(1, 8, 8)?);
        let pcids = if kind < 2 && self.cpu.cr4 & cr4::PCIDE == 0 { 1 } else { 1 << 12 };
        ensure(
            kind < 4 && pcid < pcids && (kind != 0 || is_canonical(address)),
            Fault::PROTECTION,
        )?;
        self.flush_tlb(|tlb, _| match kind {
            0 => tlb.invalidate(address),
            1 => tlb.flush_pcid(pcid as u16),
            _ => tlb.flush_all(),
        });
        Ok(())
    }

    /// What is not a system instruction either goes to the host's processor.
    pub(super) fn execute_system(&mut self, mnemonic: Mnemonic) -> Outcome {
        use Mnemonic::*;
        let in_ring_0 = self.require_ring_0();
        match mnemonic {
            Cpuid => return Err(Fault::exit(Reason::Cpuid, 0)),
            Vmcall if self.is_thread() => return Err(Fault::UNDEFINED),
            Vmcall => return Err(Fault::exit(Reason::Vmcall, 0)),
            Syscall if self.is_thread() => return Err(Fault::exit(Reason::Vmcall, 0)),
            Vmclear => self.vmx_instruction(Reason::Vmclear)?,
            Vmlaunch => self.vmx_instruction(Reason::Vmlaunch)?,
            Vmptrld => self.vmx_instruction(Reason::Vmptrld)?,
            Vmptrst => self.vmx_instruction(Reason::Vmptrst)?,
            Vmread => self.vmx_instruction(Reason::Vmread)?,
            Vmresume => self.vmx_instruction(Reason::Vmresume)?,
            Vmwrite => self.vmx_instruction(Reason::Vmwrite)?,
            Vmxoff => self.vmx_instruction(Reason::Vmxoff)?,
            Vmxon => self.vmx_instruction(Reason::Vmxon)?,
            Invept => self.vmx_instruction(Reason::Invept)?,
            Invvpid => self.vmx_instruction(Reason::Invvpid)?,
            Invd => in_ring_0.and(Err(Fault::exit(Reason::Invd, 0)))?,
            Xsetbv => {
                self.require_cr4(cr4::OSXSAVE).and(in_ring_0)?;
                return Err(Fault::exit(Reason::Xsetbv, 0));
            }
            Xgetbv => {
                self.require_cr4(cr4::OSXSAVE)?;
                // With ECX = 1 it tells which components may be in use, and all may.
                ensure(self.gpr(RCX, 4) < 2, Fault::PROTECTION)?;
                self.set_edx_eax(self.cpu.xcr0);
            }
            Hlt => {
                in_ring_0.and(self.exit_if(Primary::HLT, Reason::Hlt, 0))?;
                *self.activity = activity::HALTED;
            }
            Pause => self.exit_if(Primary::PAUSE, Reason::Pause, 0)?,
            Monitor | Mwait if in_ring_0.is_err() => return Err(Fault::UNDEFINED),
            // A wait may end for no reason.
            Monitor => self.exit_if(Primary::MONITOR, Reason::Monitor, 0)?,
            Mwait => self.exit_if(Primary::MWAIT, Reason::Mwait, 0)?,
            Wbinvd | Wbnoinvd => {
                in_ring_0.and(self.exit_if_secondary(Secondary::WBINVD, Reason::Wbinvd, 0))?;
            }
            Invlpg => {
                let (segment, offset) = self.address(0);
                let linear = self.linear(segment, offset);
                in_ring_0.and(self.exit_if(Primary::INVLPG, Reason::Invlpg, linear))?;
                self.flush_tlb(|tlb, _| tlb.invalidate(linear));
            }
            Invpcid => self.invalidate_by_pcid()?,
            Rdtsc => self.read_tsc(Reason::Rdtsc)?,
            Rdtscp => {
                self.require_enabled(Secondary::ENABLE_RDTSCP)?;
                self.read_tsc(Reason::Rdtscp)?;
                self.cpu.gpr[RCX] = self.cpu.msrs.tsc_aux;
            }
            Rdpid => {
                self.require_enabled(Secondary::ENABLE_RDTSCP)?;
                self.write(0, self.cpu.msrs.tsc_aux)?;
            }
            Rdpmc => self.read_performance_counter()?,
            Rdmsr => self.read_msr()?,
            Wrmsr => self.write_msr()?,
            Rdfsbase | Wrfsbase => self.move_segment_base(FS, mnemonic == Wrfsbase)?,
            Rdgsbase | Wrgsbase => self.move_segment_base(GS, mnemonic == Wrgsbase)?,
            Swapgs => {
                in_ring_0?;
                std::mem::swap(&mut self.cpu.segments[GS].base, &mut self.cpu.msrs.kernel_gs_base);
            }
            Clac | Stac => {
                in_ring_0.or(Err(Fault::UNDEFINED))?;
                self.set_flag(rflags::AC, mnemonic == Stac);
            }
            Clts => self.clear_task_switched()?,
            Lmsw => self.load_status_word()?,
            Smsw => self.write(0, self.controls.cr0.read(self.cpu.cr0))?,
            Lgdt | Lidt | Sgdt | Sidt => self.move_table_register(mnemonic)?,
            Lldt | Ltr | Sldt | Str => self.move_system_segment(mnemonic)?,
            Lar | Lsl | Verr | Verw => self.inspect_selector(mnemonic)?,
            Arpl => self.adjust_rpl()?,
            Syscall => self.syscall()?,
            Sysret | Sysretq => self.sysret(mnemonic == Sysretq)?,
            Sysenter => self.sysenter()?,
            Sysexit | Sysexitq => self.sysexit(mnemonic == Sysexitq)?,
            Rdrand => {
                self.exit_if_secondary(Secondary::RDRAND, Reason::Rdrand, 0)?;
                self.read_random()?;
            }
            Rdseed => {
                self.exit_if_secondary(Secondary::RDSEED, Reason::Rdseed, 0)?;
                self.read_random()?;
            }
            _ => self.offload()?,
        }
        Ok(())
    }
}

//! Control registers, as a guest with masks and shadows sees them.

use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::vmx::apic::TPR;
use hypercall_engine::x86::vmx::{Primary, Reason};
use hypercall_engine::x86::{CpuState, Segment, cr0, cr4, efer};
use iced_x86::Register;

use super::linear::{Place, Purpose};
use super::segments::kind;
use super::{Fault, Interpreter, Outcome, ensure};
use crate::operand::Access;

/// The kinds of access in an exit's qualification.
const READ: u64 = 1 << 4;
const CLTS: u64 = 2 << 4;
const LMSW: u64 = 3 << 4;

fn exit(qualification: u64) -> Fault {
    Fault::exit(Reason::ControlRegister, qualification)
}

impl Interpreter<'_> {
    pub(super) fn read_control_register(
        &mut self,
        general: Register,
        control: Register,
    ) -> Outcome {
        self.require_ring_0()?;
        let qualification = READ | (control.number() | general.number() << 8) as u64;
        let exit_if = |control| self.exit_if(control, Reason::ControlRegister, qualification);
        let value = match control {
            Register::CR0 => self.controls.cr0.read(self.cpu.cr0),
            Register::CR2 => self.cpu.cr2,
            Register::CR3 => exit_if(Primary::CR3_STORE).map(|()| self.cpu.cr3)?,
            Register::CR4 => self.controls.cr4.read(self.cpu.cr4),
            Register::CR8 => {
                exit_if(Primary::CR8_STORE)?;
                let mut tpr = [0];
                self.read_place(self.task_priority(qualification)?, &mut tpr);
                (tpr[0] >> 4).into()
            }
            _ => return Err(Fault::UNDEFINED),
        };
        self.set_register(general, value);
        Ok(())
    }

    /// Without the TPR shadow there is no APIC that CR8 could belong to.
    fn task_priority(&self, qualification: u64) -> Outcome<Place> {
        ensure(self.controls.has(Primary::TPR_SHADOW), exit(qualification))
            .map(|()| Place::Apic(TPR))
    }

    pub(super) fn write_control_register(
        &mut self,
        control: Register,
        general: Register,
    ) -> Outcome {
        self.require_ring_0()?;
        let (value, qualification) =
            (self.register(general), (control.number() | general.number() << 8) as u64);
        let exit_if = |control| self.exit_if(control, Reason::ControlRegister, qualification);
        match control {
            Register::CR0 => self.set_cr0(
                self.controls.cr0.write(self.cpu.cr0, value).ok_or_else(|| exit(qualification))?,
            ),
            Register::CR2 => {
                self.cpu.cr2 = value;
                Ok(())
            }
            Register::CR3 => exit_if(Primary::CR3_LOAD).and_then(|()| self.set_cr3(value)),
            Register::CR4 => self.set_cr4(
                self.controls.cr4.write(self.cpu.cr4, value).ok_or_else(|| exit(qualification))?,
            ),
            Register::CR8 => {
                exit_if(Primary::CR8_LOAD)?;
                ensure(value < 16, Fault::PROTECTION)?;
                self.write_place(self.task_priority(qualification)?, &[(value as u8) << 4]);
                Ok(())
            }
            _ => Err(Fault::UNDEFINED),
        }
    }

    fn set_cr0(&mut self, value: u64) -> Outcome {
        let mut new = CpuState { cr0: value & cr0::DEFINED | cr0::ET, ..*self.cpu };
        let (has, changed) = (|bit| value & bit != 0, new.cr0 ^ self.cpu.cr0);
        let is_valid =
            value >> 32 == 0 && (has(cr0::PE) || !has(cr0::PG)) && (has(cr0::CD) || !has(cr0::NW));
        ensure(is_valid, Fault::PROTECTION)?;
        if changed & cr0::PG != 0 && new.efer & efer::LME != 0 {
            let may_switch = !new.segments[CS].has(Segment::LONG)
                && new.cr4 & (cr4::PAE | cr4::PCIDE) == cr4::PAE
                && new.tr.kind() == kind::BUSY_TSS;
            ensure(may_switch, Fault::PROTECTION)?;
            new.efer ^= efer::LMA;
        }
        self.change_controls(new, changed & (cr0::PG | cr0::CD | cr0::NW) != 0)
    }

    fn set_cr3(&mut self, value: u64) -> Outcome {
        const KEEP_TRANSLATIONS: u64 = 1 << 63;
        let cr3 = if self.cpu.cr4 & cr4::PCIDE != 0 { value & !KEEP_TRANSLATIONS } else { value };
        ensure(cr3 & self.features.beyond_physical() == 0, Fault::PROTECTION)?;
        if self.cpu.uses_pdptes() {
            self.cpu.pdptes = self.read_pdptes(cr3)?;
        }
        self.cpu.cr3 = cr3;
        self.flush_tlb(|tlb, cpu| tlb.cr3_changed(cpu, cr3 != value));
        Ok(())
    }

    fn set_cr4(&mut self, value: u64) -> Outcome {
        let changed = value ^ self.cpu.cr4;
        let suits_mode = match self.cpu.is_long_mode() {
            true => {
                value & cr4::PAE != 0
                    && (changed & value & cr4::PCIDE == 0 || self.cpu.cr3 & 0xfff == 0)
            }
            false => value & cr4::PCIDE == 0,
        };
        ensure(suits_mode && value & !cr4::SUPPORTED == 0, Fault::PROTECTION)?;
        let reloads = changed & (cr4::PAE | cr4::PGE | cr4::PSE | cr4::SMEP) != 0;
        self.change_controls(CpuState { cr4: value, ..*self.cpu }, reloads)
    }

    fn read_pdptes(&mut self, cr3: u64) -> Outcome<[u64; 4]> {
        let table = self.through_ept(cr3 & 0xffff_ffe0, Access::Read, Purpose::Pdptes)?;
        let mut entries = [0; 4];
        for (entry, address) in entries.iter_mut().zip((table..).step_by(8)) {
            let mut bytes = [0; 8];
            self.bus.read(address, &mut bytes);
            *entry = u64::from_le_bytes(bytes);
            ensure(self.features.allows_pdpte(*entry), Fault::PROTECTION)?;
        }
        Ok(entries)
    }

    fn change_controls(&mut self, mut new: CpuState, reloads_pdptes: bool) -> Outcome {
        if reloads_pdptes && new.uses_pdptes() {
            new.pdptes = self.read_pdptes(new.cr3)?;
        }
        *self.cpu = new;
        self.flush_tlb(|tlb, cpu| tlb.controls_changed(cpu));
        Ok(())
    }

    pub(super) fn clear_task_switched(&mut self) -> Outcome {
        self.require_ring_0()?;
        let shadow = self.controls.cr0;
        ensure(shadow.mask & shadow.value & cr0::TS == 0, exit(CLTS))?;
        self.cpu.cr0 &= !cr0::TS | shadow.mask;
        Ok(())
    }

    pub(super) fn load_status_word(&mut self) -> Outcome {
        self.require_ring_0()?;
        let (word, shadow) = (self.read(0)? & 0xffff, self.controls.cr0);
        // It can set PE, but never clears it.
        let written = shadow.read(self.cpu.cr0) & !0xe | word & 0xf;
        let qualification = LMSW | u64::from(!self.is_register(0)) << 6 | word << 16;
        self.set_cr0(shadow.write(self.cpu.cr0, written).ok_or_else(|| exit(qualification))?)
    }
}

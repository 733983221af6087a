//! What a cell may do with its local APIC, and where its interrupt commands go.

use crate::jailhouse::hypervisor::log;
use crate::jailhouse::{
    Access, Activity, Counter, CpuId, Hardware, Hypervisor, PAGE_SIZE, Start, Violation,
};

pub const APIC_PAGE: u64 = 0xfee0_0000;

const ID: u8 = 0x02;
const LOGICAL_ID: u8 = 0x0d;
const DESTINATION_FORMAT: u8 = 0x0e;
const COMMAND: u8 = 0x30;
const COMMAND_HIGH: u8 = 0x31;
const SELF_IPI: u8 = 0x3f;

const FIXED: u32 = 0;
const LOWEST_PRIORITY: u32 = 1;
const NMI: u32 = 4;
const INIT: u32 = 5;
const SIPI: u32 = 6;

const LOGICAL: u32 = 1 << 11;
const MASKED: u32 = 1 << 16;
const SELF: u32 = 1;
const ALL: u32 = 2;
const ALL_BUT_SELF: u32 = 3;

/// From the register descriptions in Intel's manual.
fn reserved_bits(register: u8) -> u32 {
    !match register {
        0x08 => 0xff,
        LOGICAL_ID | COMMAND_HIGH => 0xff00_0000,
        0x0f => 0x13ff,
        COMMAND => 0x000c_dfff,
        0x32 => 0x0007_10ff,
        0x2f | 0x33 | 0x34 => 0x0001_17ff,
        0x35 | 0x36 => 0x0001_f7ff,
        0x37 => 0x0001_10ff,
        0x3e => 0xb,
        _ => u32::MAX,
    }
}

impl Hypervisor {
    pub(super) fn access_xapic(
        &mut self,
        cpu: CpuId,
        access: Access,
        hardware: &mut impl Hardware,
    ) -> Result<u64, Violation> {
        if self.platform.x2apic {
            return Err(Violation::XapicPage(access));
        }
        let register = (access.address % PAGE_SIZE / 16) as u8;
        let Some(value) = access.written else {
            // The page is mapped for reading.
            let value = u64::from(hardware.local_apic(cpu, register, None));
            return Ok(value.unbounded_shr(access.address as u32 % 16 * 8) & access.ones());
        };
        self.cpu_mut(cpu).statistics.count(Counter::Xapic);
        if access.size != 4 || !access.address.is_multiple_of(16) {
            return Err(Violation::XapicWidth(access));
        }
        let destination = hardware.local_apic(cpu, COMMAND_HIGH, None) >> 24;
        self.write_apic(cpu, register, value as u32, destination, hardware).map(|()| 0)
    }

    /// These MSRs work on an xAPIC machine too, where the hypervisor translates them.
    pub(super) fn access_x2apic(
        &mut self,
        cpu: CpuId,
        register: u8,
        written: Option<u64>,
        hardware: &mut impl Hardware,
    ) -> Result<u64, Violation> {
        let (x2apic, statistics) = (self.platform.x2apic, &mut self.cpu_mut(cpu).statistics);
        match (register, written) {
            (COMMAND, Some(_)) => statistics.count(Counter::MsrX2apicIcr),
            _ if x2apic => {}
            _ => statistics.count(Counter::MsrOther),
        }
        let mut read = |register| u64::from(hardware.local_apic(cpu, register, None));
        Ok(match (register, written) {
            (ID, None) => cpu.0.into(),
            (LOGICAL_ID, None) if x2apic => cluster_id(cpu).into(),
            (COMMAND, None) => read(COMMAND) | read(COMMAND_HIGH) >> 24 << 32,
            (_, None) => read(register),
            (SELF_IPI, Some(vector)) => {
                hardware.interrupt(cpu, vector as u8);
                0
            }
            (_, Some(value)) => {
                let destination = (value >> 32) as u32;
                if register == COMMAND {
                    hardware.local_apic(cpu, COMMAND_HIGH, Some(destination << 24));
                }
                self.write_apic(cpu, register, value as u32, destination, hardware)?;
                0
            }
        })
    }

    fn write_apic(
        &mut self,
        cpu: CpuId,
        register: u8,
        value: u32,
        destination: u32,
        hardware: &mut impl Hardware,
    ) -> Result<(), Violation> {
        let is_checked = !self.platform.x2apic && self.is_enabled;
        let own_bit = 1u32.unbounded_shl(24 + u32::from(cpu.0));
        let delivers_oddly = value & MASKED == 0 && !matches!(value >> 8 & 7, FIXED | NMI);
        let refuse = |why| Err(Violation::ApicRegister { register, value, why });
        match register {
            _ if is_checked && value & reserved_bits(register) != 0 => {
                return Err(Violation::ApicReservedBits { register, value });
            }
            ID => return Ok(()),
            COMMAND => self.send_ipi(cpu, value, destination, hardware)?,
            _ if !is_checked => {}
            LOGICAL_ID if value != own_bit => {
                return refuse("The logical id must be the bit of the CPU's number");
            }
            DESTINATION_FORMAT if value != u32::MAX => return refuse("Only the flat model works"),
            0x2f | 0x32..=0x37 if delivers_oddly => {
                return refuse("An unmasked LVT entry must deliver a fixed vector or an NMI");
            }
            _ => {}
        }
        hardware.local_apic(cpu, register, Some(value));
        Ok(())
    }

    fn send_ipi(
        &mut self,
        sender: CpuId,
        command: u32,
        destination: u32,
        hardware: &mut impl Hardware,
    ) -> Result<(), Violation> {
        let (vector, mode, shorthand) = (command as u8, command >> 8 & 7, command >> 18 & 3);
        match (mode, shorthand) {
            (FIXED, _) | (LOWEST_PRIORITY | NMI | INIT | SIPI, 0 | ALL_BUT_SELF) => {}
            _ => return Err(Violation::IpiMode { command }),
        }
        let own = self.cell_of(sender).cpus.clone();
        let number = |cpu: &CpuId| u32::from(cpu.0);
        let bits = |count| (0..count).filter(|bit| destination >> bit & 1 != 0);
        let mut targets: Vec<_> = match shorthand {
            SELF => vec![number(&sender)],
            ALL => own.iter().map(number).collect(),
            ALL_BUT_SELF => own.iter().filter(|cpu| **cpu != sender).map(number).collect(),
            _ if command & LOGICAL == 0 => vec![destination],
            _ if self.platform.x2apic => bits(16).map(|bit| destination >> 16 << 4 | bit).collect(),
            _ => bits(8).collect(),
        };
        if mode == LOWEST_PRIORITY {
            targets.truncate(1);
        }
        for target in targets {
            let Some(&cpu) = own.iter().find(|cpu| number(cpu) == target) else {
                let outside = "is outside the cell, so the IPI is dropped";
                log(hardware, format_args!("WARNING: {sender}: APIC id {target} {outside}"));
                continue;
            };
            match mode {
                NMI => log(hardware, format_args!("Ignoring NMI IPI to {cpu}")),
                INIT => {
                    self.revision += 1;
                    self.cpu_mut(cpu).stop();
                }
                SIPI if self.cpus[&cpu].activity == Activity::WaitingForSipi => {
                    self.start_cpu(cpu, Start::Sipi { vector }, hardware);
                }
                SIPI => {}
                _ => hardware.interrupt(cpu, vector),
            }
        }
        Ok(())
    }
}

fn cluster_id(cpu: CpuId) -> u32 {
    u32::from(cpu.0) >> 4 << 16 | 1 << (cpu.0 & 15)
}

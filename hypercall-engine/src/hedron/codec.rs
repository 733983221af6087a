//! Between registers and typed hypercalls. All that an API version changes about the encoding is
//! here.

use super::abi::{Crd, Item, ItemFlags, Mtd, PAGE_SIZE, Registers, Selector, Status};
use super::hypercall::{CreateEc, Family};
use super::{CpuId, EcKind, Hypercall, Output, Pin, PinMode, Quirk, Refusal, Vector};

/// A version of the hypercall interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Api {
    #[default]
    V7_0,
}

/// The five argument registers, with the first one taken apart.
struct Arguments {
    number: u8,
    flags: u8,
    /// Mostly a selector.
    value: u64,
    arg2: u64,
    arg3: u64,
    arg4: u64,
    arg5: u64,
}

impl Api {
    /// The version as the HIP has it.
    pub fn number(self) -> u32 {
        match self {
            Self::V7_0 => 7000,
        }
    }

    pub fn decode(self, registers: &Registers) -> Hypercall {
        let arguments = Arguments {
            number: registers.rdi as u8,
            flags: (registers.rdi >> 8) as u8 & 0xf,
            value: registers.rdi >> 12,
            arg2: registers.rsi,
            arg3: registers.rdx,
            arg4: registers.rax,
            arg5: registers.r8,
        };
        arguments.decode()
    }

    /// Whether the registers hold bits that the written interface reads differently.
    pub(super) fn encoding_quirk(self, call: &Hypercall, registers: &Registers) -> Option<Quirk> {
        match call {
            Hypercall::Down { .. } if registers.rdx >> 32 & !registers.rsi != 0 => {
                Some(Quirk::WideDeadline)
            }
            Hypercall::UpdateMicrocode { .. } if registers.rdi >> 32 != 0 => {
                Some(Quirk::MicrocodeSizeCut)
            }
            _ => None,
        }
    }

    pub(super) fn encode(self, result: &Result<Output, Refusal>, registers: &mut Registers) {
        registers.rdi = result.as_ref().map_or_else(Refusal::status, |_| Status::Success) as u64;
        match *result {
            Ok(Output::Range(Crd(value)) | Output::Value(value)) => registers.rsi = value,
            Ok(Output::Item(item)) => (registers.rdx, registers.rax) = (item.crd.0, item.flags.0),
            Ok(Output::Microseconds(time)) => (registers.rsi, registers.rdx) = (time >> 32, time),
            Ok(Output::Msi { address, data }) => (registers.rsi, registers.rdx) = (address, data),
            Err(Refusal::MsrNotReadable { .. }) => registers.rsi = 0,
            Ok(Output::Nothing) | Err(_) => {}
        }
    }
}

impl Arguments {
    fn flag(&self, bit: u8) -> bool {
        self.flags >> bit & 1 != 0
    }

    fn operation(&self) -> u8 {
        self.flags & 3
    }

    fn decode(&self) -> Hypercall {
        let &Self { value, arg2, arg3, arg4, .. } = self;
        let [first, second, third] = [value, arg2, arg3].map(Selector);
        let unknown = |family| Hypercall::UnknownOperation { family, operation: self.operation() };
        match self.number {
            0 => Hypercall::Call { portal: first, blocking: !self.flag(0) },
            1 => Hypercall::Reply { semaphore: (value != 0).then_some(first) },
            2 => Hypercall::CreatePd {
                new: first,
                parent: second,
                objects: Crd(arg3),
                passthrough: self.flag(0),
            },
            3 => Hypercall::CreateEc(self.create_ec()),
            4 => Hypercall::CreateSc {
                new: first,
                owner: second,
                ec: third,
                priority: arg4 as u8,
                quantum_us: (arg4 >> 12) as u32,
            },
            5 => Hypercall::CreatePt {
                new: first,
                owner: second,
                ec: third,
                mtd: Mtd::from_bits_retain(arg4),
                entry: self.arg5,
            },
            6 => Hypercall::CreateSm { new: first, owner: second, count: arg3 },
            7 => Hypercall::Revoke {
                range: Crd(arg2),
                including_self: self.flag(0),
                remote: self.flag(1).then_some(third),
            },
            8 => self.pd_ctrl(),
            9 if self.operation() == 0 => Hypercall::Recall { ec: first },
            9 => unknown(Family::Ec),
            10 => Hypercall::ScTime { sc: first },
            11 => Hypercall::SetPortalId { portal: first, id: arg2 },
            12 if !self.flag(0) => Hypercall::Up { sm: first },
            12 => Hypercall::Down {
                sm: first,
                to_zero: self.flag(1),
                deadline: Some(arg2 << 32 | arg3).filter(|&deadline| deadline != 0),
            },
            13 => Hypercall::AssignPci { pd: first, config_page: arg2, hint: arg3 },
            15 => match self.operation() {
                0 => Hypercall::Suspend { type_a: value as u8, type_b: (value >> 8) as u8 },
                1 => Hypercall::UpdateMicrocode { size: value & 0xf_ffff, address: arg2 },
                _ => unknown(Family::Machine),
            },
            16 => Hypercall::CreateKp { new: first, owner: second },
            17 => match self.operation() {
                0 => Hypercall::MapKp { kp: first, pd: second, address: arg3 },
                1 => Hypercall::UnmapKp { kp: first },
                _ => unknown(Family::Kp),
            },
            18 => self.irq_ctrl(),
            number => Hypercall::Unknown { number },
        }
    }

    fn create_ec(&self) -> CreateEc {
        CreateEc {
            new: Selector(self.value),
            pd: Selector(self.arg2),
            kind: if self.flag(0) { EcKind::Global } else { EcKind::Local },
            vcpu: self.flag(1),
            apic_access_page: self.flag(2),
            cpu: CpuId((self.arg3 % PAGE_SIZE) as u16),
            user_page: self.arg3 & !(PAGE_SIZE - 1),
            user_page_in_caller: self.flag(3),
            stack_pointer: self.arg4,
            event_base: self.arg5 as u32,
        }
    }

    fn pd_ctrl(&self) -> Hypercall {
        match self.operation() {
            0 => Hypercall::Lookup { range: Crd(self.arg2) },
            1 => Hypercall::MapApicAccessPage { page: Crd(self.arg2) },
            2 => Hypercall::Delegate {
                from: Selector(self.value),
                to: Selector(self.arg2),
                item: Item { crd: Crd(self.arg3), flags: ItemFlags(self.arg4) },
                window: Crd(self.arg5),
            },
            _ if self.flag(2) => Hypercall::WriteMsr { index: self.value as u32, value: self.arg2 },
            _ => Hypercall::ReadMsr { index: self.value as u32 },
        }
    }

    fn irq_ctrl(&self) -> Hypercall {
        let vector = Vector { cpu: CpuId((self.value >> 8) as u16), number: self.value as u8 };
        let pin = Pin { ioapic: self.arg2 as u8 & 0xf, number: (self.arg2 >> 4) as u8 };
        match self.operation() {
            0 => Hypercall::ConfigureVector {
                vector,
                sm: Selector(self.arg2),
                kp: Selector(self.arg3),
                bit: self.arg4 as u16 & 0x7fff,
            },
            1 => Hypercall::AssignPin {
                vector,
                pin,
                mode: PinMode { level_triggered: self.flag(2), active_low: self.flag(3) },
            },
            2 => Hypercall::MaskPin { pin, masked: self.flag(2) },
            _ => Hypercall::AssignMsi { vector, device_page: self.arg2 & !(PAGE_SIZE - 1) },
        }
    }
}

//! Between registers and typed hypercalls.

use super::rules::{Deadlines, Fifteenth, Operation, VcpuEcs};
use super::{GsiMode, Interrupts, KernelPages, Rules};
use crate::hedron::abi::{Crd, Item, ItemFlags, Mtd, PAGE_SIZE, Registers, Selector, Status};
use crate::hedron::hypercall::{AssignGsi, CreateEc, CreateVcpu, Family, Withdrawn};
use crate::hedron::{CpuId, EcKind, Hypercall, Output, Pin, PinMode, Quirk, Refusal, Vector};

/// The five argument registers, with the first one taken apart.
pub(super) struct Arguments<'a> {
    rules: &'a Rules,
    pub number: u8,
    pub flags: u8,
    /// Mostly a selector.
    pub value: u64,
    pub arg2: u64,
    pub arg3: u64,
    pub arg4: u64,
    arg5: u64,
}

impl Rules {
    pub fn decode(&self, registers: &Registers) -> Hypercall {
        let arguments = Arguments {
            rules: self,
            number: (registers.rdi & ((1 << self.number_bits) - 1)) as u8,
            flags: (registers.rdi >> self.number_bits) as u8 & 0xf,
            value: registers.rdi >> (self.number_bits + 4),
            arg2: registers.rsi,
            arg3: registers.rdx,
            arg4: registers.rax,
            arg5: registers.r8,
        };
        let call = arguments.decode();
        if self.has_genode_extensions { arguments.decode_for_genode(call) } else { call }
    }

    /// Whether the registers hold bits that the written interface reads differently.
    pub fn encoding_quirk(&self, call: &Hypercall, registers: &Registers) -> Option<Quirk> {
        match call {
            Hypercall::Down { deadline: Some(_), .. }
                if registers.rdx >> 32 & !registers.rsi != 0 =>
            {
                Some(Quirk::WideDeadline)
            }
            Hypercall::UpdateMicrocode { .. } if registers.rdi >> 32 != 0 => {
                Some(Quirk::MicrocodeSizeCut)
            }
            _ => None,
        }
    }

    pub fn encode(&self, result: &Result<Output, Refusal>, registers: &mut Registers) {
        match *result {
            Ok(Output::NoStatus) => return,
            Ok(Output::Range(Crd(value)) | Output::Value(value)) => registers.rsi = value,
            Ok(Output::Item(item)) => (registers.rdx, registers.rax) = (item.crd.0, item.flags.0),
            Ok(Output::Microseconds(time)) => (registers.rsi, registers.rdx) = (time >> 32, time),
            Ok(Output::Times { sc, ec }) => {
                (registers.rsi, registers.rdx) = (sc >> 32, sc);
                (registers.rax, registers.r8) = (ec >> 32, ec);
            }
            Ok(Output::Quota { limit, used }) => (registers.rsi, registers.rdx) = (limit, used),
            // `assign_gsi` leaves the address above the data.
            Ok(Output::Msi { address, data })
                if matches!(self.interrupts, Interrupts::Semaphores { .. }) =>
            {
                (registers.rsi, registers.rdx) = (address, address << 32 | data);
            }
            Ok(Output::Msi { address, data }) => (registers.rsi, registers.rdx) = (address, data),
            Ok(Output::Signal { label, ups }) => (registers.rsi, registers.rdx) = (label, ups),
            Err(Refusal::MsrNotReadable { .. }) => registers.rsi = 0,
            Ok(Output::Nothing | Output::Exit(_)) | Err(_) => {}
        }
        registers.rdi = result.as_ref().map_or_else(Refusal::status, |_| Status::Success).code();
    }
}

/// For arguments in which 0 stands for no selector.
fn optional(selector: u64) -> Option<Selector> {
    (selector != 0).then_some(Selector(selector))
}

impl Arguments<'_> {
    pub(super) fn flag(&self, bit: u8) -> bool {
        self.flags >> bit & 1 != 0
    }

    fn operation(&self) -> u8 {
        self.flags & 3
    }

    fn decode(&self) -> Hypercall {
        let &Self { rules, value, arg2, arg3, arg4, .. } = self;
        let [first, second, third] = [value, arg2, arg3].map(Selector);
        let has_kernel_pages = rules.kernel_pages != KernelPages::None;
        let has_vcpu_objects = rules.vcpu_objects.is_some();
        let unknown = Hypercall::Unknown { number: self.number };
        match self.number {
            0 => Hypercall::Call { portal: first, blocking: !self.flag(0) },
            1 => Hypercall::Reply { semaphore: optional(value).filter(|_| rules.extends_nova) },
            2 => Hypercall::CreatePd {
                new: first,
                parent: second,
                objects: Crd(arg3),
                passthrough: self.flag(0) && rules.extends_nova,
                quota: None,
            },
            3 => self.create_ec(),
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
            6 if rules.signals && arg4 != 0 => Hypercall::CreateSignal {
                new: first,
                owner: second,
                label: arg3,
                bound_to: Selector(arg4),
            },
            6 => Hypercall::CreateSm { new: first, owner: second, count: arg3 },
            7 => Hypercall::Revoke {
                range: Crd(arg2),
                including_self: if rules.extends_nova { self.flag(0) } else { self.flags != 0 },
                keeps_copies: false,
                remote: (self.flag(1) && rules.extends_nova).then_some(third),
                then_up: optional(value).filter(|_| rules.signals),
            },
            8 => self.sub_operation(Family::Pd, &rules.pd_ctrl),
            9 => self.sub_operation(Family::Ec, &rules.ec_ctrl),
            10 => Hypercall::ScTime { sc: first },
            11 => Hypercall::SetPortalId { portal: first, id: arg2 },
            12 => self.sm_ctrl(),
            13 if rules.assigns_devices => {
                Hypercall::AssignPci { pd: first, config_page: arg2, hint: arg3 }
            }
            14 => match rules.interrupts {
                Interrupts::Semaphores { mode, .. } => self.assign_gsi(mode),
                _ => unknown,
            },
            15 => match &rules.hypercall_15 {
                Fifteenth::Absent => unknown,
                Fifteenth::NamePd => Hypercall::NamePd { pd: first, name: arg2 },
                Fifteenth::MachineCtrl(table) => self.sub_operation(Family::Machine, table),
            },
            16 if has_kernel_pages => Hypercall::CreateKp { new: first, owner: second },
            17 if has_kernel_pages => self.kp_ctrl(),
            18 => match rules.interrupts {
                Interrupts::Vectors => {
                    self.irq_ctrl(self.operation(), self.flags >> 2, self.flag(2))
                }
                Interrupts::VectorsAndLvt => {
                    self.irq_ctrl(self.flags, (value >> 24) as u8, value & 1 != 0)
                }
                _ => unknown,
            },
            19 if has_vcpu_objects => self.create_vcpu(),
            20 if has_vcpu_objects => match self.operation() {
                0 => Hypercall::RunVcpu { vcpu: first, mtd: Mtd::from_bits_retain(arg2) },
                1 => Hypercall::PokeVcpu { vcpu: first },
                operation => Hypercall::UnknownOperation { family: Family::Vcpu, operation },
            },
            _ => unknown,
        }
    }

    fn create_ec(&self) -> Hypercall {
        let (new, pd) = (Selector(self.value), Selector(self.arg2));
        let mut request = CreateEc {
            new,
            pd,
            kind: if self.flag(0) { EcKind::Global } else { EcKind::Local },
            vcpu: self.flag(1),
            apic_access_page: self.flag(2),
            cpu: CpuId((self.arg3 % PAGE_SIZE) as u16),
            user_page: self.arg3 & !(PAGE_SIZE - 1),
            user_page_in_caller: self.flag(3),
            user_kp: None,
            xsave_kp: None,
            stack_pointer: self.arg4,
            event_base: self.arg5 as u32,
        };
        match self.rules.vcpu_ecs {
            VcpuEcs::ByFlag => {}
            VcpuEcs::ByNullUtcb => {
                request.vcpu = request.user_page == 0;
                (request.apic_access_page, request.user_page_in_caller) = (false, false);
            }
            VcpuEcs::Refused if request.vcpu || request.apic_access_page => {
                return Hypercall::Withdrawn(Withdrawn::VcpuEc { pd, cpu: request.cpu });
            }
            VcpuEcs::Refused => {}
        }
        if self.rules.kernel_pages == KernelPages::AsProposed {
            request.user_kp = optional(self.arg3 / PAGE_SIZE);
            request.xsave_kp = optional(self.arg5 >> 32);
            (request.user_page, request.user_page_in_caller) = (0, false);
        }
        Hypercall::CreateEc(request)
    }

    fn create_vcpu(&self) -> Hypercall {
        let (parent, cpu) = match self.rules.vcpu_objects {
            Some(rules) if rules.names_cpu => {
                (self.arg2 >> 12, Some(CpuId(self.arg2 as u16 & 0xfff)))
            }
            _ => (self.arg2, None),
        };
        Hypercall::CreateVcpu(CreateVcpu {
            new: Selector(self.value),
            parent: Selector(parent),
            cpu,
            state_kp: Selector(self.arg3),
            vlapic_kp: Selector(self.arg4),
            xsave_kp: Selector(self.arg5),
        })
    }

    fn sub_operation(&self, family: Family, table: &[Operation; 4]) -> Hypercall {
        let &Self { value, arg2, .. } = self;
        let operation = self.operation();
        match table[usize::from(operation)] {
            Operation::Unused => Hypercall::UnknownOperation { family, operation },
            Operation::Lookup => Hypercall::Lookup { range: Crd(arg2) },
            Operation::MapApicAccessPage => Hypercall::MapApicAccessPage { page: Crd(arg2) },
            Operation::Delegate => Hypercall::Delegate {
                from: Selector(value),
                to: Selector(arg2),
                item: Item { crd: Crd(self.arg3), flags: ItemFlags(self.arg4) },
                window: Crd(self.arg5),
            },
            Operation::MsrAccess if self.flag(2) => {
                Hypercall::WriteMsr { family, index: value as u32, value: arg2 }
            }
            Operation::MsrAccess => Hypercall::ReadMsr { family, index: value as u32 },
            Operation::Recall => Hypercall::Recall { ec: Selector(value) },
            Operation::Yield => Hypercall::Yield { sets_status: true },
            Operation::YieldWithoutStatus => Hypercall::Yield { sets_status: false },
            Operation::Help => Hypercall::Help { ec: Selector(value), thread_word: arg2 },
            Operation::Reschedule => Hypercall::Reschedule,
            Operation::Suspend => {
                Hypercall::Suspend { type_a: value as u8, type_b: (value >> 8) as u8 }
            }
            Operation::UpdateMicrocode => {
                // The size ends with bit 31 of the register.
                let size = value & u64::from(u32::MAX >> (self.rules.number_bits + 4));
                Hypercall::UpdateMicrocode { size, address: arg2 }
            }
        }
    }

    fn sm_ctrl(&self) -> Hypercall {
        let (sm, down) = (Selector(self.value), self.flag(0));
        let deadline = match (self.rules.deadlines, self.arg2 << 32 | self.arg3) {
            (Deadlines::Ignored, _) | (_, 0) => None,
            (Deadlines::Kept, deadline) => Some(deadline),
            (Deadlines::Refused, deadline) => {
                return Hypercall::Withdrawn(Withdrawn::Deadline { sm, down, deadline });
            }
        };
        if down {
            Hypercall::Down { sm, to_zero: self.flag(1), deadline }
        } else {
            Hypercall::Up { sm }
        }
    }

    fn assign_gsi(&self, mode: GsiMode) -> Hypercall {
        Hypercall::AssignGsi(AssignGsi {
            sm: Selector(self.value),
            device_page: self.arg2,
            // No CPU has a number that is too large for an id.
            cpu: CpuId((self.arg3 as u32).try_into().unwrap_or(u16::MAX)),
            mode: (self.flag(0) && mode != GsiMode::Firmware)
                .then(|| pin_mode((self.arg3 >> 32) as u8)),
            forward_to: (self.rules.signals && self.arg4 != u64::MAX)
                .then_some(Selector(self.arg4)),
        })
    }

    fn kp_ctrl(&self) -> Hypercall {
        let [first, second, third] = [self.value, self.arg2, self.arg3].map(Selector);
        match (self.rules.kernel_pages, self.operation()) {
            (KernelPages::AsReleased, 0) => {
                Hypercall::MapKp { kp: first, pd: second, address: self.arg3 }
            }
            (KernelPages::AsReleased, 1) => Hypercall::UnmapKp { kp: first },
            (KernelPages::AsProposed, 0) => {
                Hypercall::MapKpInWindow { kp: third, pd: first, window: Crd(self.arg2) }
            }
            (_, operation) => Hypercall::UnknownOperation { family: Family::Kp, operation },
        }
    }

    fn irq_ctrl(&self, operation: u8, mode_bits: u8, masked: bool) -> Hypercall {
        let vector = Vector { cpu: CpuId((self.value >> 8) as u16), number: self.value as u8 };
        let pin = Pin { ioapic: self.arg2 as u8 & 0xf, number: (self.arg2 >> 4) as u8 };
        match operation {
            0 => Hypercall::ConfigureVector {
                vector,
                sm: Selector(self.arg2),
                kp: Selector(self.arg3),
                bit: self.arg4 as u16 & 0x7fff,
            },
            1 => Hypercall::AssignPin { vector, pin, mode: pin_mode(mode_bits) },
            2 => Hypercall::MaskPin { pin, masked },
            3 => Hypercall::AssignMsi { vector, device_page: self.arg2 & !(PAGE_SIZE - 1) },
            4 => Hypercall::AssignLvt { vector: vector.number, entry: self.arg2 as u8 },
            5 => Hypercall::MaskLvt { entry: self.arg2 as u8, masked },
            _ => Hypercall::UnknownOperation { family: Family::Irq, operation },
        }
    }
}

fn pin_mode(bits: u8) -> PinMode {
    PinMode { level_triggered: bits & 1 != 0, active_low: bits & 2 != 0 }
}

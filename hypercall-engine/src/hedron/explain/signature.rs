//! Hypercalls as people read them: a name and named arguments.

use std::fmt;

use crate::hedron::abi::{Crd, ItemFlags, Selector};
use crate::hedron::hypercall::{
    AssignGsi, CreateEc, CreateVcpu, Family, GenodeCall, TimeKind, Withdrawn,
};
use crate::hedron::{EcKind, Hypercall, Output, Pin, PinMode, Vector};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Argument {
    Hex(u64),
    Number(u64),
    Flag(bool),
    Range(Crd),
    Transfer(ItemFlags),
}

impl From<Selector> for Argument {
    fn from(selector: Selector) -> Self {
        Self::Hex(selector.0)
    }
}

impl fmt::Display for Argument {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Hex(value) => write!(f, "{value:#x}"),
            Self::Number(value) => value.fmt(f),
            Self::Flag(value) => value.fmt(f),
            Self::Range(crd) => crd.fmt(f),
            Self::Transfer(flags) => flags.fmt(f),
        }
    }
}

impl Family {
    pub fn name(self) -> &'static str {
        match self {
            Self::Pd => "pd_ctrl",
            Self::Irq => "irq_ctrl",
            Self::Vcpu => "vcpu_ctrl",
            Self::Ec => "ec_ctrl",
            Self::Kp => "kp_ctrl",
            Self::Machine => "machine_ctrl",
        }
    }
}

type Arguments = Vec<(&'static str, Argument)>;

/// Defines the name of each hypercall and the list of all names from one table.
macro_rules! names {
    ($($pattern:pat => $name:literal,)*) => {
        /// Every value of [`name`](Self::name).
        pub const NAMES: &[&str] = &[$($name),*];

        /// As in the written interface, where that has a name for it.
        pub fn name(&self) -> &'static str {
            match self {
                $($pattern => $name),*
            }
        }
    };
}

impl Hypercall {
    names! {
        Self::Call { .. } => "call",
        Self::Reply { .. } => "reply",
        Self::CreatePd { .. } => "create_pd",
        Self::CreateEc(_) | Self::Withdrawn(Withdrawn::VcpuEc { .. }) => "create_ec",
        Self::CreateSc { .. } => "create_sc",
        Self::CreatePt { .. } => "create_pt",
        Self::CreateSm { .. } | Self::CreateSignal { .. } => "create_sm",
        Self::CreateVcpu(_) => "create_vcpu",
        Self::CreateKp { .. } => "create_kp",
        Self::Revoke { .. } => "revoke",
        Self::Lookup { .. } => "pd_ctrl_lookup",
        Self::MapApicAccessPage { .. } => "pd_ctrl_map_access_page",
        Self::Delegate { .. } | Self::Genode(GenodeCall::DelegateItems { .. }) => "pd_ctrl_delegate",
        Self::ReadMsr { family: Family::Machine, .. }
        | Self::WriteMsr { family: Family::Machine, .. } => "machine_ctrl_msr_access",
        Self::ReadMsr { .. } | Self::WriteMsr { .. } => "pd_ctrl_msr_access",
        Self::NamePd { .. } => "pd_ctrl_name",
        Self::Recall { .. } | Self::Genode(GenodeCall::RecallWithState { .. }) => "ec_ctrl_recall",
        Self::Yield { .. } => "ec_ctrl_yield",
        Self::Help { .. } => "ec_ctrl_help",
        Self::Reschedule => "ec_ctrl_reschedule",
        Self::Genode(GenodeCall::Migrate { .. }) => "ec_ctrl_migrate",
        Self::Genode(GenodeCall::EcTime { .. }) => "ec_ctrl_time",
        Self::Genode(GenodeCall::GetVcpuState { .. }) => "ec_ctrl_get_vcpu_state",
        Self::Genode(GenodeCall::SetVcpuState { .. }) => "ec_ctrl_set_vcpu_state",
        Self::Genode(GenodeCall::AccessMsrs { .. }) => "ec_ctrl_msr_access",
        Self::Genode(GenodeCall::Suspend { .. }) => "pd_ctrl_suspend",
        Self::Genode(GenodeCall::TransferQuota { .. }) => "pd_ctrl_transfer_quota",
        Self::Genode(GenodeCall::ReadQuota { .. }) => "pd_ctrl_read_quota",
        Self::ScTime { .. } | Self::Genode(GenodeCall::ScTime { .. }) => "sc_ctrl",
        Self::SetPortalId { .. } => "pt_ctrl",
        Self::Up { .. } | Self::Withdrawn(Withdrawn::Deadline { down: false, .. }) => "sm_ctrl_up",
        Self::Down { .. } | Self::Withdrawn(Withdrawn::Deadline { .. }) => "sm_ctrl_down",
        Self::AssignPci { .. } => "assign_pci",
        Self::AssignGsi(_) => "assign_gsi",
        Self::Suspend { .. } => "machine_ctrl_suspend",
        Self::UpdateMicrocode { .. } => "machine_ctrl_update_microcode",
        Self::MapKp { .. } | Self::MapKpInWindow { .. } => "kp_ctrl_map",
        Self::UnmapKp { .. } => "kp_ctrl_unmap",
        Self::ConfigureVector { .. } => "irq_ctrl_configure_vector",
        Self::AssignPin { .. } => "irq_ctrl_assign_ioapic_pin",
        Self::MaskPin { .. } => "irq_ctrl_mask_ioapic_pin",
        Self::AssignMsi { .. } => "irq_ctrl_assign_msi",
        Self::AssignLvt { .. } => "irq_ctrl_assign_lvt",
        Self::MaskLvt { .. } => "irq_ctrl_mask_lvt",
        Self::RunVcpu { .. } => "vcpu_ctrl_run",
        Self::PokeVcpu { .. } => "vcpu_ctrl_poke",
        Self::UnknownOperation { family: Family::Pd, .. } => "pd_ctrl",
        Self::UnknownOperation { family: Family::Irq, .. } => "irq_ctrl",
        Self::UnknownOperation { family: Family::Vcpu, .. } => "vcpu_ctrl",
        Self::UnknownOperation { family: Family::Ec, .. } => "ec_ctrl",
        Self::UnknownOperation { family: Family::Kp, .. } => "kp_ctrl",
        Self::UnknownOperation { family: Family::Machine, .. } => "machine_ctrl",
        Self::Unknown { .. } => "unknown",
    }

    pub fn arguments(&self) -> Arguments {
        use Argument::{Flag, Hex, Number, Range, Transfer};
        let made = |new: Selector, owner: Selector, rest: &[_]| {
            [&[("new", new.into()), ("owner", owner.into())], rest].concat()
        };
        match *self {
            Self::Call { portal, blocking } => {
                vec![("portal", portal.into()), ("non_blocking", Flag(!blocking))]
            }
            Self::Reply { semaphore } => Vec::from_iter(semaphore.map(|sm| ("sm", sm.into()))),
            Self::CreatePd { new, parent, objects, passthrough, quota } => {
                let fixed = [
                    ("new", new.into()),
                    ("parent", parent.into()),
                    ("objects", Range(objects)),
                    ("passthrough", Flag(passthrough)),
                ];
                let quota = quota
                    .into_iter()
                    .flat_map(|it| [("reserved", it.reserved), ("limit", it.limit)]);
                fixed
                    .into_iter()
                    .chain(quota.map(|(name, pages)| (name, Number(pages.into()))))
                    .collect()
            }
            Self::CreateEc(request) => request.arguments(),
            Self::CreateSc { new, owner, ec, priority, quantum_us } => {
                let (priority, quantum) = (Number(priority.into()), Number(quantum_us.into()));
                made(
                    new,
                    owner,
                    &[("ec", ec.into()), ("priority", priority), ("quantum_us", quantum)],
                )
            }
            Self::CreatePt { new, owner, ec, mtd, entry } => made(
                new,
                owner,
                &[("ec", ec.into()), ("mtd", Hex(mtd.bits())), ("entry", Hex(entry))],
            ),
            Self::CreateSm { new, owner, count } => made(new, owner, &[("count", Number(count))]),
            Self::CreateKp { new, owner } => made(new, owner, &[]),
            Self::CreateSignal { new, owner, label, bound_to } => {
                made(new, owner, &[("label", Hex(label)), ("bound_to", bound_to.into())])
            }
            Self::CreateVcpu(request) => request.arguments(),
            Self::Revoke { range, including_self, keeps_copies, remote, then_up } => {
                let own = [("range", Range(range)), ("self", Flag(including_self))];
                own.into_iter()
                    .chain(keeps_copies.then_some(("keep_copies", Flag(true))))
                    .chain(given("pd", remote))
                    .chain(given("sm", then_up))
                    .collect()
            }
            Self::Lookup { range } => vec![("range", Range(range))],
            Self::MapApicAccessPage { page } => vec![("page", Range(page))],
            Self::Delegate { from, to, item, window } => vec![
                ("from", from.into()),
                ("to", to.into()),
                ("range", Range(item.crd)),
                ("flags", Transfer(item.flags)),
                ("window", Range(window)),
            ],
            Self::ReadMsr { index, .. } => vec![("msr", Hex(index.into()))],
            Self::WriteMsr { index, value, .. } => {
                vec![("msr", Hex(index.into())), ("write", Hex(value))]
            }
            Self::Recall { ec } => vec![("ec", ec.into())],
            Self::NamePd { pd, name } => vec![("pd", pd.into()), ("name", Hex(name))],
            Self::Yield { .. } | Self::Reschedule => Vec::new(),
            Self::Help { ec, thread_word } => vec![("ec", ec.into()), ("word", Hex(thread_word))],
            Self::ScTime { sc } => vec![("sc", sc.into())],
            Self::SetPortalId { portal, id } => vec![("portal", portal.into()), ("id", Hex(id))],
            Self::Up { sm } => vec![("sm", sm.into())],
            Self::Down { sm, to_zero, deadline } => {
                let plain = [("sm", sm.into()), ("to_zero", Flag(to_zero))];
                plain.into_iter().chain(deadline.map(|tsc| ("deadline", Hex(tsc)))).collect()
            }
            Self::AssignPci { pd, config_page, hint } => {
                vec![("pd", pd.into()), ("config_page", Hex(config_page)), ("hint", Hex(hint))]
            }
            Self::AssignGsi(request) => request.arguments(),
            Self::Suspend { type_a, type_b } => {
                vec![("type_a", Number(type_a.into())), ("type_b", Number(type_b.into()))]
            }
            Self::UpdateMicrocode { size, address } => {
                vec![("size", Number(size)), ("address", Hex(address))]
            }
            Self::MapKp { kp, pd, address } => {
                vec![("kp", kp.into()), ("pd", pd.into()), ("address", Hex(address))]
            }
            Self::MapKpInWindow { kp, pd, window } => {
                vec![("kp", kp.into()), ("pd", pd.into()), ("window", Range(window))]
            }
            Self::UnmapKp { kp } => vec![("kp", kp.into())],
            Self::ConfigureVector { vector, sm, kp, bit } => {
                let signal = [("sm", sm.into()), ("kp", kp.into()), ("bit", Number(bit.into()))];
                [&vector.arguments()[..], &signal].concat()
            }
            Self::AssignPin { vector, pin, mode } => {
                [vector.arguments(), pin.arguments(), mode.arguments()].concat()
            }
            Self::MaskPin { pin, masked } => {
                [&pin.arguments()[..], &[("masked", Number(masked.into()))]].concat()
            }
            Self::AssignMsi { vector, device_page } => {
                [&vector.arguments()[..], &[("device_page", Hex(device_page))]].concat()
            }
            Self::AssignLvt { vector, entry } => {
                vec![("vector", Number(vector.into())), ("entry", Number(entry.into()))]
            }
            Self::MaskLvt { entry, masked } => {
                vec![("entry", Number(entry.into())), ("masked", Number(masked.into()))]
            }
            Self::RunVcpu { vcpu, mtd } => vec![("vcpu", vcpu.into()), ("mtd", Hex(mtd.bits()))],
            Self::PokeVcpu { vcpu } => vec![("vcpu", vcpu.into())],
            Self::Genode(call) => call.arguments(),
            Self::Withdrawn(Withdrawn::VcpuEc { pd, cpu }) => {
                vec![("pd", pd.into()), ("vcpu", Flag(true)), ("cpu", Number(cpu.0.into()))]
            }
            Self::Withdrawn(Withdrawn::Deadline { sm, deadline, .. }) => {
                vec![("sm", sm.into()), ("deadline", Hex(deadline))]
            }
            Self::UnknownOperation { operation, .. } => {
                vec![("operation", Number(operation.into()))]
            }
            Self::Unknown { number } => vec![("number", Number(number.into()))],
        }
    }
}

impl CreateEc {
    fn arguments(self) -> Arguments {
        use Argument::{Flag, Hex, Number};
        let user_page = if self.vcpu { "vlapic" } else { "utcb" };
        let fixed = [
            ("new", self.new.into()),
            ("pd", self.pd.into()),
            ("global", Flag(self.kind == EcKind::Global)),
            ("vcpu", Flag(self.vcpu)),
            ("apic_access_page", Flag(self.apic_access_page)),
            ("cpu", Number(self.cpu.0.into())),
            self.user_kp.map_or((user_page, Hex(self.user_page)), |kp| ("kp", kp.into())),
            ("in_caller", Flag(self.user_page_in_caller)),
            ("stack", Hex(self.stack_pointer)),
            ("event_base", Hex(self.event_base.into())),
        ];
        fixed.into_iter().chain(given("xsave_kp", self.xsave_kp)).collect()
    }
}

impl GenodeCall {
    fn arguments(self) -> Arguments {
        use Argument::{Flag, Hex, Number, Range};
        match self {
            Self::DelegateItems { from, to, window } => {
                vec![("from", from.into()), ("to", to.into()), ("window", Range(window))]
            }
            Self::Suspend { authority, type_a, type_b } => vec![
                ("sm", authority.into()),
                ("type_a", Number(type_a.into())),
                ("type_b", Number(type_b.into())),
            ],
            Self::RecallWithState { ec } => vec![("ec", ec.into()), ("state", Flag(true))],
            Self::Migrate { ec, cpu, copy } => {
                vec![("ec", ec.into()), ("cpu", Number(cpu.0.into())), ("copy", Range(copy))]
            }
            Self::EcTime { ec } => vec![("ec", ec.into())],
            Self::GetVcpuState { vcpu, mtd } => {
                vec![("vcpu", vcpu.into()), ("mtd", Hex(mtd.bits()))]
            }
            Self::SetVcpuState { vcpu, keeps_recall } => {
                vec![("vcpu", vcpu.into()), ("recall", Flag(keeps_recall))]
            }
            Self::AccessMsrs { authority } => vec![("sm", authority.into())],
            Self::ScTime { sc, kind } => {
                let kind = match kind {
                    TimeKind::Own => None,
                    TimeKind::CrossCpu => Some(("cross_cpu", Flag(true))),
                    TimeKind::Ended => Some(("ended", Flag(true))),
                    TimeKind::WithEc(ec) => Some(("ec", ec.into())),
                };
                [("sc", sc.into())].into_iter().chain(kind).collect()
            }
            Self::TransferQuota { from, to, pages } => {
                vec![("from", from.into()), ("to", to.into()), ("pages", Number(pages))]
            }
            Self::ReadQuota { pd } => vec![("pd", pd.into())],
        }
    }
}

impl CreateVcpu {
    fn arguments(self) -> Arguments {
        let selectors = [
            ("new", self.new),
            ("parent", self.parent),
            ("state_kp", self.state_kp),
            ("vlapic_kp", self.vlapic_kp),
            ("xsave_kp", self.xsave_kp),
        ];
        let cpu = self.cpu.map(|cpu| ("cpu", Argument::Number(cpu.0.into())));
        selectors.into_iter().map(|(name, selector)| (name, selector.into())).chain(cpu).collect()
    }
}

impl AssignGsi {
    fn arguments(self) -> Arguments {
        let fixed = [
            ("sm", self.sm.into()),
            ("device_page", Argument::Hex(self.device_page)),
            ("cpu", Argument::Number(self.cpu.0.into())),
            ("sets_mode", Argument::Flag(self.mode.is_some())),
        ];
        let mode = self.mode.into_iter().flat_map(PinMode::arguments);
        fixed.into_iter().chain(mode).chain(given("forward_to", self.forward_to)).collect()
    }
}

impl PinMode {
    fn arguments(self) -> [(&'static str, Argument); 2] {
        [("level", self.level_triggered), ("active_low", self.active_low)]
            .map(|(name, value)| (name, Argument::Flag(value)))
    }
}

fn given(name: &'static str, selector: Option<Selector>) -> Option<(&'static str, Argument)> {
    selector.map(|selector| (name, selector.into()))
}

impl Vector {
    fn arguments(self) -> [(&'static str, Argument); 2] {
        [("cpu", self.cpu.0.into()), ("vector", self.number.into())]
            .map(|(name, value)| (name, Argument::Number(value)))
    }
}

impl Pin {
    fn arguments(self) -> [(&'static str, Argument); 2] {
        [("ioapic", self.ioapic), ("pin", self.number)]
            .map(|(name, value)| (name, Argument::Number(value.into())))
    }
}

/// A flag appears as its bare name, and only if it is set.
impl fmt::Display for Hypercall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}(", self.name())?;
        let mut separator = "";
        for (name, value) in self.arguments() {
            match value {
                Argument::Flag(false) => continue,
                Argument::Flag(true) => write!(f, "{separator}{name}")?,
                value => write!(f, "{separator}{name}={value}")?,
            }
            separator = ", ";
        }
        f.write_str(")")
    }
}

impl fmt::Display for Output {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nothing => Ok(()),
            Self::Exit(exit) => exit.fmt(f),
            Self::NoStatus => f.write_str("(rdi is left as it was)"),
            Self::Signal { label, ups } => write!(f, "signal {label:#x}, {ups} up(s)"),
            Self::Range(crd) => crd.fmt(f),
            Self::Item(item) => item.crd.fmt(f),
            Self::Value(value) => write!(f, "{value:#x}"),
            Self::Microseconds(time) => write!(f, "{time} µs"),
            Self::Times { sc, ec } => write!(f, "{sc} µs, and {ec} µs for the EC"),
            Self::Quota { limit, used } => write!(f, "{used} of {limit} pages"),
            Self::Msi { address, data } => write!(f, "address {address:#x}, data {data:#x}"),
        }
    }
}

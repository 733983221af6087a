//! The rows of each interface. The engines list the calls and the statuses, and this pairs them up.

use hypercall_engine::hedron::{self, Api};
use hypercall_engine::jailhouse::{self, Errno, Statistics};
use hypercall_engine::pef::abi as pef;

use super::row::{NO_RETURN, Row};

pub struct Interface {
    pub title: &'static str,
    pub about: &'static str,
    /// How the names of its cases start.
    pub cases: &'static str,
    pub rows: Vec<Row>,
    /// Each with its reason.
    pub impossible: Vec<(Row, &'static str)>,
}

pub fn all() -> [Interface; 6] {
    [hedron(), nova_proposal(), hedron_proposal(), genode(), jailhouse(), secure_vms()]
}

/// Calls, and their statuses with spaces between.
type Statuses = [(&'static str, &'static str)];

/// A row for each status of each call, and those of `details` after the call's first.
fn rows(
    calls: &[&'static str],
    statuses: &Statuses,
    details: impl Fn(&Row) -> Vec<Row>,
) -> Vec<Row> {
    for (call, _) in statuses {
        assert!(calls.contains(call), "the engine has no {call}");
    }
    let mut rows = Vec::new();
    for call in calls {
        let found = statuses.iter().find(|(name, _)| name == call);
        let (_, words) =
            found.unwrap_or_else(|| panic!("list the statuses of {call} in {}", file!()));
        let mut own = words.split(' ').map(|word| match (word, call.split_once('_')) {
            ("-", _) => Row::new(call, NO_RETURN),
            (_, Some((prefix @ ("UV" | "H"), _))) => {
                Row::new(call, format!("{}_{word}", &prefix[..1]))
            }
            _ => Row::new(call, word),
        });
        let first = own.next().unwrap();
        let details = details(&first);
        rows.extend([first].into_iter().chain(details).chain(own));
    }
    rows
}

impl Interface {
    fn having_each(self, statuses: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let all = || self.rows.iter().chain(self.impossible.iter().map(|(row, _)| row));
        for status in statuses {
            let status = status.as_ref();
            let has_row = all().any(|row| row.status.ends_with(status));
            assert!(has_row, "say in {} which call gives {status}", file!());
        }
        self
    }
}

fn flags(row: &Row, names: &[&str]) -> Vec<Row> {
    names.iter().map(|name| row.with_flag(name)).collect()
}

fn hedron() -> Interface {
    const STATUSES: &Statuses = &[
        ("call", "SUCCESS TIMEOUT ABORT BAD_CAP BAD_CPU"),
        ("reply", "-"),
        ("create_pd", "SUCCESS BAD_CAP"),
        ("create_ec", "SUCCESS BAD_CAP BAD_PAR BAD_CPU"),
        ("create_sc", "SUCCESS BAD_CAP BAD_PAR"),
        ("create_pt", "SUCCESS BAD_CAP"),
        ("create_sm", "SUCCESS BAD_CAP"),
        ("revoke", "SUCCESS BAD_CAP"),
        ("pd_ctrl_lookup", "SUCCESS"),
        ("pd_ctrl_map_access_page", "SUCCESS BAD_PAR"),
        ("pd_ctrl_delegate", "SUCCESS BAD_CAP OOM"),
        ("pd_ctrl_msr_access", "SUCCESS BAD_CAP BAD_PAR"),
        ("ec_ctrl_recall", "SUCCESS BAD_CAP"),
        ("ec_ctrl", "BAD_PAR"),
        ("sc_ctrl", "SUCCESS BAD_CAP"),
        ("pt_ctrl", "SUCCESS BAD_CAP"),
        ("sm_ctrl_up", "SUCCESS BAD_CAP"),
        ("sm_ctrl_down", "SUCCESS TIMEOUT BAD_CAP"),
        ("assign_pci", "SUCCESS BAD_CAP BAD_DEV"),
        ("unknown", "BAD_HYP"),
        ("machine_ctrl_suspend", "SUCCESS BAD_CAP BAD_PAR"),
        ("machine_ctrl_update_microcode", "SUCCESS BAD_CAP"),
        ("machine_ctrl", "BAD_CAP BAD_PAR"),
        ("create_kp", "SUCCESS BAD_CAP"),
        ("kp_ctrl_map", "SUCCESS BAD_CAP BAD_PAR"),
        ("kp_ctrl_unmap", "SUCCESS BAD_CAP BAD_PAR"),
        ("kp_ctrl", "BAD_PAR"),
        ("irq_ctrl_configure_vector", "SUCCESS BAD_CAP BAD_PAR BAD_CPU"),
        ("irq_ctrl_assign_ioapic_pin", "SUCCESS BAD_CAP BAD_PAR BAD_CPU"),
        ("irq_ctrl_mask_ioapic_pin", "SUCCESS BAD_CAP BAD_PAR"),
        ("irq_ctrl_assign_msi", "SUCCESS BAD_CAP BAD_PAR BAD_CPU BAD_DEV"),
    ];
    let details = |row: &Row| match row.call {
        Some("call") => flags(row, &["non_blocking"]),
        Some("create_pd") => flags(row, &["passthrough"]),
        Some("create_ec") => flags(row, &["global", "vcpu", "apic_access_page", "in_caller"]),
        Some("revoke") => flags(row, &["self", "pd"]),
        Some("pd_ctrl_msr_access") => flags(row, &["write"]),
        Some("sm_ctrl_down") => flags(row, &["deadline", "to_zero"]),
        _ => Vec::new(),
    };
    Interface {
        title: "Hedron 7.0",
        about: "Each call has the statuses that the real kernel can give. Where that panics on a full \
                heap, hedrun gives `OOM` too.",
        cases: "hedron/",
        rows: rows(&Api::V7_0.hypercall_names(), STATUSES, details),
        impossible: vec![
            (
                Row::any_call("BAD_FTR"),
                "Hedron gives it for a vCPU on a processor without VMX. hedrun has vCPUs on every host",
            ),
            (
                Row::new("pd_ctrl_delegate", "BAD_PAR"),
                "It is documented for an address outside user space, but Hedron returns `SUCCESS`",
            ),
            (Row::any_call("BUSY"), "It belongs to `vcpu_ctrl_run` of API 8.4 and 13.2"),
            (Row::any_call("DEADLOCK"), "It belongs to `call` of `--api nre`"),
        ],
    }
    .having_each(hedron::abi::Status::ALL.iter().map(|status| status.name()))
}

/// The calls that a proposal adds to its base, and those that it `changes`.
fn proposed_rows(proposal: Api, base: Api, changes: &[&str], statuses: &Statuses) -> Vec<Row> {
    let (mut calls, old) = (proposal.hypercall_names(), base.hypercall_names());
    calls.retain(|call| !old.contains(call) || changes.contains(call));
    rows(&calls, statuses, |row| match row.call {
        Some("machine_ctrl_msr_access") => flags(row, &["write"]),
        Some("create_ec") if proposal == Api::HedronProposal => flags(row, &["kp", "xsave_kp"]),
        Some("revoke") => flags(row, &["keep_copies"]),
        Some("ec_ctrl_recall") => flags(row, &["state"]),
        Some("sc_ctrl") => flags(row, &["cross_cpu", "ended", "ec"]),
        _ => Vec::new(),
    })
}

fn nova_proposal() -> Interface {
    const STATUSES: &Statuses = &[
        ("pd_ctrl", "BAD_PAR"),
        ("machine_ctrl_suspend", "SUCCESS BAD_CAP BAD_PAR"),
        ("machine_ctrl_msr_access", "SUCCESS BAD_CAP BAD_PAR"),
        ("machine_ctrl", "BAD_PAR"),
    ];
    Interface {
        title: "NOVA's proposals of 2020",
        about: "What they change in API 2.0. `pd_ctrl` is the MSR access that they remove.",
        cases: "dialects/nova-proposal/",
        rows: proposed_rows(Api::NovaProposal, Api::V2_0, &[], STATUSES),
        impossible: Vec::new(),
    }
}

fn hedron_proposal() -> Interface {
    const STATUSES: &Statuses = &[
        ("create_ec", "SUCCESS BAD_CAP"),
        ("pd_ctrl", "BAD_PAR"),
        ("machine_ctrl_msr_access", "SUCCESS BAD_CAP BAD_PAR"),
        ("create_kp", "SUCCESS BAD_CAP"),
        ("kp_ctrl_map", "SUCCESS BAD_CAP BAD_PAR"),
        ("kp_ctrl", "BAD_PAR"),
    ];
    let changes = ["create_ec", "create_kp", "kp_ctrl_map", "kp_ctrl"];
    Interface {
        title: "Hedron's proposals of 2021",
        about: "What they change in API 7.0. `pd_ctrl` is the MSR access that they remove.",
        cases: "dialects/hedron-proposal/",
        rows: proposed_rows(Api::HedronProposal, Api::V7_0, &changes, STATUSES),
        impossible: Vec::new(),
    }
}

fn genode() -> Interface {
    const STATUSES: &Statuses = &[
        ("call", "SUCCESS ABORT BAD_CAP BAD_CPU"),
        ("create_pd", "SUCCESS BAD_CAP BAD_PAR OOM"),
        ("create_ec", "SUCCESS BAD_CAP OOM"),
        ("create_sc", "SUCCESS BAD_CAP OOM"),
        ("create_pt", "SUCCESS BAD_CAP BAD_PAR OOM"),
        ("create_sm", "SUCCESS BAD_CAP OOM"),
        ("revoke", "SUCCESS"),
        ("pd_ctrl_lookup", "SUCCESS OOM"),
        ("pd_ctrl_delegate", "SUCCESS BAD_CAP OOM"),
        ("pd_ctrl_suspend", "SUCCESS BAD_CAP"),
        ("ec_ctrl_recall", "SUCCESS BAD_CAP"),
        ("pd_ctrl", "BAD_PAR"),
        ("ec_ctrl_migrate", "SUCCESS BAD_PAR"),
        ("ec_ctrl_time", "SUCCESS BAD_CAP"),
        ("ec_ctrl_get_vcpu_state", "SUCCESS BAD_CAP BAD_CPU"),
        ("ec_ctrl_set_vcpu_state", "SUCCESS BAD_CAP"),
        ("ec_ctrl_msr_access", "SUCCESS BAD_CAP"),
        ("ec_ctrl", "BAD_PAR"),
        ("sc_ctrl", "SUCCESS BAD_CAP"),
        ("assign_gsi", "SUCCESS BAD_CAP BAD_CPU BAD_DEV"),
        ("pd_ctrl_transfer_quota", "SUCCESS BAD_CAP BAD_PAR"),
        ("pd_ctrl_read_quota", "SUCCESS BAD_CAP"),
    ];
    let changes: Vec<_> = STATUSES.iter().map(|(call, _)| *call).collect();
    Interface {
        title: "Genode's NOVA",
        about: "What it changes in API 2.0. Nearly every call can also end in `OOM`, for want of quota.",
        cases: "dialects/genode/",
        rows: proposed_rows(Api::Genode, Api::V2_0, &changes, STATUSES),
        impossible: Vec::new(),
    }
}

fn jailhouse() -> Interface {
    const STATUSES: &Statuses = &[
        ("disable", "SUCCESS -EPERM -EBUSY"),
        ("cell_create", "SUCCESS -EPERM -E2BIG -ENOMEM -EBUSY -EEXIST -EINVAL"),
        ("cell_start", "SUCCESS -EPERM -ENOENT -EINVAL"),
        ("cell_set_loadable", "SUCCESS -EPERM -ENOENT -EINVAL"),
        ("cell_destroy", "SUCCESS -EPERM -ENOENT -EINVAL"),
        ("hypervisor_get_info", "SUCCESS -EINVAL"),
        ("cell_get_state", "SUCCESS -EPERM -ENOENT -EINVAL"),
        ("cpu_get_info", "SUCCESS -EPERM -EINVAL"),
        ("debug_console_putc", "SUCCESS -EPERM"),
        ("unknown", "-ENOSYS"),
    ];
    const INFORMATION: [&str; 5] =
        ["pool pages", "used pool pages", "remapping pages", "used remapping pages", "cells"];
    const STATES: [&str; 5] = ["running", "locked", "shut down", "failed", "ABI mismatch"];
    let details = |row: &Row| {
        let of_type = |(number, meaning)| row.with_argument("type", number, meaning);
        match row.call {
            Some("hypervisor_get_info") => (0..).zip(INFORMATION).map(of_type).collect(),
            Some("cell_get_state") => {
                (0..).zip(STATES).map(|(state, meaning)| row.with_result(state, meaning)).collect()
            }
            Some("cpu_get_info") => {
                let counters = (1000..).zip(Statistics::NAMES);
                [(0, "state")].into_iter().chain(counters).map(of_type).collect()
            }
            _ => Vec::new(),
        }
    };
    Interface {
        title: "Jailhouse",
        about: "The documented return codes, and two more that Jailhouse has: `-ENOSYS`, and `-ENOENT` \
                from `cell_get_state`.",
        cases: "cells/",
        rows: rows(jailhouse::Hypercall::NAMES, STATUSES, details),
        impossible: vec![(
            Row::new("cell_destroy", Errno::NoMem.name()),
            "It is documented, but Jailhouse has no path that gives it, and hedrun needs no memory there",
        )],
    }
    .having_each(Errno::ALL.iter().map(|errno| errno.name()))
}

fn secure_vms() -> Interface {
    const STATUSES: &Statuses = &[
        ("UV_WRITE_PATE", "SUCCESS BUSY FUNCTION PARAMETER P2 P3 PERMISSION"),
        ("UV_ESM", "SUCCESS FUNCTION INVALID PARAMETER P2 PERMISSION RETRY NO_KEY"),
        ("UV_RETURN", "- INVALID"),
        ("UV_REGISTER_MEM_SLOT", "SUCCESS FUNCTION PARAMETER P2 P3 P4 P5 PERMISSION"),
        ("UV_UNREGISTER_MEM_SLOT", "SUCCESS FUNCTION PARAMETER P2 PERMISSION"),
        ("UV_PAGE_IN", "SUCCESS BUSY FUNCTION PARAMETER P2 P3 P4 P5"),
        ("UV_PAGE_OUT", "SUCCESS BUSY FUNCTION PARAMETER P2 P3 P4 P5"),
        ("UV_SHARE_PAGE", "SUCCESS FUNCTION INVALID PARAMETER P2"),
        ("UV_UNSHARE_PAGE", "SUCCESS FUNCTION INVALID PARAMETER P2"),
        ("UV_PAGE_INVAL", "SUCCESS BUSY FUNCTION PARAMETER P2 P3"),
        ("UV_SVM_TERMINATE", "SUCCESS FUNCTION INVALID PARAMETER PERMISSION"),
        ("UV_UNSHARE_ALL_PAGES", "SUCCESS FUNCTION INVALID"),
        ("H_RANDOM", "SUCCESS"),
        ("H_SVM_PAGE_IN", "SUCCESS PARAMETER P2 P3"),
        ("H_SVM_PAGE_OUT", "SUCCESS PARAMETER P2 P3"),
        ("H_SVM_INIT_START", "SUCCESS STATE"),
        ("H_SVM_INIT_DONE", "SUCCESS STATE UNSUPPORTED"),
        ("H_SVM_INIT_ABORT", "PARAMETER STATE UNSUPPORTED"),
    ];
    let details = |row: &Row| {
        let flags: &[_] = match row.call {
            Some("UV_PAGE_IN") => &[
                (pef::CACHE_INHIBITED, "CACHE_INHIBITED"),
                (pef::CACHE_ENABLED, "CACHE_ENABLED"),
                (pef::WRITE_PROTECTION, "WRITE_PROTECTION"),
            ],
            Some("UV_PAGE_OUT") => &[(pef::UV_SNAPSHOT, "UV_SNAPSHOT")],
            Some("H_SVM_PAGE_IN") => {
                &[(0, "H_PAGE_IN_NONSHARED"), (pef::H_PAGE_IN_SHARED, "H_PAGE_IN_SHARED")]
            }
            _ => &[],
        };
        let with =
            |(flag, name): &(u64, &str)| row.with_argument("flags", format!("{flag:#x}"), name);
        flags.iter().map(with).collect()
    };
    // The ultravisor only passes the other hypercalls on.
    let is_own = |name: &&str| name.starts_with("H_SVM_") || *name == "H_RANDOM";
    let ultracalls = pef::ULTRACALLS.iter().filter(|call| call.number != pef::UV_ESMB_GET_FILE);
    let hypercalls = pef::HYPERCALLS.iter().map(|call| call.name).filter(is_own);
    let calls: Vec<_> = ultracalls.map(|call| call.name).chain(hypercalls).collect();
    Interface {
        title: "The POWER ultravisor",
        about: "The documented statuses. `UV_ESMB_GET_FILE` is not among the documented calls.",
        cases: "pef/",
        rows: rows(&calls, STATUSES, details),
        impossible: Vec::new(),
    }
    .having_each(pef::Status::ALL.iter().map(|status| status.name('U').split_off(1)))
}

//! What becomes of the kernel's records: traces, warnings, reports and history.

use std::collections::HashSet;
use std::fmt;
use std::mem::{Discriminant, discriminant};

use hypercall_engine::hedron::abi::MAX_CPUS;
use hypercall_engine::hedron::{CpuId, Death, EcId, PdId, Quirk, Record};

use super::address_space::AddressSpace;
use super::history::{History, SYSCALL_SIZE};
use super::state::State;
use super::{report, trace};
use crate::debug::{StackTop, Symbols, call_site};
use crate::message::{Allowance, say};

const KILL_REPORTS: u64 = 16;
const WARNINGS: u64 = 50;

pub struct Observer {
    pub symbols: Symbols,
    pub history: History,
    /// With `--strict`, each quirk and call site that has had its warning.
    quirks_seen: Option<HashSet<(Discriminant<Quirk>, String)>>,
    /// By CPU number, the EC that the trace shows as running.
    shown: [Option<EcId>; MAX_CPUS],
    kill_reports: Allowance,
    warnings: Allowance,
}

impl Observer {
    pub fn new(symbols: Symbols, strict: bool) -> Self {
        Self {
            symbols,
            history: History::default(),
            quirks_seen: strict.then(HashSet::new),
            shown: [None; MAX_CPUS],
            kill_reports: Allowance::new(KILL_REPORTS, "killed ECs"),
            warnings: Allowance::new(WARNINGS, "warnings"),
        }
    }
}

impl State {
    pub fn address_space(&self, pd: PdId) -> AddressSpace<'_> {
        AddressSpace { kernel: &self.kernel, ram: &self.ram, pd }
    }

    pub fn show_running(&mut self, cpu: CpuId, ec: Option<EcId>) {
        if std::mem::replace(&mut self.observer.shown[cpu.index()], ec) != ec {
            trace::run(self, cpu, ec);
        }
    }

    pub(super) fn observe(&mut self, record: Record) {
        trace::record(self, &record);
        self.show_debugger(&record);
        match record {
            Record::Hypercall(completion) => {
                let space =
                    AddressSpace { kernel: &self.kernel, ram: &self.ram, pd: completion.pd };
                self.observer.history.add(completion, space);
            }
            Record::Killed { death: Death::Ended, .. } => {}
            Record::Killed { ec, .. } if self.observer.kill_reports.take() => {
                say!("{}", report::killed(self, ec));
            }
            Record::Quirk { ec, rip, quirk } if self.observer.quirks_seen.is_some() => {
                self.warn_of_quirk(ec, rip, quirk);
            }
            _ => {}
        }
    }

    fn warn_of_quirk(&mut self, id: EcId, rip: u64, quirk: Quirk) {
        let Some(ec) = self.kernel.ec(id) else { return };
        let registers = ec.user_registers();
        let top = StackTop {
            rip: rip.wrapping_sub(SYSCALL_SIZE),
            rsp: registers.rsp,
            rbp: registers.rbp,
        };
        let site = call_site(top, &self.observer.symbols, &self.address_space(ec.pd));
        let Some(seen) = &mut self.observer.quirks_seen else { return };
        let key = (discriminant(&quirk), site.to_string());
        if !seen.contains(&key) {
            seen.extend((seen.len() <= WARNINGS as usize).then_some(key));
            self.warn(format_args!("{id} relies on the real kernel in {site}: {quirk}"));
        }
    }

    pub fn warn(&mut self, text: fmt::Arguments<'_>) {
        trace::warning(self, text);
        if self.observer.warnings.take() {
            say!("warning: {text}");
        }
    }
}

//! What becomes of the kernel's records: traces, warnings, reports and history.

use std::collections::HashSet;
use std::fmt;
use std::mem::{Discriminant, discriminant};
use std::time::Duration;

use hedrun_memory::Ram;
use hypercall_engine::hedron::abi::MAX_CPUS;
use hypercall_engine::hedron::{CpuId, EcId, Kernel, Quirk, Record, Request};

use super::address_space::AddressSpace;
use super::history::{History, SYSCALL_SIZE};
use super::state_view::StateView;
use super::{report, trace};
use crate::debug::{StackTop, Symbols, call_site};
use crate::message::{ReportLimit, say};
use crate::runtime::Pause;

const KILL_REPORTS: u64 = 16;
const WARNINGS: u64 = 50;

pub struct Observer {
    ram: Ram,
    pub symbols: Symbols,
    pub history: History,
    /// The machine repeats its past, of which all has been said.
    pub is_muted: bool,
    /// With `--strict`, each quirk and call site that has had its warning.
    quirks_seen: Option<HashSet<(Discriminant<Quirk>, String)>>,
    /// By CPU number, the EC that the trace shows as running.
    pub shown: [Option<EcId>; MAX_CPUS],
    has_reported_heap: bool,
    kill_reports: ReportLimit,
    warnings: ReportLimit,
}

impl Observer {
    pub fn new(ram: Ram, strict: bool) -> Self {
        Self {
            ram,
            symbols: Symbols::default(),
            history: History::default(),
            is_muted: false,
            quirks_seen: strict.then(HashSet::new),
            shown: [None; MAX_CPUS],
            has_reported_heap: false,
            kill_reports: ReportLimit::new(KILL_REPORTS, "killed ECs"),
            warnings: ReportLimit::new(WARNINGS, "warnings"),
        }
    }

    pub fn view<'a>(&'a self, kernel: &'a Kernel, pause: &'a Pause<CpuId>) -> StateView<'a> {
        StateView { kernel, ram: &self.ram, pause, symbols: &self.symbols, history: &self.history }
    }

    pub fn forget(&mut self, ec: EcId) {
        self.history.forget(ec);
    }

    pub fn show_running(
        &mut self,
        kernel: &Kernel,
        pause: &Pause<CpuId>,
        cpu: CpuId,
        ec: Option<EcId>,
    ) {
        if std::mem::replace(&mut self.shown[cpu.index()], ec) != ec && !self.is_muted {
            trace::run(&self.view(kernel, pause), cpu, ec);
        }
    }

    pub fn trace(&self, kernel: &Kernel, pause: &Pause<CpuId>, record: &Record) {
        if !self.is_muted {
            trace::record(&self.view(kernel, pause), record);
        }
    }

    /// Keeps the record for later reports, or reports it now.
    pub fn note(&mut self, kernel: &Kernel, pause: &Pause<CpuId>, record: Record) {
        match record {
            Record::Hypercall(completion) => {
                if !self.has_reported_heap
                    && let Some(text) = report::full_heap(kernel, &completion)
                {
                    self.has_reported_heap = true;
                    say!("{text}");
                }
                let space = AddressSpace { kernel, ram: &self.ram, pd: completion.pd };
                self.history.add(completion, space);
            }
            Record::Sent { sender, request: Request::Event(event), .. } => {
                if let Some(ec) = kernel.ec(sender) {
                    self.history.add_event(sender, event, ec.user_registers());
                }
            }
            _ if self.is_muted => {}
            Record::Killed { death, .. } if death.is_intended() => {}
            Record::Killed { ec, .. } if self.kill_reports.take() => {
                say!("{}", report::killed(&self.view(kernel, pause), ec));
            }
            Record::Quirk { ec, rip, quirk } if self.quirks_seen.is_some() => {
                if let Some(site) = self.new_quirk_site(kernel, ec, rip, quirk) {
                    let text = format_args!("{ec} relies on the real kernel in {site}: {quirk}");
                    self.warn(pause.uptime(), text);
                }
            }
            _ => {}
        }
    }

    /// None if this quirk has had its warning for this call site.
    fn new_quirk_site(
        &mut self,
        kernel: &Kernel,
        id: EcId,
        rip: u64,
        quirk: Quirk,
    ) -> Option<String> {
        let ec = kernel.ec(id)?;
        let registers = ec.user_registers();
        let top = StackTop {
            rip: rip.wrapping_sub(SYSCALL_SIZE),
            rsp: registers.rsp,
            rbp: registers.rbp,
        };
        let space = AddressSpace { kernel, ram: &self.ram, pd: ec.pd };
        let site = call_site(top, &self.symbols, &space).to_string();
        let (seen, key) = (self.quirks_seen.as_mut()?, (discriminant(&quirk), site.clone()));
        if seen.contains(&key) {
            return None;
        }
        seen.extend((seen.len() <= WARNINGS as usize).then_some(key));
        Some(site)
    }

    pub fn warn(&mut self, uptime: Duration, text: fmt::Arguments<'_>) {
        if self.is_muted {
            return;
        }
        trace::warning(uptime, text);
        if self.warnings.take() {
            say!("warning: {text}");
        }
    }
}

//! The ultravisor's records as `tracing` events, nested by `depth`.
//!
//! A call with others inside it appears twice: as a `call` when it begins, and as a `hypercall`
//! with its status. Any other call appears once.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::Instant;

use hypercall_engine::pef::abi::{self, HYPERCALLS, Status, ULTRACALLS};
use hypercall_engine::pef::{Call, Event, Fault, Mode, Purpose, Record, Refusal, Registers};
use tracing::{Level, enabled, event};

use super::report::Programs;
use crate::debug::Frame;
use crate::debug::trace::{Arguments, GUEST, kind};
use crate::message::{Printable, ReportLimit, say};

const INSTRUCTION_SIZE: u64 = 4;

pub fn call_names() -> Vec<&'static str> {
    ULTRACALLS.iter().chain(HYPERCALLS).map(|signature| signature.name).collect()
}

#[derive(Clone, Copy)]
struct Origin {
    lpid: u64,
    /// None for the ultravisor. Otherwise also the address of the instruction.
    code: Option<(Mode, u64)>,
}

impl Origin {
    fn caller(self) -> &'static str {
        match self.code {
            None => "uv",
            Some((Mode::Hypervisor | Mode::HostUser, _)) => "hv",
            Some((Mode::NormalKernel | Mode::NormalUser, _)) => "vm",
            Some((Mode::SecureKernel | Mode::SecureUser, _)) => "svm",
        }
    }

    fn site(self, programs: &Programs) -> Option<Frame> {
        self.code.and_then(|(mode, address)| programs.locate(mode, address))
    }
}

struct Open {
    origin: Origin,
    call: Call,
    began_ns: u64,
    purpose: Option<String>,
    reason: Option<String>,
    is_shown: bool,
}

pub struct Trace {
    programs: Programs,
    started: Instant,
    is_on: bool,
    /// The calls of each partition that have not returned, the outermost first.
    open: BTreeMap<u64, Vec<Open>>,
    warnings: ReportLimit,
}

impl Trace {
    pub fn new(programs: Programs, started: Instant) -> Self {
        let is_on = enabled!(target: GUEST, Level::INFO);
        let warnings = ReportLimit::new(4, "refusals by the ultravisor");
        Self { programs, started, is_on, open: BTreeMap::new(), warnings }
    }

    pub fn programs(&self) -> &Programs {
        &self.programs
    }

    pub fn take(&mut self, records: impl Iterator<Item = Record>) {
        for record in records {
            if self.is_on {
                self.show(&record);
            }
            self.warn(&record);
        }
    }

    /// Says what a user must learn even without a trace.
    fn warn(&mut self, Record { mode, pc, event, .. }: &Record) {
        match event {
            Event::Killed(death) => {
                let site = self.programs.describe(*mode, *pc);
                say!("the ultravisor ended the secure VM in {site}: {death}");
            }
            Event::Asked { purpose: Purpose::Abort(failure), .. } if self.warnings.take() => {
                say!("UV_ESM is aborted: {}", Printable(failure));
            }
            Event::Finished { call, result: Err(why) } => {
                let is_serious =
                    matches!(why, Refusal::BadCiphertext { .. }) || call.number == abi::UV_ESM;
                if is_serious && self.warnings.take() {
                    say!("{} is refused: {}", call.name(), Printable(why));
                }
            }
            _ => {}
        }
    }

    fn show(&mut self, Record { lpid, mode, pc, event }: &Record) {
        let lpid = *lpid;
        let caller = Origin { lpid, code: Some((*mode, pc.wrapping_sub(INSTRUCTION_SIZE))) };
        let here = Origin { lpid, code: Some((*mode, *pc)) };
        match event {
            Event::Began(call) | Event::Asked { call, purpose: Purpose::Reflected } => {
                self.open.remove(&lpid);
                self.begin(caller, *call, None);
            }
            Event::Asked { call, purpose: Purpose::Abort(failure) } => {
                self.explain(lpid, failure);
                self.begin(Origin { lpid, code: None }, *call, Some(failure.to_string()));
            }
            Event::Asked { call, purpose } => {
                self.begin(Origin { lpid, code: None }, *call, Some(purpose.to_string()));
            }
            Event::Answered(status) => self.end(lpid, *status),
            Event::Finished { call, result } => {
                let innermost = self.open.get(&lpid).and_then(|calls| calls.last());
                if *mode == Mode::Hypervisor || innermost.is_none_or(|open| open.call != *call) {
                    self.begin(caller, *call, None);
                }
                if let Err(why) = result {
                    self.explain(lpid, why);
                }
                self.end(lpid, result.as_ref().map_or_else(Refusal::status, |()| Status::SUCCESS));
            }
            Event::Interrupted { vector } => {
                let text = format_args!("gives way to the hypervisor's interrupt {vector:#x}");
                self.note(here, kind::INTERRUPT, text);
            }
            Event::Faulted(fault) => self.note(here, kind::EVENT, format_args!("makes {fault}")),
            Event::Remark(remark) => self.note(here, kind::NOTE, remark),
            Event::Killed(death) => self.note(here, kind::KILL, format_args!("is ended: {death}")),
        }
    }

    pub fn normal_hypercall(&mut self, registers: &Registers) {
        let (lpid, number) = (registers.hv.lpidr, registers.gpr[3]);
        if self.is_on {
            let count = abi::signature(HYPERCALLS, number).map_or(0, |it| it.arguments.len());
            let code = Some((registers.mode(), registers.pc.wrapping_sub(INSTRUCTION_SIZE)));
            self.open.remove(&lpid);
            self.begin(
                Origin { lpid, code },
                Call::hypercall(number, &registers.gpr[4..][..count]),
                None,
            );
        }
    }

    pub fn normal_fault(&mut self, registers: &Registers, fault: Fault) {
        let code = Some((registers.mode(), registers.pc));
        if self.is_on {
            let origin = Origin { lpid: registers.hv.lpidr, code };
            self.note(origin, kind::EVENT, format_args!("makes {fault}"));
        }
    }

    /// Ends its hypercall, or an abort together with its UV_ESM.
    pub fn normal_vm_resumed(&mut self, registers: &Registers) {
        let lpid = registers.hv.lpidr;
        for _ in 0..self.depth(lpid) {
            self.end(lpid, Status::from_register(registers.gpr[3]));
        }
    }

    /// Gives the innermost call the reason for its status.
    pub fn explain(&mut self, lpid: u64, reason: impl Display) {
        if let Some(open) = self.open.get_mut(&lpid).and_then(|calls| calls.last_mut()) {
            open.reason = Some(reason.to_string());
        }
    }

    /// Shows the calls that will never return.
    pub fn close(&mut self) {
        for lpid in self.open.keys().copied().collect::<Vec<_>>() {
            self.show_beginning(lpid);
        }
    }

    fn depth(&self, lpid: u64) -> u64 {
        self.open.get(&lpid).map_or(0, Vec::len) as u64
    }

    fn now_ns(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    fn begin(&mut self, origin: Origin, call: Call, purpose: Option<String>) {
        // A VM that was terminated leaves calls open, and nothing nests deeper than this.
        const DEEPEST: usize = 2;
        self.show_beginning(origin.lpid);
        let began_ns = self.now_ns();
        let calls = self.open.entry(origin.lpid).or_default();
        calls.truncate(DEEPEST);
        calls.push(Open { origin, call, began_ns, purpose, reason: None, is_shown: false });
    }

    fn show_beginning(&mut self, lpid: u64) {
        let Some(calls) = self.open.get_mut(&lpid) else { return };
        let depth = calls.len().saturating_sub(1) as u64;
        if let Some(open) = calls.last_mut().filter(|open| !open.is_shown) {
            emit_call(&self.programs, open, depth, open.began_ns, None);
            open.is_shown = true;
        }
    }

    fn end(&mut self, lpid: u64, status: Status) {
        if let Some(open) = self.open.get_mut(&lpid).and_then(Vec::pop) {
            emit_call(&self.programs, &open, self.depth(lpid), self.now_ns(), Some(status));
        }
    }

    fn note(&mut self, origin: Origin, kind: &str, text: impl Display) {
        self.show_beginning(origin.lpid);
        let site = origin.site(&self.programs);
        event!(
            target: GUEST,
            Level::INFO,
            time_ns = self.now_ns(),
            kind,
            lpid = origin.lpid,
            depth = self.depth(origin.lpid),
            caller = origin.caller(),
            text = %text,
            function = site.as_ref().and_then(|site| site.function.as_deref()),
            file = site.as_ref().and_then(|site| Some(&*site.source.as_ref()?.0)),
            line = site.as_ref().and_then(|site| Some(site.source.as_ref()?.1)),
            address = site.as_ref().map(|site| format!("{:#x}", site.address)),
        );
    }
}

fn emit_call(programs: &Programs, open: &Open, depth: u64, time_ns: u64, status: Option<Status>) {
    let Open { origin, call, began_ns, purpose, reason, is_shown } = open;
    let site = origin.site(programs);
    let name = call.name();
    event!(
        target: GUEST,
        Level::INFO,
        time_ns,
        kind = if status.is_some() { kind::HYPERCALL } else { kind::CALL },
        lpid = origin.lpid,
        depth,
        caller = origin.caller(),
        hypercall = status.and(Some(&name)),
        text = status.is_none().then_some(&name),
        arguments = %Arguments(&call.named_arguments().collect::<Vec<_>>()),
        status = status.map(|status| call.status_name(status)),
        purpose = purpose.as_ref().filter(|_| !is_shown).map(|it| format!("({it})")),
        reason = status.and(reason.as_deref()),
        duration_ns = status.map(|_| time_ns - began_ns),
        function = site.as_ref().and_then(|site| site.function.as_deref()),
        file = site.as_ref().and_then(|site| Some(&*site.source.as_ref()?.0)),
        line = site.as_ref().and_then(|site| Some(site.source.as_ref()?.1)),
        address = site.as_ref().map(|site| format!("{:#x}", site.address)),
    );
}

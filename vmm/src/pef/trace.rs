//! The ultravisor's records as trace events, nested by `depth`.
//!
//! A call with others inside it appears twice: as a `call` when it begins, and as a `hypercall`
//! with its status. Any other call appears once.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::time::{Duration, Instant};

use hypercall_engine::pef::abi::{self, HYPERCALLS, Status, ULTRACALLS};
use hypercall_engine::pef::{Call, Event, Fault, Mode, Purpose, Record, Refusal, Registers};

use super::report::Programs;
use crate::debug::trace::{self, Kind, Partition, Site, displayed};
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

    /// Emits `event` as coming from here.
    fn emit(self, programs: &Programs, depth: u64, event: trace::Event<'_>) {
        let frame = self.code.and_then(|(mode, address)| programs.locate(mode, address));
        trace::emit(&trace::Event {
            partition: Some(Partition { lpid: self.lpid, depth, caller: self.caller() }),
            site: frame.as_ref().map(|frame| Site::new(frame, frame.address)).unwrap_or_default(),
            ..event
        });
    }
}

struct Open {
    origin: Origin,
    call: Call,
    began: Duration,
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
        let is_on = trace::is_on();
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
                self.note(here, Kind::Interrupt, text);
            }
            Event::Faulted(fault) => self.note(here, Kind::Event, format_args!("makes {fault}")),
            Event::Remark(remark) => self.note(here, Kind::Note, remark),
            Event::Killed(death) => self.note(here, Kind::Kill, format_args!("is ended: {death}")),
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
            self.note(origin, Kind::Event, format_args!("makes {fault}"));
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

    fn now(&self) -> Duration {
        self.started.elapsed()
    }

    fn begin(&mut self, origin: Origin, call: Call, purpose: Option<String>) {
        // A VM that was terminated leaves calls open, and nothing nests deeper than this.
        const DEEPEST: usize = 2;
        self.show_beginning(origin.lpid);
        let began = self.now();
        let calls = self.open.entry(origin.lpid).or_default();
        calls.truncate(DEEPEST);
        calls.push(Open { origin, call, began, purpose, reason: None, is_shown: false });
    }

    fn show_beginning(&mut self, lpid: u64) {
        let Some(calls) = self.open.get_mut(&lpid) else { return };
        let depth = calls.len().saturating_sub(1) as u64;
        if let Some(open) = calls.last_mut().filter(|open| !open.is_shown) {
            emit_call(&self.programs, open, depth, open.began, None);
            open.is_shown = true;
        }
    }

    fn end(&mut self, lpid: u64, status: Status) {
        if let Some(open) = self.open.get_mut(&lpid).and_then(Vec::pop) {
            emit_call(&self.programs, &open, self.depth(lpid), self.now(), Some(status));
        }
    }

    fn note(&mut self, origin: Origin, kind: Kind, text: impl Display) {
        self.show_beginning(origin.lpid);
        let event =
            trace::Event { kind, time: self.now(), text: Some(&text), ..Default::default() };
        origin.emit(&self.programs, self.depth(origin.lpid), event);
    }
}

/// Without a status, the call has only begun.
fn emit_call(programs: &Programs, open: &Open, depth: u64, time: Duration, status: Option<Status>) {
    let Open { origin, call, began, purpose, reason, is_shown } = open;
    let (name, arguments) = (call.name(), Vec::from_iter(call.named_arguments()));
    let status = status.map(|status| call.status_name(status));
    let purpose = purpose.as_ref().filter(|_| !is_shown).map(|purpose| format!("({purpose})"));
    let common = trace::Event {
        time,
        arguments: Some(&arguments),
        purpose: displayed(&purpose),
        ..Default::default()
    };
    let event = match &status {
        None => trace::Event { kind: Kind::Call, text: Some(&name), ..common },
        Some(status) => trace::Event {
            kind: Kind::Hypercall,
            duration: Some(time - *began),
            hypercall: Some(&name),
            status: Some(status),
            reason: displayed(reason),
            ..common
        },
    };
    origin.emit(programs, depth, event);
}

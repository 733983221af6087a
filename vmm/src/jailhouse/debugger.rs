//! Cells for gdb: each CPU that has been started is a thread.
//!
//! While gdb has breakpoints or watchpoints, the CPUs are interpreted. That works on every host, and
//! changes no cell's memory.

use hypercall_engine::hedron::abi::Registers as General;
use hypercall_engine::jailhouse::{Activity, CpuId};
use hypercall_engine::x86::CpuState;
use hypercall_engine::x86::sreg::{CS, DS, ES, FS, GS, SS};
use iced_x86::Instruction;
use vmm_sys_util::eventfd::EventFd;

use super::machine::Machine;
use super::report;
use super::state::State;
use crate::debug::Memory;
use crate::debug::gdb::{Cause, Debuggee, Points, Registers, Resume, Signal, Thread, Watchpoint};
use crate::ending::Finish;
use crate::error::Error;
use crate::runtime::{MachineState, PausedBy};
use hedrun_x86::Addressing;

#[derive(Default)]
pub struct Debugger {
    pub points: Points,
    /// Stops again after one instruction.
    pub step: Option<CpuId>,
    stop: Option<(CpuId, Cause)>,
}

impl Debugger {
    pub fn steps(&self, cpu: CpuId) -> bool {
        self.step == Some(cpu) || self.points != Points::default()
    }

    /// The watchpoint that an instruction is about to touch.
    pub fn watched(&self, instruction: &Instruction, cpu: &CpuState) -> Option<Cause> {
        Watchpoint::first_hit(&self.points.watchpoints, &cpu.touches(instruction))
    }
}

impl State {
    /// Does nothing without a debugger.
    pub fn stop_for_debugger(
        &mut self,
        machine: &Machine,
        cpu: CpuId,
        cause: Cause,
    ) -> Result<(), Error> {
        let Some(debugger) = &mut self.debugger else { return Ok(()) };
        debugger.stop.get_or_insert((cpu, cause));
        self.pause(PausedBy::Debugger);
        machine.runtime.notify_debugger()
    }

    /// gdb wants one even while no cell runs.
    fn debugged_cpus(&self) -> Vec<CpuId> {
        let cpus = self.hypervisor.cpus().iter();
        let started = cpus.filter(|(_, cpu)| cpu.activity != Activity::WaitingForSipi);
        let started: Vec<_> = started.map(|(id, _)| *id).collect();
        if started.is_empty() { self.seats.keys().copied().take(1).collect() } else { started }
    }

    fn cpu_of(&self, thread: Thread) -> Option<CpuId> {
        let cpu = CpuId(thread.checked_sub(1)?.try_into().ok()?);
        self.seats.contains_key(&cpu).then_some(cpu)
    }
}

fn thread_of(cpu: CpuId) -> Thread {
    Thread::from(cpu.0) + 1
}

/// In the order of [`CpuState::gpr`].
fn general_registers(r: &mut General) -> [&mut u64; 16] {
    #[rustfmt::skip]
    let General { rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15, .. } = r;
    [rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15]
}

impl Debuggee for Machine {
    fn finish(&self) -> &Finish {
        &self.runtime.finish
    }

    fn stop_event(&self) -> &EventFd {
        &self.runtime.debugger_event
    }

    fn interrupt(&self) {
        let mut state = self.state.lock();
        let cpu = state.debugged_cpus()[0];
        state
            .debugger
            .get_or_insert_default()
            .stop
            .get_or_insert((cpu, Cause::Signal(Signal::SIGINT)));
        self.pause_and_wait(&mut state, PausedBy::Debugger);
    }

    fn take_stop(&self) -> Option<(Thread, Cause)> {
        // It fails only if there is no news.
        let _ = self.runtime.debugger_event.read();
        let mut state = self.state.lock();
        state.debugger.as_ref()?.stop?;
        self.pause_and_wait(&mut state, PausedBy::Debugger);
        let (cpu, cause) = state.debugger.as_mut()?.stop.take()?;
        Some((thread_of(cpu), cause))
    }

    fn resume(&self, points: &Points, resume: Resume) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        let [step, alone] = [resume.step, resume.alone].map(|thread| state.cpu_of(thread?));
        state.debugger = Some(Debugger { points: points.clone(), step, stop: None });
        state.board.pause.only = alone;
        match step.or(alone).filter(|cpu| state.is_at_rest(*cpu)) {
            // It would never stop, and gdb would wait for good.
            Some(cpu) => state.stop_for_debugger(self, cpu, Cause::Signal(Signal::SIGTRAP)),
            None => self.unpause(state, PausedBy::Debugger),
        }
    }

    fn detach(&self) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        (state.debugger, state.board.pause.only) = (None, None);
        self.unpause(state, PausedBy::Debugger)
    }

    fn threads(&self) -> Vec<Thread> {
        self.state.lock().debugged_cpus().into_iter().map(thread_of).collect()
    }

    fn thread_name(&self, thread: Thread) -> String {
        let state = self.state.lock();
        let name = |cpu| {
            format!("{cpu} of {} {}", state.hypervisor.cell_of(cpu), report::doing(&state, cpu))
        };
        state.cpu_of(thread).map(name).unwrap_or_default()
    }

    fn registers(&self, thread: Thread) -> Option<Registers> {
        let state = self.state.lock();
        let seat = &state.seats[&state.cpu_of(thread)?];
        let CpuState { gpr, rip, rflags, segments, .. } = seat.registers.unwrap_or_default();
        let (fs_base, gs_base, cs) = (segments[FS].base, segments[GS].base, segments[CS].selector);
        let mut general = General { rip, rflags, fs_base, gs_base, cs, ..General::default() };
        general_registers(&mut general).into_iter().zip(gpr).for_each(|(to, from)| *to = from);
        let segments = [CS, SS, DS, ES, FS, GS].map(|index| segments[index].selector);
        Some(Registers { general, segments, fpu: seat.fpu.clone() })
    }

    fn set_registers(&self, thread: Thread, new: &Registers) -> Option<()> {
        let mut state = self.state.lock();
        let cpu = state.cpu_of(thread).filter(|cpu| state.hypervisor.may_run(*cpu))?;
        let (seat, mut general) = (state.seat(cpu), new.general);
        let registers = seat.registers.as_mut()?;
        (registers.rip, registers.rflags) = (general.rip, general.rflags | 2);
        registers.gpr = general_registers(&mut general).map(|value| *value);
        seat.fpu.take_up_to_avx(&new.fpu, self.host.xcr0());
        seat.is_edited = true;
        Some(())
    }

    fn read(&self, thread: Thread, address: u64, bytes: &mut [u8]) -> usize {
        let state = self.state.lock();
        let linear = |cpu| Some(state.linear(cpu, state.seats[&cpu].registers?));
        state.cpu_of(thread).and_then(linear).map_or(0, |linear| linear.read(address, bytes))
    }

    fn write(&self, thread: Thread, address: u64, bytes: &[u8]) -> Option<()> {
        let state = self.state.lock();
        let cpu = state.cpu_of(thread)?;
        state.linear(cpu, state.seats[&cpu].registers?).write(address, bytes)
    }

    fn monitor(&self, command: &str) -> String {
        let mut state = self.state.lock();
        match command.trim() {
            "report" => report::overview(&mut state).join("\n") + "\n",
            "console" => String::from_utf8_lossy(&super::escaped(&state.board.console.since(0))).into(),
            _ => "report   Show what each cell and CPU is doing\nconsole  Show the hypervisor's console\n".into(),
        }
    }
}

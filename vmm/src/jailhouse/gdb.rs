//! Cells for gdb: each CPU that has been started is a thread.

use hedrun_memory::GuestVirtual;
use hypercall_engine::hedron::abi::Registers as General;
use hypercall_engine::jailhouse::{Activity, CpuId};
use hypercall_engine::x86::CpuState;
use hypercall_engine::x86::sreg::{CS, DS, ES, FS, GS, SS};
use vmm_sys_util::eventfd::EventFd;

use super::console::escaped;
use super::debugger::Debugger;
use super::machine::Machine;
use super::report;
use super::state::State;
use crate::debug::Memory;
use crate::debug::gdb::{Cause, Debuggee, Points, Registers, Resume, Signal, Thread};
use crate::ending::Finish;
use crate::error::Error;
use crate::runtime::PausedBy;

/// gdb wants one even while no cell runs.
fn debugged_cpus(state: &State) -> Vec<CpuId> {
    let cpus = state.hypervisor.cpus().iter();
    let started = cpus.filter(|(_, cpu)| cpu.activity != Activity::WaitingForSipi);
    let started: Vec<_> = started.map(|(id, _)| *id).collect();
    if started.is_empty() { state.cpus.ids().take(1).collect() } else { started }
}

fn cpu_of(state: &State, thread: Thread) -> Option<CpuId> {
    state.cpus.ids().find(|cpu| thread_of(*cpu) == thread)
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
        let cpu = debugged_cpus(&state)[0];
        state
            .debugger
            .get_or_insert_default()
            .stop
            .get_or_insert((cpu, Cause::Signal(Signal::SIGINT)));
        self.pause_and_wait(&mut state, PausedBy::Debugger);
    }

    fn take_stop(&self) -> Option<(Thread, Cause)> {
        // It fails only if there is no stop.
        let _ = self.runtime.debugger_event.read();
        let mut state = self.state.lock();
        state.debugger.as_ref()?.stop?;
        self.pause_and_wait(&mut state, PausedBy::Debugger);
        let (cpu, cause) = state.debugger.as_mut()?.stop.take()?;
        Some((thread_of(cpu), cause))
    }

    fn resume(&self, points: &Points, resume: Resume) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        let [step, alone] = [resume.step, resume.alone].map(|thread| cpu_of(state, thread?));
        state.debugger = Some(Debugger { points: points.clone(), step, stop: None });
        state.board.pause.only = alone;
        match step.or(alone).filter(|cpu| state.is_blocked(*cpu)) {
            // It would never stop, and gdb would wait for good.
            Some(cpu) => {
                state.stop_for_debugger(&self.runtime, cpu, Cause::Signal(Signal::SIGTRAP))
            }
            None => self.unpause(state, PausedBy::Debugger),
        }
    }

    fn detach(&self) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        (state.debugger, state.board.pause.only) = (None, None);
        self.unpause(state, PausedBy::Debugger)
    }

    fn threads(&self) -> Vec<Thread> {
        debugged_cpus(&self.state.lock()).into_iter().map(thread_of).collect()
    }

    fn thread_name(&self, thread: Thread) -> String {
        let state = self.state.lock();
        let name = |cpu| {
            format!("{cpu} of {} {}", state.hypervisor.cell_of(cpu), report::doing(&state, cpu))
        };
        cpu_of(&state, thread).map(name).unwrap_or_default()
    }

    fn registers(&self, thread: Thread) -> Option<Registers> {
        let state = self.state.lock();
        let cpu = &state.cpus[cpu_of(&state, thread)?];
        let CpuState { gpr, rip, rflags, segments, .. } = cpu.registers.unwrap_or_default();
        let (fs_base, gs_base, cs) = (segments[FS].base, segments[GS].base, segments[CS].selector);
        let mut general = General { rip, rflags, fs_base, gs_base, cs, ..General::default() };
        general_registers(&mut general).into_iter().zip(gpr).for_each(|(to, from)| *to = from);
        let segments = [CS, SS, DS, ES, FS, GS].map(|index| segments[index].selector);
        Some(Registers { general, segments, fpu: cpu.fpu.clone() })
    }

    fn set_registers(&self, thread: Thread, new: &Registers) -> Option<()> {
        let mut state = self.state.lock();
        let cpu = cpu_of(&state, thread).filter(|cpu| state.hypervisor.may_run(*cpu))?;
        let (thread, mut general) = (&mut state.cpus[cpu], new.general);
        let registers = thread.registers.as_mut()?;
        (registers.rip, registers.rflags) = (general.rip, general.rflags | 2);
        registers.gpr = general_registers(&mut general).map(|value| *value);
        thread.fpu.take_up_to_avx(&new.fpu, self.xcr0);
        thread.is_edited = true;
        Some(())
    }

    fn read(&self, thread: Thread, address: u64, bytes: &mut [u8]) -> usize {
        let state = self.state.lock();
        let linear = |cpu| Some(state.linear(cpu, state.cpus[cpu].registers?));
        cpu_of(&state, thread).and_then(linear).map_or(0, |linear| linear.read(address, bytes))
    }

    fn write(&self, thread: Thread, address: u64, bytes: &[u8]) -> Option<()> {
        let state = self.state.lock();
        let cpu = cpu_of(&state, thread)?;
        state.linear(cpu, state.cpus[cpu].registers?).write(GuestVirtual(address), bytes)
    }

    fn monitor(&self, command: &str) -> String {
        let mut state = self.state.lock();
        match command.trim() {
            "report" => report::overview(&mut state).join("\n") + "\n",
            "console" => String::from_utf8_lossy(&escaped(&state.board.console.since(0))).into(),
            _ => "report   Show what each cell and CPU is doing\nconsole  Show the hypervisor's console\n".into(),
        }
    }
}

//! What gdb can do to the machine.

mod monitor;

use std::path::PathBuf;

use hypercall_engine::hedron::abi::Registers as General;
use hypercall_engine::hedron::{EcId, PdId};
use hypercall_engine::x86::{CpuState, sreg};
#[cfg(feature = "fuzzing")]
pub use monitor::Command as MonitorCommand;
use vmm_sys_util::eventfd::EventFd;

use super::guards::Guards;
use super::machine::Machine;
use super::report;
use super::state::State;
use super::vcpu::GuestLinear;
use crate::debug::gdb::{Cause, Debuggee, Points, Registers, Resume, SEGMENTS, Signal, Thread};
use crate::debug::{Memory, ProgramId};
use crate::ending::Finish;
use crate::error::Error;
use crate::message::say;
use crate::runtime::PausedBy;

/// gdb is told of at most this many ECs.
const MOST_THREADS: usize = 4096;

impl Debuggee for Machine {
    fn finish(&self) -> &Finish {
        &self.runtime.finish
    }

    fn stop_event(&self) -> &EventFd {
        &self.runtime.debugger_event
    }

    fn interrupt(&self) {
        let mut guard = self.state.lock();
        let state = &mut *guard;
        let debugger = state.debugger.get_or_insert_default();
        debugger.interrupt(&state.kernel, &mut state.cpus, Cause::Signal(Signal::SIGINT));
        self.wait_until_stopped(&mut guard);
    }

    fn take_stop(&self) -> Option<(Thread, Cause)> {
        // It fails only if there is no stop.
        let _ = self.runtime.debugger_event.read();
        let mut state = self.state.lock();
        state.debugger.as_ref().filter(|debugger| debugger.has_stop())?;
        self.wait_until_stopped(&mut state);
        let (ec, cause) = state.debugger.as_mut()?.take_stop()?;
        Some((ec.0, cause))
    }

    fn resume(&self, points: &Points, resume: Resume) -> Result<(), Error> {
        let mut state = self.state.lock();
        state.debugger.get_or_insert_default();
        if let Some((debugger, target)) = state.debugging()
            && debugger.resume(target, points, resume)?
        {
            if let Some(timeline) = &mut state.timeline {
                (timeline.reverse, timeline.watched) = (resume.reverse, None);
            }
            state.unpause(PausedBy::Debugger);
        }
        state.apply_pending(&self.runtime, None)
    }

    fn can_reverse(&self) -> bool {
        self.tsc.counted.is_some()
    }

    fn detach(&self) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        (state.debugger, state.cpus.pause.only) = (None, None);
        if let Some(kvm) = &mut state.kvm {
            kvm.page_tables.set_guards(&state.kernel, Guards::default())?;
        }
        state.unpause(PausedBy::Debugger);
        state.apply_pending(&self.runtime, None)
    }

    fn threads(&self) -> Vec<Thread> {
        self.state.lock().kernel.ecs().take(MOST_THREADS).map(|(id, _)| id.0).collect()
    }

    fn thread_name(&self, thread: Thread) -> String {
        let state = self.state.lock();
        let (kernel, id) = (&state.kernel, EcId(thread));
        let name = |ec| {
            format!("{} {}", report::name(&state.view(), id, ec), report::doing(kernel, id, ec))
        };
        kernel.ec(id).map_or_else(|| format!("{id} is gone"), name)
    }

    fn registers(&self, thread: Thread) -> Option<Registers> {
        let (state, id) = (&mut *self.state.lock(), EcId(thread));
        let ec = state.kernel.ec(id)?;
        let general = ec.user_registers();
        let segments = match &ec.vcpu {
            Some(vcpu) => selectors(&vcpu.vmcs.cpu),
            None => SEGMENTS.map(|name| if name == "cs" { general.cs } else { General::USER_SS }),
        };
        Some(Registers { general, segments, fpu: state.fpus.of(id).clone() })
    }

    fn set_registers(&self, thread: Thread, registers: &Registers) -> Option<()> {
        let (state, id) = (&mut *self.state.lock(), EcId(thread));
        begin_edit(state)?;
        state.kernel.set_user_registers(id, &registers.general)?;
        let xcr0 = self.kvm.as_ref().map_or(state.kernel.features().xcr0, |kvm| kvm.host.xcr0());
        state.fpus.of(id).take_up_to_avx(&registers.fpu, xcr0);
        Some(())
    }

    fn read(&self, thread: Thread, address: u64, bytes: &mut [u8]) -> usize {
        let state = self.state.lock();
        // gdb compares values in the thread that has stopped, which may have the memory elsewhere.
        if let Some((watched, physical)) =
            state.timeline.as_ref().and_then(|it| it.watched.as_ref())
            && watched.contains(&address)
            && bytes.len() as u64 <= watched.end - address
        {
            return self
                .ram
                .try_read(physical + (address - watched.start), bytes)
                .map_or(0, |()| bytes.len());
        }
        let Some(ec) = state.kernel.ec(EcId(thread)) else { return 0 };
        match GuestLinear::of(&state.kernel, &self.ram, ec) {
            Some(guest) => guest.read(address, bytes),
            None => state.view().address_space(ec.pd).read(address, bytes),
        }
    }

    fn write(&self, thread: Thread, address: u64, bytes: &[u8]) -> Option<()> {
        let mut state = self.state.lock();
        begin_edit(&mut state)?;
        let ec = state.kernel.ec(EcId(thread))?;
        match GuestLinear::of(&state.kernel, &self.ram, ec) {
            Some(guest) => bytes.iter().enumerate().try_for_each(|(index, byte)| {
                self.ram.try_write(guest.translate(address.checked_add(index as u64)?)?, &[*byte])
            }),
            None => (state.view().address_space(ec.pd).write(address, bytes) == bytes.len())
                .then_some(()),
        }
    }

    fn monitor(&self, command: &str) -> String {
        monitor::execute(self, command)
    }

    fn programs(&self) -> Vec<(ProgramId, PathBuf)> {
        let state = self.state.lock();
        let view = state.view();
        view.symbols.other_programs(&view.address_space(PdId::ROOT))
    }

    fn program_of(&self, thread: Thread) -> Option<ProgramId> {
        let state = self.state.lock();
        let view = state.view();
        view.symbols.program_in(&view.address_space(view.kernel.ec(EcId(thread))?.pd))
    }

    fn read_code(&self, program: ProgramId, address: u64, bytes: &mut [u8]) -> usize {
        self.state.lock().view().symbols.read_code(program, address, bytes)
    }
}

fn begin_edit(state: &mut State) -> Option<()> {
    let allowed = state.timeline.as_mut().map_or(Some(()), |timeline| timeline.begin_edit());
    if allowed.is_none() {
        say!("gdb cannot change a run that is being recorded or replayed");
    }
    allowed
}

/// In gdb's order.
fn selectors(cpu: &CpuState) -> [u16; 6] {
    [sreg::CS, sreg::SS, sreg::DS, sreg::ES, sreg::FS, sreg::GS]
        .map(|index| cpu.segments[index].selector)
}

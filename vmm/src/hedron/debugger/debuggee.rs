//! What gdb can do to the machine.

use hypercall_engine::hedron::abi::Registers as General;
use hypercall_engine::hedron::{Activity, EcId};
use vmm_sys_util::eventfd::EventFd;

use super::{Step, guest, monitor};
use crate::debug::Memory;
use crate::debug::gdb::{Cause, Debuggee, Points, Registers, Resume, SEGMENTS, Signal, Thread};
use crate::ending::Finish;
use crate::error::Error;
use crate::hedron::machine::Machine;
use crate::hedron::report;
use crate::hedron::vcpu::GuestLinear;
use crate::hold::Holder;

/// gdb is told of at most this many ECs.
const MOST_THREADS: usize = 4096;

impl Debuggee for Machine {
    fn finish(&self) -> &Finish {
        &self.finish
    }

    fn stop_event(&self) -> &EventFd {
        &self.debugger_news
    }

    fn interrupt(&self) {
        let mut state = self.state.lock();
        state.debugger.get_or_insert_default();
        state.interrupt_for_debugger(Signal::SIGINT);
        self.await_standstill(&mut state);
    }

    fn take_stop(&self) -> Option<(Thread, Cause)> {
        // It fails only if there is no news.
        let _ = self.debugger_news.read();
        let mut state = self.state.lock();
        state.debugger.as_ref()?.stop?;
        self.await_standstill(&mut state);
        let debugger = state.debugger.as_mut()?;
        let (ec, cause) = debugger.stop.take()?;
        (debugger.step, debugger.alone) = (None, None);
        Some((ec.0, cause))
    }

    fn resume(&self, points: &Points, resume: Resume) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        let debugger = state.debugger.get_or_insert_default();
        let alive = |thread: Option<Thread>| {
            let ec = state.kernel.ec(EcId(thread?))?;
            (!matches!(ec.activity, Activity::Dead(_))).then_some((EcId(thread?), ec))
        };
        debugger.points = points.clone();
        debugger.alone = resume.alone.map(EcId);
        debugger.step =
            alive(resume.step).map(|(id, ec)| Step { ec: id, rip: Some(ec.user_registers().rip) });
        state.hold.only = alive(resume.alone).map(|(_, ec)| ec.cpu);
        if let Some(dead) = resume.alone.filter(|_| state.hold.only.is_none()) {
            // It would never stop, and gdb would wait for good.
            state.stop_for_debugger(EcId(dead), Cause::Signal(Signal::SIGTRAP));
        } else if debugger.stop.is_none() {
            state.apply_guards()?;
            state.end_hold(Holder::Debugger);
        }
        state.settle(self, None)
    }

    fn detach(&self) -> Result<(), Error> {
        let mut state = self.state.lock();
        (state.debugger, state.hold.only) = (None, None);
        state.apply_guards()?;
        state.end_hold(Holder::Debugger);
        state.settle(self, None)
    }

    fn threads(&self) -> Vec<Thread> {
        self.state.lock().kernel.ecs().take(MOST_THREADS).map(|(id, _)| id.0).collect()
    }

    fn thread_name(&self, thread: Thread) -> String {
        let (kernel, id) = (&self.state.lock().kernel, EcId(thread));
        let name = |ec| format!("{} {}", report::name(id, ec), report::doing(kernel, id, ec));
        kernel.ec(id).map_or_else(|| format!("{id} is gone"), name)
    }

    fn registers(&self, thread: Thread) -> Option<Registers> {
        let (state, id) = (&mut *self.state.lock(), EcId(thread));
        let ec = state.kernel.ec(id)?;
        let general = ec.user_registers();
        let segments = match &ec.vcpu {
            Some(vcpu) => guest::selectors(&vcpu.vmcs.cpu),
            None => SEGMENTS.map(|name| if name == "cs" { general.cs } else { General::USER_SS }),
        };
        Some(Registers { general, segments, fpu: state.fpus.of(id).clone() })
    }

    fn set_registers(&self, thread: Thread, registers: &Registers) -> Option<()> {
        let (state, id) = (&mut *self.state.lock(), EcId(thread));
        state.kernel.set_user_registers(id, &registers.general)?;
        state.fpus.of(id).take_up_to_avx(&registers.fpu, self.vm.host.xcr0());
        Some(())
    }

    fn read(&self, thread: Thread, address: u64, bytes: &mut [u8]) -> usize {
        let state = self.state.lock();
        let Some(ec) = state.kernel.ec(EcId(thread)) else { return 0 };
        match GuestLinear::of(&state, ec) {
            Some(guest) => guest.read(address, bytes),
            None => state.address_space(ec.pd).read(address, bytes),
        }
    }

    fn write(&self, thread: Thread, address: u64, bytes: &[u8]) -> Option<()> {
        let state = self.state.lock();
        let ec = state.kernel.ec(EcId(thread))?;
        match GuestLinear::of(&state, ec) {
            Some(guest) => bytes.iter().enumerate().try_for_each(|(index, byte)| {
                state.ram.try_write(guest.translate(address.checked_add(index as u64)?)?, &[*byte])
            }),
            None => (state.address_space(ec.pd).write(address, bytes) == bytes.len()).then_some(()),
        }
    }

    fn monitor(&self, command: &str) -> String {
        monitor::execute(self, command)
    }
}

//! One run of a thread in ring 3 of KVM: the way in, its device accesses, and the way out.

use hedrun_kvm::{Exit, KvmError, Vcpu};
use hedrun_memory::GuestPhysical;
use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::hedron::{CpuId, Run, Stop};
use hypercall_engine::x86::is_canonical;
use rustix::thread::{CpuSet, sched_setaffinity};

use crate::error::{Context, Error};
use crate::hedron::address_space::AddressSpace;
use crate::hedron::alarm::CpuAlarm;
use crate::hedron::machine::Machine;
use crate::hedron::placement::Credit;
use crate::hedron::soft::LONGEST_OUTPUT_DELAY;
use crate::hedron::state::State;
use crate::hedron::trap::Trap;
use crate::hedron::user_mode::{DOORBELL, Kvm, KvmVm, LiveFpu, OwnCpu, Roots, SYSCALL_ENTRY, View};
use crate::tsc::Tsc;

/// The first few exits are slow, and the host disturbs some others.
const EXITS_TO_TIME: usize = 12;

/// What one CPU keeps from one thread to the next.
pub struct KvmThreads<'a> {
    machine: &'a Machine,
    kvm: &'a Kvm,
    vm: &'a KvmVm,
    id: CpuId,
    processor: Vcpu,
    fpu: LiveFpu,
    /// The device accesses of the present run.
    accesses: u64,
}

/// Guests with several CPUs tell them apart by `rdtscp`. Where that shows the host's core, CPU n
/// has to run on core n. A lone CPU stays free to move, so that parallel runs spread out.
fn move_to_own_core(kvm: &Kvm, cpus: usize, id: CpuId) -> rustix::io::Result<()> {
    if cpus == 1 || !(0..cpus).all(|core| kvm.affinity.is_set(core)) {
        return Ok(());
    }
    let mut own = CpuSet::new();
    own.set(id.index());
    sched_setaffinity(None, &own)
}

impl<'a> KvmThreads<'a> {
    /// Makes the VM too, if this is the first CPU to need it.
    pub fn new(machine: &'a Machine, state: &mut State, id: CpuId) -> Result<Self, Error> {
        let kvm = machine.kvm.as_ref().expect("threads are placed on KVM only if there is one");
        let (vm, host) = (kvm.make_vm(&machine.ram)?, &kvm.host);
        if state.kvm.is_none() {
            state.kvm = Some(kvm.make_state(&machine.ram, state.pc())?);
        }
        let mut processor = vm.take_vcpu(id)?;
        if !host.virtualizes_tsc_aux() {
            move_to_own_core(kvm, state.cpus.ids().len(), id).cannot("choose a CPU's core")?;
        }
        processor.set_up_user_mode(&vm.stubs.layout(id))?;
        Ok(Self { machine, kvm, vm, id, processor, fpu: LiveFpu::default(), accesses: 0 })
    }

    pub fn own_cpu(&mut self) -> OwnCpu<'_> {
        OwnCpu { vcpu: &self.processor, fpu: &mut self.fpu }
    }

    pub fn prepare(
        &mut self,
        state: &mut State,
        run: &Run,
        is_unguarded: bool,
    ) -> Result<Roots, Error> {
        self.fpu.switch_to(run.ec, &self.processor, &mut state.fpus)?;
        let (kernel, kvm) = state.kernel_and_kvm();
        kvm.page_tables.enter(
            kernel,
            self.id,
            run.pd,
            if is_unguarded { View::Unguarded } else { View::Normal },
        )
    }

    pub fn normalize(&self, state: &mut State, run: &Run, trap: &mut Trap) -> Result<(), Error> {
        let (kernel, kvm) = state.kernel_and_kvm();
        let space = AddressSpace { kernel, ram: &self.machine.ram, pd: run.pd };
        trap.normalize(self.id, space, &mut kvm.page_tables, &self.kvm.host)
    }

    /// The TSC ticks of a way in and out through the syscall stub. None if a kick has come between.
    pub fn time_exit(&mut self, page_table: u64) -> Result<Option<u64>, Error> {
        let registers =
            Registers { rip: SYSCALL_ENTRY, rflags: Registers::BASE_FLAGS, ..Registers::default() };
        let mut least = u64::MAX;
        for _ in 0..EXITS_TO_TIME {
            let start = Tsc::now();
            self.processor.load_user_registers(&registers, page_table);
            if !matches!(self.processor.run()?, Exit::MmioWrite { .. }) {
                return Ok(None);
            }
            least = least.min(Tsc::now().saturating_sub(start));
        }
        Ok(Some(least))
    }

    /// Runs the thread, and serves its device accesses, until the kernel has to look at it. Returns also
    /// how many accesses there were. There is no trap if the run has ended.
    pub fn execute(
        &mut self,
        alarm: &mut CpuAlarm,
        (registers, roots): (&Registers, Roots),
        until: u64,
        credit: Option<Credit>,
    ) -> Result<(Option<Trap>, u64), Error> {
        self.load(registers, roots);
        // Console output is queued until the next exit.
        alarm.set(until.min(Tsc::now() + self.machine.tsc.ticks(LONGEST_OUTPUT_DELAY)))?;
        let trap = self.run_until_trap(alarm, credit)?;
        if !self.vm.console_queue.is_empty() {
            self.machine.with_devices(|_, _| ())?;
        }
        Ok((trap, std::mem::take(&mut self.accesses)))
    }

    /// With VMX or SVM, the guest changes its own CR3 far more cheaply than hedrun can.
    fn load(&mut self, registers: &Registers, roots: Roots) {
        let is_switch = roots.previous == Some(self.processor.page_table());
        // For any other RIP, `iretq` would fault in ring 0.
        if is_switch && self.kvm.host.has_virtualization() && is_canonical(registers.rip) {
            let entry = self.vm.stubs.prepare_switch(self.id, registers, roots.current);
            self.processor.load_kernel_registers(&entry);
        } else {
            self.processor.load_user_registers(registers, roots.current);
        }
    }

    fn run_until_trap(
        &mut self,
        alarm: &mut CpuAlarm,
        credit: Option<Credit>,
    ) -> Result<Option<Trap>, Error> {
        let start = Tsc::now();
        let machine = self.machine;
        let mut owes_trap = false;
        while !machine.runtime.finish.is_reached() {
            let exit = self.processor.run()?;
            let is_access = exit.is_access();
            let is_write = matches!(exit, Exit::PortWrite { .. } | Exit::MmioWrite { .. });
            match exit {
                Exit::MmioWrite { address: GuestPhysical(DOORBELL) } => {
                    if let Some(trap) = Trap::at_doorbell(&mut self.processor) {
                        return Ok(Some(trap));
                    }
                }
                Exit::Halt => {
                    let trap = Trap::at_halt(&mut self.processor, self.id, &self.vm.stubs);
                    return Ok(Some(trap.ok_or(unexpected("a halt outside the stubs"))?));
                }
                Exit::Interrupted { interruptible: true } if owes_trap => {
                    return Ok(Some(Trap::stepped(&mut self.processor)));
                }
                Exit::Interrupted { interruptible: true } => {
                    return Ok(Some(Trap::kicked(&mut self.processor)));
                }
                Exit::Interrupted { interruptible: false } => {
                    // Let it reach a stub or the next instruction, and then kick it again.
                    alarm.take_kick();
                    alarm.adapt_shortest_run(true);
                    alarm.set(0)?;
                }
                Exit::EmulationFailed => {
                    return Ok(Some(Trap::emulation_failed(&mut self.processor)));
                }
                Exit::PortRead { port, size } => machine.with_devices(|pc, now| {
                    let accesses = self.processor.data().chunks_mut(size);
                    accesses.for_each(|access| pc.read_port(port, access, now));
                })?,
                Exit::PortWrite { port, size } => machine.with_devices(|pc, now| {
                    let accesses = self.processor.data().chunks(size);
                    accesses.for_each(|access| pc.write_port(port, access, now));
                })?,
                Exit::MmioRead { address } => {
                    machine.with_devices(|pc, now| {
                        pc.read_mmio(address.0, self.processor.data(), now)
                    })?;
                }
                Exit::MmioWrite { address } => {
                    machine.with_devices(|pc, now| {
                        pc.write_mmio(address.0, self.processor.data(), now)
                    })?;
                }
                Exit::Msr { .. }
                | Exit::TripleFault
                | Exit::MemoryFault
                | Exit::InternalError
                | Exit::FailedEntry
                | Exit::Refused => return Err(exit.unexpected().into()),
            }
            // KVM forgets the trap flag after a write that it emulates. A kick lets it finish the
            // instruction, and shows whether it has an exception to deliver.
            owes_trap =
                is_write && self.processor.user_registers().rflags & Registers::TRAP_FLAG != 0;
            self.accesses += u64::from(is_access);
            let is_used_up =
                |credit: Credit| credit.is_used_up(Tsc::now().saturating_sub(start), self.accesses);
            if owes_trap || is_access && credit.is_some_and(is_used_up) {
                alarm.kicker.kick();
            }
        }
        let in_user_mode = self.processor.user_registers().cs & 3 == 3;
        Ok(in_user_mode
            .then(|| Trap::kicked(&mut self.processor))
            .filter(|t| t.stop == Stop::Interrupted))
    }
}

fn unexpected(what: &str) -> KvmError {
    KvmError::UnexpectedExit(what.into())
}

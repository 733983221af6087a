//! `KVM_RUN`, and all else that goes through the vCPU's `kvm_run` structure.

use std::{io, slice};

use hedrun_memory::GuestPhysical;
use kvm_bindings::{KVM_EXIT_IO, KVM_INTERNAL_ERROR_EMULATION, KVMIO, kvm_interrupt, kvm_run};
use kvm_ioctls::VcpuExit;
use vmm_sys_util::ioctl::ioctl_with_ref;

use super::error::{KvmError, cannot};
use super::exit::Exit;
use super::kick;
use super::vcpu::Vcpu;

vmm_sys_util::ioctl_iow_nr!(KVM_INTERRUPT, KVMIO, 0x86, kvm_interrupt);

impl Vcpu {
    /// Runs until the next exit. A pending [kick](kick::take_kick) ends it before any new
    /// instruction.
    pub fn run(&mut self) -> Result<Exit, KvmError> {
        self.follow_tsc()?;
        let immediate_exit = &raw mut self.fd.get_kvm_run().immediate_exit;
        // SAFETY: the flag lies in the vCPU's mapping, which lives as long as `self`.
        unsafe { kick::kickable(immediate_exit, || self.enter()) }
    }

    /// Whether the next run would begin by completing an [access](Exit::is_access).
    pub fn has_unfinished_access(&self) -> bool {
        self.has_unfinished_access
    }

    /// Takes the instruction behind the last exit up to its next access or its end, and starts no
    /// other. None if it is over already.
    pub fn continue_access(&mut self) -> Result<Option<Exit>, KvmError> {
        if !self.has_unfinished_access {
            return Ok(None);
        }
        self.fd.set_kvm_immediate_exit(1);
        self.enter().map(Some)
    }

    /// Takes that instruction to its end, with whatever data is there. It stays
    /// [unfinished](Self::has_unfinished_access) only if KVM refuses the state.
    pub fn finish_access(&mut self) -> Result<(), KvmError> {
        // KVM takes a wide or repeated access in pieces, at most 1024 before it gives way.
        while self.continue_access()?.is_some_and(Exit::is_access) {}
        Ok(())
    }

    /// A VM's first run forks a thread of the kernel, and some kernels turn a signal at that moment into
    /// ENOMEM for good. This run is safe from signals, and ends before the guest's first instruction.
    pub(super) fn run_once_without_guest(&mut self) -> Result<(), KvmError> {
        self.fd.set_kvm_immediate_exit(1);
        let ran = kick::without_signals(|| self.enter());
        self.fd.set_kvm_immediate_exit(0);
        ran.map(drop)
    }

    pub(super) fn enter(&mut self) -> Result<Exit, KvmError> {
        let interrupted = Exit::Interrupted { interruptible: false };
        let mut exit = match self.fd.run() {
            Ok(VcpuExit::IoIn(port, _)) => Exit::PortRead { port, size: 0 },
            Ok(VcpuExit::IoOut(port, _)) => Exit::PortWrite { port, size: 0 },
            Ok(VcpuExit::MmioRead(at, _)) => Exit::MmioRead { address: GuestPhysical(at) },
            Ok(VcpuExit::MmioWrite(at, _)) => Exit::MmioWrite { address: GuestPhysical(at) },
            Ok(VcpuExit::X86Rdmsr(msr)) => Exit::Msr { index: msr.index, written: None },
            Ok(VcpuExit::X86Wrmsr(msr)) => Exit::Msr { index: msr.index, written: Some(msr.data) },
            Ok(VcpuExit::Hlt) => Exit::Halt,
            Ok(
                VcpuExit::IrqWindowOpen | VcpuExit::SetTpr | VcpuExit::Debug(_) | VcpuExit::Intr,
            ) => interrupted,
            Ok(VcpuExit::Shutdown) => Exit::TripleFault,
            Ok(VcpuExit::MemoryFault { .. }) => Exit::MemoryFault,
            Ok(VcpuExit::InternalError) => Exit::EmulationFailed,
            Ok(VcpuExit::Exception) => Exit::InternalError,
            Ok(VcpuExit::FailEntry(..)) => Exit::FailedEntry,
            Ok(other) => return Err(KvmError::UnexpectedExit(format!("{other:?}"))),
            Err(error) => match error.errno() {
                libc::EINTR => interrupted,
                libc::EFAULT => Exit::MemoryFault,
                // KVM checks the state before it completes an access, so that one stays unfinished.
                libc::EINVAL => return Ok(Exit::Refused),
                _ => return Err(cannot("run a vCPU")(error)),
            },
        };
        // kvm-ioctls leaves these details out.
        let shared = self.fd.get_kvm_run();
        match &mut exit {
            Exit::PortRead { size, .. } | Exit::PortWrite { size, .. } => {
                // SAFETY: this exit selects that field of the union.
                *size = unsafe { shared.__bindgen_anon_1.io.size }.into();
            }
            Exit::EmulationFailed => {
                // SAFETY: this exit selects that field of the union.
                let suberror = unsafe { shared.__bindgen_anon_1.internal.suberror };
                if suberror != KVM_INTERNAL_ERROR_EMULATION {
                    exit = Exit::InternalError;
                }
            }
            Exit::Interrupted { interruptible } => {
                *interruptible = shared.ready_for_interrupt_injection != 0;
            }
            _ => {}
        }
        self.has_unfinished_access = exit.is_access();
        Ok(exit)
    }

    /// What the `rdmsr` or `wrmsr` of the last exit gets. None raises #GP.
    pub fn answer_msr(&mut self, value: Option<u64>) {
        let exit = &mut self.fd.get_kvm_run().__bindgen_anon_1;
        (exit.msr.error, exit.msr.data) = (value.is_none().into(), value.unwrap_or(0));
    }

    /// The bytes of the last exit's access to a port or to memory.
    pub fn data(&mut self) -> &mut [u8] {
        let shared: *mut kvm_run = self.fd.get_kvm_run();
        // SAFETY: the union's fields are plain bytes. For a port, KVM puts the data at that offset
        // within the vCPU's mapping, which lives as long as `self`.
        unsafe {
            let exit = &mut (*shared).__bindgen_anon_1;
            if (*shared).exit_reason == KVM_EXIT_IO {
                let size = exit.io.count as usize * usize::from(exit.io.size);
                slice::from_raw_parts_mut(
                    shared.cast::<u8>().add(exit.io.data_offset as usize),
                    size,
                )
            } else {
                &mut exit.mmio.data[..(exit.mmio.len as usize).min(8)]
            }
        }
    }

    /// The task priority class, which KVM keeps for a guest without an APIC.
    pub fn cr8(&mut self) -> &mut u64 {
        &mut self.fd.get_kvm_run().cr8
    }

    /// As of the last exit, and false once an interrupt or a new state has gone in since.
    pub fn can_take_interrupt(&mut self) -> bool {
        let shared = self.fd.get_kvm_run();
        shared.ready_for_interrupt_injection != 0 && shared.if_flag != 0
    }

    /// Injects an external interrupt. Only if the vCPU [can take one](Self::can_take_interrupt).
    pub fn interrupt(&mut self, vector: u8) -> Result<(), KvmError> {
        self.fd.get_kvm_run().ready_for_interrupt_injection = 0;
        let interrupt = kvm_interrupt { irq: vector.into() };
        // SAFETY: the kernel only reads the structure, which is a live local.
        match unsafe { ioctl_with_ref(&self.fd, KVM_INTERRUPT(), &interrupt) } {
            0 => Ok(()),
            _ => Err(cannot("inject an interrupt")(io::Error::last_os_error())),
        }
    }

    /// Whether runs end as soon as the guest can take an interrupt.
    pub fn request_interrupt_window(&mut self, wanted: bool) {
        self.fd.get_kvm_run().request_interrupt_window = wanted.into();
    }
}

//! A KVM vCPU, in whatever mode its guest runs.

use std::sync::Arc;

use kvm_bindings::{
    KVM_INTERNAL_ERROR_EMULATION, KVM_VCPU_TSC_CTRL, KVM_VCPU_TSC_OFFSET, KVMIO, Msrs,
    kvm_device_attr, kvm_msr_entry, kvm_xcrs, kvm_xsave,
};
use kvm_ioctls::{VcpuExit, VcpuFd};
use vmm_sys_util::ioctl::ioctl_with_ref;

use super::error::{KvmError, cannot};
use super::{Exit, FpuState, Vm, kick};

// kvm-ioctls wraps this for the vCPUs of other architectures only.
vmm_sys_util::ioctl_iow_nr!(KVM_SET_DEVICE_ATTR, KVMIO, 0xe1, kvm_device_attr);

pub struct Vcpu {
    pub(super) fd: VcpuFd,
    pub(super) vm: Arc<Vm>,
}

impl Vcpu {
    pub(super) fn new(fd: VcpuFd, vm: Arc<Vm>, apic_id: u16) -> Result<Self, KvmError> {
        fd.set_cpuid2(&vm.host.cpuid_of(apic_id)).map_err(cannot("set CPU features"))?;
        Ok(Self { fd, vm })
    }

    pub fn tsc_khz(&self) -> Result<u32, KvmError> {
        match self.fd.get_tsc_khz().map_err(cannot("tell the TSC's rate"))? {
            0 => Err(KvmError::CpuLacks { feature: "a TSC of known rate" }),
            khz => Ok(khz),
        }
    }

    /// The guest's TSC becomes the host's plus `offset`.
    pub fn set_tsc_offset(&self, offset: u64) -> Result<(), KvmError> {
        let attribute = kvm_device_attr {
            flags: 0,
            group: KVM_VCPU_TSC_CTRL,
            attr: KVM_VCPU_TSC_OFFSET.into(),
            addr: &raw const offset as u64,
        };
        // SAFETY: the kernel reads the attribute, and eight bytes at `addr`. Both are live locals.
        match unsafe { ioctl_with_ref(&self.fd, KVM_SET_DEVICE_ATTR(), &attribute) } {
            0 => Ok(()),
            _ => Err(cannot("set the TSC")(std::io::Error::last_os_error())),
        }
    }

    pub fn set_xcr0(&self, value: u64) -> Result<(), KvmError> {
        let mut xcrs = kvm_xcrs { nr_xcrs: 1, ..Default::default() };
        xcrs.xcrs[0].value = value;
        self.fd.set_xcrs(&xcrs).map_err(cannot("set XCR0"))
    }

    pub fn set_msrs(&self, values: &[(u32, u64)]) -> Result<(), KvmError> {
        let entry = |&(index, data)| kvm_msr_entry { index, data, reserved: 0 };
        let msrs = Msrs::from_entries(&values.iter().map(entry).collect::<Vec<_>>())
            .map_err(|error| cannot("set MSRs")(std::io::Error::other(error)))?;
        let accepted = self.fd.set_msrs(&msrs).map_err(cannot("set MSRs"))?;
        match values.get(accepted) {
            None => Ok(()),
            Some((index, _)) => {
                Err(cannot("set MSRs")(std::io::Error::other(format!("it refused {index:#x}"))))
            }
        }
    }

    pub fn fpu(&self) -> Result<FpuState, KvmError> {
        Ok(FpuState::new(self.fd.get_xsave().map_err(cannot("read the FPU"))?.region))
    }

    pub fn set_fpu(&self, state: &FpuState) -> Result<(), KvmError> {
        let xsave = kvm_xsave { region: *state.words(), ..Default::default() };
        // SAFETY: KVM reads past 4096 bytes only for state components that a process has to ask
        // for with arch_prctl, which hedrun does not.
        unsafe { self.fd.set_xsave(&xsave) }.map_err(cannot("set the FPU"))
    }

    /// Runs until the next exit. A pending [kick](super::take_kick) ends it before any new
    /// instruction.
    pub fn run(&mut self) -> Result<Exit<'_>, KvmError> {
        let shared = &raw mut *self.fd.get_kvm_run();
        // SAFETY: `shared` is the vCPU's mapping, which lives as long as `self.fd`. Each union
        // field is read only for the exit reason that selects it.
        unsafe {
            let result = kick::kickable(&raw mut (*shared).immediate_exit, || self.fd.run());
            let width = || usize::from((*shared).__bindgen_anon_1.io.size);
            Ok(match result {
                Ok(VcpuExit::IoIn(port, data)) => Exit::PortRead { port, width: width(), data },
                Ok(VcpuExit::IoOut(port, data)) => Exit::PortWrite { port, width: width(), data },
                Ok(VcpuExit::MmioRead(address, data)) => Exit::MmioRead { address, data },
                Ok(VcpuExit::MmioWrite(address, data)) => Exit::MmioWrite { address, data },
                Ok(VcpuExit::Hlt) => Exit::Halt,
                Ok(VcpuExit::Shutdown) => Exit::TripleFault,
                Ok(VcpuExit::InternalError)
                    if (*shared).__bindgen_anon_1.internal.suberror
                        == KVM_INTERNAL_ERROR_EMULATION =>
                {
                    Exit::EmulationFailed
                }
                Ok(other) => return Err(KvmError::UnexpectedExit(format!("{other:?}"))),
                Err(error) if error.errno() == libc::EINTR => {
                    Exit::Kicked { interruptible: (*shared).ready_for_interrupt_injection != 0 }
                }
                Err(error) => return Err(cannot("run a vCPU")(error)),
            })
        }
    }
}

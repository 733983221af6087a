//! The state of the hardware thread.

use zeroize::Zeroize;

use super::abi::{Status, msr, vector};
use super::{Access, Fault, FaultKind};

/// A deadline that the time base does not reach.
const NEVER: u64 = i64::MAX as u64;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Registers {
    pub gpr: [u64; 32],
    /// After an `sc`, the address that follows it.
    pub pc: u64,
    pub msr: u64,
    pub cr: u32,
    pub lr: u64,
    pub ctr: u64,
    pub xer: u64,
    pub srr0: u64,
    pub srr1: u64,
    pub dar: u64,
    pub dsisr: u64,
    pub sprg: [u64; 4],
    /// The time base at which the decrementer turns negative.
    pub dec_deadline: u64,
    pub timebase: u64,
    pub hv: HypervisorRegisters,
}

/// What a guest can neither read nor write, so it is neither saved nor scrubbed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct HypervisorRegisters {
    pub lpidr: u64,
    pub hsrr0: u64,
    pub hsrr1: u64,
    pub hsprg: [u64; 2],
    pub hdar: u64,
    pub hdsisr: u64,
    pub hdec_deadline: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    Hypervisor,
    HostUser,
    NormalKernel,
    NormalUser,
    SecureKernel,
    SecureUser,
}

impl std::fmt::Display for Mode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Hypervisor => "the hypervisor",
            Self::HostUser => "a host process",
            Self::NormalKernel => "a normal VM's kernel",
            Self::NormalUser => "a normal VM's user mode",
            Self::SecureKernel => "a secure VM's kernel",
            Self::SecureUser => "a secure VM's user mode",
        })
    }
}

impl Registers {
    /// With both decrementers off.
    pub fn new(pc: u64, msr: u64) -> Self {
        let hv = HypervisorRegisters { hdec_deadline: NEVER, ..Default::default() };
        Self { pc, msr, dec_deadline: NEVER, hv, ..Self::default() }
    }

    pub fn is_armed(deadline: u64) -> bool {
        deadline < NEVER
    }

    pub fn mode(&self) -> Mode {
        let [secure, hv, user] = [msr::S, msr::HV, msr::PR].map(|bit| self.msr & bit != 0);
        match (hv, secure, user) {
            (true, _, false) => Mode::Hypervisor,
            (true, _, true) => Mode::HostUser,
            (false, false, false) => Mode::NormalKernel,
            (false, false, true) => Mode::NormalUser,
            (false, true, false) => Mode::SecureKernel,
            (false, true, true) => Mode::SecureUser,
        }
    }

    pub fn is_secure(&self) -> bool {
        matches!(self.mode(), Mode::SecureKernel | Mode::SecureUser)
    }

    /// The first registers from r4 on.
    pub fn arguments<const N: usize>(&self) -> [u64; N] {
        std::array::from_fn(|index| self.gpr[4 + index])
    }

    pub fn set_status(&mut self, status: Status) {
        self.gpr[3] = status.to_register();
    }

    /// Takes an interrupt that the running kernel handles itself. `cause` joins the MSR in SRR1.
    pub fn enter_kernel(&mut self, vector: u64, cause: u64) {
        (self.srr0, self.srr1) = (self.pc, self.msr | cause);
        (self.pc, self.msr) = (vector, msr::KERNEL | self.msr & (msr::HV | msr::S));
    }

    /// Takes an interrupt that the hypervisor handles. Nothing is scrubbed.
    pub fn enter_hypervisor(&mut self, vector: u64) {
        if vector == vector::SYSTEM_CALL {
            (self.srr0, self.srr1) = (self.pc, self.msr);
        } else {
            (self.hv.hsrr0, self.hv.hsrr1) = (self.pc, self.msr);
        }
        (self.pc, self.msr) = (vector, msr::KERNEL | msr::HV);
    }

    /// Fills HDAR and HDSISR, and returns the fault's vector.
    pub fn describe_fault(&mut self, fault: Fault) -> u64 {
        const NO_TRANSLATION: u64 = 1 << 30;
        const PROTECTION: u64 = 1 << 27;
        const STORE: u64 = 1 << 25;
        let cause = if fault.kind == FaultKind::Protected { PROTECTION } else { NO_TRANSLATION };
        self.hv.hdar = fault.address;
        self.hv.hdsisr = cause | if fault.access == Access::Store { STORE } else { 0 };
        match fault.access {
            Access::Fetch => vector::HV_INSTRUCTION_STORAGE,
            Access::Load | Access::Store => vector::HV_DATA_STORAGE,
        }
    }

    /// Becomes `other`, but for the time and the hypervisor's own registers.
    pub(super) fn switch_to(&mut self, other: &Self) {
        *self = Self { timebase: self.timebase, hv: self.hv.clone(), ..other.clone() };
    }
}

impl Zeroize for Registers {
    fn zeroize(&mut self) {
        let Self { gpr, pc, cr, lr, ctr, xer, srr0, srr1, dar, dsisr, sprg, .. } = self;
        let others = [pc, lr, ctr, xer, srr0, srr1, dar, dsisr];
        gpr.iter_mut().chain(sprg).chain(others).for_each(Zeroize::zeroize);
        cr.zeroize();
    }
}

//! Why a guest stopped.

use std::fmt;

use super::Interruption;

macro_rules! reasons {
    ($($name:ident = $number:literal $text:literal,)*) => {
        /// The basic exit reasons, and three that Hedron adds.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[repr(u8)]
        pub enum Reason {
            $($name = $number,)*
        }

        impl Reason {
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => $text,)*
                }
            }
        }
    };
}

reasons! {
    Exception = 0 "exception",
    TripleFault = 2 "triple fault",
    InterruptWindow = 7 "interrupt window",
    NmiWindow = 8 "NMI window",
    TaskSwitch = 9 "task switch",
    Cpuid = 10 "CPUID",
    Hlt = 12 "HLT",
    Invd = 13 "INVD",
    Invlpg = 14 "INVLPG",
    Rdpmc = 15 "RDPMC",
    Rdtsc = 16 "RDTSC",
    Vmcall = 18 "VMCALL",
    Vmclear = 19 "VMCLEAR",
    Vmlaunch = 20 "VMLAUNCH",
    Vmptrld = 21 "VMPTRLD",
    Vmptrst = 22 "VMPTRST",
    Vmread = 23 "VMREAD",
    Vmresume = 24 "VMRESUME",
    Vmwrite = 25 "VMWRITE",
    Vmxoff = 26 "VMXOFF",
    Vmxon = 27 "VMXON",
    ControlRegister = 28 "control register access",
    DebugRegister = 29 "debug register access",
    Port = 30 "port access",
    Rdmsr = 31 "RDMSR",
    Wrmsr = 32 "WRMSR",
    InvalidState = 33 "invalid guest state",
    Mwait = 36 "MWAIT",
    MonitorTrap = 37 "monitor trap",
    Monitor = 39 "MONITOR",
    Pause = 40 "PAUSE",
    TprBelowThreshold = 43 "TPR below threshold",
    ApicAccess = 44 "APIC access",
    VirtualEoi = 45 "virtual EOI",
    GdtrOrIdtr = 46 "GDTR or IDTR access",
    LdtrOrTr = 47 "LDTR or TR access",
    EptViolation = 48 "EPT violation",
    Invept = 50 "INVEPT",
    Rdtscp = 51 "RDTSCP",
    Timer = 52 "TSC timeout",
    Invvpid = 53 "INVVPID",
    Wbinvd = 54 "WBINVD",
    Xsetbv = 55 "XSETBV",
    ApicWrite = 56 "APIC write",
    Rdrand = 57 "RDRAND",
    Invpcid = 58 "INVPCID",
    Rdseed = 61 "RDSEED",
    InvalidControls = 253 "invalid controls",
    Startup = 254 "startup",
    Recall = 255 "recall",
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct VmExit {
    pub reason: Reason,
    /// Of the instruction that caused it.
    pub length: u8,
    pub qualification: u64,
    /// Guest-physical. Only an EPT violation has one.
    pub address: u64,
    /// The exception that caused it.
    pub event: Interruption,
    /// The event whose delivery it cut short.
    pub vectoring: Interruption,
    /// The check that refused an entry. No real processor tells.
    pub problem: Option<&'static str>,
}

impl VmExit {
    pub fn new(reason: Reason, qualification: u64) -> Self {
        Self {
            reason,
            length: 0,
            qualification,
            address: 0,
            event: Interruption::NONE,
            vectoring: Interruption::NONE,
            problem: None,
        }
    }

    fn details(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let qualification = self.qualification;
        let bit = |number: u8| qualification >> number & 1 != 0;
        match self.reason {
            Reason::Exception if self.event.vector() == crate::x86::vector::PF => {
                write!(f, " {} at {qualification:#x}", self.event)
            }
            Reason::Exception => write!(f, " {}", self.event),
            Reason::Port => {
                let (bits, port) = (8 * (qualification & 7) + 8, qualification >> 16);
                let (verb, way) = if bit(3) { ("reading", "from") } else { ("writing", "to") };
                write!(f, " {verb} {bits} bits {way} {port:#x}")
            }
            Reason::ControlRegister => match qualification >> 4 & 3 {
                1 => write!(f, " reading CR{}", qualification & 15),
                _ => write!(f, " writing CR{}", qualification & 15),
            },
            Reason::EptViolation => {
                let verb = match (bit(2), bit(1)) {
                    (true, _) => "executing",
                    (false, true) => "writing",
                    (false, false) => "reading",
                };
                let cause = if bit(3) { "not allowed" } else { "not mapped" };
                let walk = if bit(7) && !bit(8) { " in a page walk" } else { "" };
                write!(f, " {verb} {:#x}{walk} ({cause})", self.address)
            }
            Reason::ApicAccess | Reason::ApicWrite => {
                write!(f, " at offset {:#x}", qualification & 0xfff)
            }
            Reason::VirtualEoi => write!(f, " for vector {qualification:#x}"),
            _ => self.problem.map_or(Ok(()), |problem| write!(f, " ({problem})")),
        }
    }
}

impl fmt::Display for VmExit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.reason.name())?;
        self.details(f)?;
        if self.vectoring.is_valid() {
            write!(f, " while delivering {}", self.vectoring)?;
        }
        Ok(())
    }
}

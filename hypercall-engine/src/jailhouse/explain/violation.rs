//! Why a CPU was parked.

use std::fmt;

use crate::jailhouse::config::{Bdf, MemoryFlags, SystemConfig};
use crate::jailhouse::{Access, Cell, CpuId, Hypervisor, PAGE_SIZE};

const UARTS: [u64; 4] = [0x3f8, 0x2f8, 0x3e8, 0x2e8];

/// Its text is the line that follows `FATAL: ` on the hypervisor's console.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Violation {
    Port(Access),
    PciPort(Access),
    KeyboardController(Access),
    Memory(Access),
    Permission {
        access: Access,
        region: usize,
        missing: MemoryFlags,
    },
    Fetch {
        address: u64,
        region: Option<usize>,
    },
    /// An access to trapped memory by something other than a plain move.
    Instruction(Access),
    Msr {
        index: u32,
        is_write: bool,
    },
    PciConfig {
        bdf: Bdf,
        access: Access,
        why: &'static str,
    },
    Ivshmem {
        bdf: Bdf,
        access: Access,
        why: &'static str,
    },
    Ioapic {
        access: Access,
        index: u32,
    },
    XapicPage(Access),
    XapicWidth(Access),
    ApicReservedBits {
        register: u8,
        value: u32,
    },
    ApicRegister {
        register: u8,
        value: u32,
        why: &'static str,
    },
    IpiMode {
        command: u32,
    },
    TripleFault {
        is_amd: bool,
    },
    /// The host cannot carry out what the cell does.
    Unsupported(&'static str),
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Violation::*;
        match *self {
            Port(access) | PciPort(access) | KeyboardController(access) => {
                let Access { address, size, .. } = access;
                write!(f, "Invalid PIO {}, port: {address:x} size: {size}", access.verb())
            }
            Memory(access)
            | Permission { access, .. }
            | Ivshmem { access, .. }
            | XapicPage(access)
            | XapicWidth(access) => {
                let Access { address, size, .. } = access;
                write!(f, "Invalid MMIO/RAM {}, addr: {address:#018x} size: {size}", access.verb())
            }
            Fetch { address, .. } => Memory(Access::read(address, 0)).fmt(f),
            Instruction(access) => Memory(Access { size: 0, ..access }).fmt(f),
            Msr { index, is_write } => {
                write!(f, "Unhandled MSR {}: {index:x}", if is_write { "write" } else { "read" })
            }
            PciConfig { bdf, access, .. } => {
                let (Access { address, size, .. }, verb) = (access, access.verb());
                write!(
                    f,
                    "Invalid PCI config {verb}, device {bdf}, reg: {address:#x}, size: {size}"
                )
            }
            Ioapic { access, index } => {
                write!(
                    f,
                    "Invalid IOAPIC {}, reg: {:x}, index: {index:x}",
                    access.verb(),
                    access.address
                )
            }
            ApicReservedBits { register, value } => {
                write!(
                    f,
                    "Trying to set reserved APIC bits (reg {register:02x}, value {value:08x})"
                )
            }
            ApicRegister { register, value, .. } => {
                write!(f, "Invalid APIC write (reg {register:02x}, value {value:08x})")
            }
            IpiMode { command } => {
                write!(f, "Unsupported/invalid APIC delivery mode, ICR.lo={command:x}")
            }
            TripleFault { is_amd: true } => f.write_str("Unexpected #VMEXIT, exitcode 7f"),
            TripleFault { is_amd: false } => f.write_str("Unhandled VM-Exit, reason 2"),
            Unsupported(_) => f.write_str("hedrun cannot carry out the instruction"),
        }
    }
}

impl Hypervisor {
    /// What would allow the access, in terms of the C source of the cell's configuration.
    pub fn advice(&self, cpu: CpuId, violation: Violation) -> String {
        use Violation::*;
        let cell = self.cell_of(cpu);
        let given_to = |has: &dyn Fn(&Cell) -> bool| {
            let owner = self.cells.iter().skip(1).find(|other| has(other));
            owner
                .filter(|_| cell.is_root())
                .map(|owner| format!("The root has given it to {owner}"))
        };
        match violation {
            Port(Access { address, size, .. }) => given_to(&|other| other.ports.contains(&address))
                .unwrap_or_else(|| {
                    let is_uart = UARTS.contains(&(address & !7));
                    let (first, count) = if is_uart { (address & !7, 8) } else { (address, size) };
                    format!("To allow it, add PIO_RANGE({first:#x}, {count}) to .pio_regions")
                }),
            Memory(access) => {
                let holds = |other: &Cell| {
                    let mut regions = other.config.memory.iter().filter(|r| r.is_exclusive());
                    regions.any(|region| region.physical_range().contains(&access.address))
                };
                given_to(&holds).unwrap_or_else(|| advice_on_memory(cell, access))
            }
            Permission { region, missing, .. } => {
                format!("To allow it, add {missing} to the .flags of .mem_regions[{region}]")
            }
            Fetch { region: Some(region), .. } => format!(
                "To run code there, .mem_regions[{region}] must be whole pages with {}",
                MemoryFlags::READ | MemoryFlags::EXECUTE
            ),
            Fetch { address, region: None } => {
                format!("The CPU ran into {address:#x}, where .mem_regions has nothing")
            }
            PciConfig { why, .. } | ApicRegister { why, .. } => why.into(),
            Ivshmem { bdf, why, .. } => format!("That is ivshmem device {bdf}. {why}"),
            PciPort(_) => {
                "Port 0xcf8 takes 4 bytes at once, and data must lie in 0xcfc to 0xcff".into()
            }
            KeyboardController(_) => {
                "Port 0x64 takes single bytes, and neither the command 0xd1 nor 0xf0 to 0xff".into()
            }
            Instruction(_) => "Trapped memory takes only `mov` and `movzx`".into(),
            Msr { index, .. } => {
                let known =
                    about_msr(index).map(|text| format!(". That is {text}")).unwrap_or_default();
                format!("No configuration allows that access to the MSR{known}")
            }
            Ioapic { .. } => "A cell may read the IOAPIC's registers, write the entries of its \
                              pins, and end an interrupt if its .irqchips have a pin"
                .into(),
            XapicPage(_) => "The machine is in x2APIC mode: use the MSRs from 0x800 on".into(),
            XapicWidth(_) => {
                "A write to the APIC must be 4 bytes at the start of a register".into()
            }
            ApicReservedBits { .. } => "Write reserved bits as 0".into(),
            IpiMode { .. } => {
                "A cell may send fixed interrupts, and INIT and SIPI to others".into()
            }
            TripleFault { .. } => {
                "That is a triple fault: the cell's IDT could not take an exception".into()
            }
            Unsupported(what) => {
                format!("Neither KVM nor hedrun's interpreter can do that: {what}")
            }
        }
    }
}

/// Those that kernels use of their own accord.
fn about_msr(index: u32) -> Option<&'static str> {
    Some(match index {
        0x179..=0x17b => "a machine-check register (MCG_*). Boot Linux with `mce=off`",
        0x280..=0x29f | 0x400..=0x47f | 0xc000_2000..=0xc000_2fff => {
            "a register of a machine-check bank (MCi_*). Boot Linux with `mce=off`"
        }
        0x1b => "IA32_APIC_BASE. A cell cannot move or switch off its APIC",
        0x200..=0x26f | 0x2ff => "an MTRR",
        0xc1..=0xc8
        | 0x186..=0x18d
        | 0x38d..=0x390
        | 0xc001_0000..=0xc001_0007
        | 0xc001_0200..=0xc001_020b => "a register of the performance counters",
        0x4000_0000..=0x4000_ffff | 0x4b56_4d00..=0x4b56_4dff => "a register of another hypervisor",
        0xc001_1000..=0xc001_1fff => "one of AMD's model-specific settings",
        _ => return None,
    })
}

fn advice_on_memory(cell: &Cell, access: Access) -> String {
    let page = access.address & !(PAGE_SIZE - 1);
    if cell.translate(access.address).is_some() {
        return "The access runs over the end of its entry in .mem_regions".into();
    }
    if page == SystemConfig::IOAPIC {
        return format!(
            "To allow it, add {{ .address = {page:#x}, .pin_bitmap = {{ ... }} }} to .irqchips"
        );
    }
    let flags =
        MemoryFlags::READ | access.written.map_or(MemoryFlags::READ, |_| MemoryFlags::WRITE);
    format!(
        "To allow it, add {{ .phys_start = ..., .virt_start = {page:#x}, .size = 0x1000, .flags = \
         {flags} }} to .mem_regions"
    )
}

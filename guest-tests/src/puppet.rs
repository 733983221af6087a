//! A Jailhouse cell that does what a script says, from 32-bit or 64-bit code.
//!
//! | Address | What |
//! |---|---|
//! | 0 | code and page tables |
//! | 0x8000 | a page of script for each of the CPUs 0 to 7 |
//! | [`DATA`] | whatever the image is given |
//! | 0x20000 | stacks, up to [`MEMORY_NEEDED`] |

pub const DATA: u32 = 0x1_0000;
pub const MEMORY_NEEDED: u32 = 0x3_0000;
const SCRIPTS: usize = 0x8000;
const SCRIPT_SIZE: usize = 0x1000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Width {
    Bits32,
    Bits64,
}

/// Most steps leave a result. An exception ends a step, with its vector as the result. At the end
/// of its script a CPU halts.
#[derive(Clone, Copy, Debug)]
pub enum Step {
    /// The code and two arguments.
    Vmcall(u32, u32, u32),
    Vmmcall(u32, u32, u32),
    /// Repeats a hypercall, with its code and one argument, until it gives the result.
    AwaitResult(u32, u32, u32),
    /// Writes the last result to COM1, as a line of eight hexadecimal digits.
    Print,
    /// Stores the last result at an address.
    Keep(u32),
    In8(u16),
    In32(u16),
    Out8(u16, u8),
    Out32(u16, u32),
    Load8(u32),
    Load32(u32),
    Store32(u32, u32),
    AddTo(u32, u32),
    Copy {
        to: u32,
        from: u32,
        words: u32,
    },
    /// Polls until the address holds the value.
    Await(u32, u32),
    /// The low half.
    ReadMsr(u32),
    WriteMsr(u32, u64),
    /// A leaf, and 0 to 3 for EAX to EDX.
    Cpuid(u32, u32),
    /// Calls the code at an address, with two values in EDI and ESI.
    Call(u32, u32, u32),
    /// Halts until an interrupt comes. The result is its vector.
    Sleep,
    /// Likewise, but in a busy loop.
    Spin,
    /// Runs this many rounds of four instructions. The result is TSC ticks, divided by 256.
    Compute(u32),
}

impl Step {
    fn words(self) -> [u32; 4] {
        match self {
            Self::Vmcall(code, first, second) => [1, code, first, second],
            Self::Vmmcall(code, first, second) => [2, code, first, second],
            Self::Print => [3, 0, 0, 0],
            Self::In8(port) => [4, port.into(), 0, 0],
            Self::In32(port) => [5, port.into(), 0, 0],
            Self::Out8(port, value) => [6, port.into(), value.into(), 0],
            Self::Out32(port, value) => [7, port.into(), value, 0],
            Self::Load8(address) => [8, address, 0, 0],
            Self::Load32(address) => [9, address, 0, 0],
            Self::Store32(address, value) => [10, address, value, 0],
            Self::AddTo(address, value) => [11, address, value, 0],
            Self::Copy { to, from, words } => [12, words, to, from],
            Self::Await(address, value) => [13, address, value, 0],
            Self::ReadMsr(index) => [14, index, 0, 0],
            Self::WriteMsr(index, value) => [15, index, value as u32, (value >> 32) as u32],
            Self::Cpuid(leaf, register) => [16, leaf, register, 0],
            Self::Call(address, first, second) => [17, address, first, second],
            Self::Sleep => [18, 0, 0, 0],
            Self::Spin => [19, 0, 0, 0],
            Self::Compute(rounds) => [20, rounds, 0, 0],
            Self::AwaitResult(code, argument, result) => [21, code, argument, result],
            Self::Keep(address) => [22, address, 0, 0],
        }
    }
}

/// A flat image for address 0, with a script for each CPU that is named by its APIC id.
pub fn image(width: Width, scripts: &[(u8, &[Step])], data: &[u8]) -> Vec<u8> {
    let mut image = match width {
        Width::Bits32 => include_bytes!(concat!(env!("OUT_DIR"), "/puppet32.bin")).to_vec(),
        Width::Bits64 => include_bytes!(concat!(env!("OUT_DIR"), "/puppet64.bin")).to_vec(),
    };
    image.resize(DATA as usize, 0);
    for (cpu, steps) in scripts {
        let bytes: Vec<_> =
            steps.iter().flat_map(|step| step.words()).flat_map(u32::to_le_bytes).collect();
        assert!(bytes.len() < SCRIPT_SIZE, "a script has at most 255 steps");
        image[SCRIPTS + SCRIPT_SIZE * usize::from(*cpu)..][..bytes.len()].copy_from_slice(&bytes);
    }
    image.extend(data);
    image
}

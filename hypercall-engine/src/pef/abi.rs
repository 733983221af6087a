//! The numbers of the interface. They are Linux's unless a comment says otherwise. A value marked
//! *invented* is defined nowhere else, so real firmware may use another.

pub const PAGE_ORDER: u64 = 16;
pub const PAGE_SIZE: u64 = 1 << PAGE_ORDER;
pub type PageBytes = [u8; PAGE_SIZE as usize];

/// Set in every real address of secure memory.
pub const SECURE_ADDRESS: u64 = 1 << 48;
pub const LPIDS: u64 = 4096;
pub const SLOTS: u64 = 512;

/// Invented, like [`MAX_SVMS`]. Together they bound the memory that page states can take.
pub const GUEST_ADDRESS_END: u64 = 64 << 30;
pub const MAX_SVMS: usize = 16;

/// Of H_SVM_PAGE_IN.
pub const H_PAGE_IN_SHARED: u64 = 1;
/// Of UV_PAGE_OUT. Invented.
pub const UV_SNAPSHOT: u64 = 1;
/// Of UV_PAGE_IN. Invented, like the next two.
pub const CACHE_INHIBITED: u64 = 1;
pub const CACHE_ENABLED: u64 = 2;
pub const WRITE_PROTECTION: u64 = 4;

/// Bits of the machine state register.
pub mod msr {
    pub const SF: u64 = 1 << 63;
    pub const HV: u64 = 1 << 60;
    pub const S: u64 = 1 << 22;
    pub const EE: u64 = 1 << 15;
    pub const PR: u64 = 1 << 14;
    pub const IR: u64 = 1 << 5;
    pub const DR: u64 = 1 << 4;
    pub const RI: u64 = 1 << 1;
    pub const LE: u64 = 1;
    /// 64-bit, little-endian, privileged, with interrupts off.
    pub const KERNEL: u64 = SF | LE;
}

/// Where interrupts go.
pub mod vector {
    pub const SYSTEM_RESET: u64 = 0x100;
    pub const MACHINE_CHECK: u64 = 0x200;
    pub const EXTERNAL: u64 = 0x500;
    pub const PROGRAM: u64 = 0x700;
    pub const DECREMENTER: u64 = 0x900;
    pub const HV_DECREMENTER: u64 = 0x980;
    pub const DOORBELL: u64 = 0xa00;
    pub const SYSTEM_CALL: u64 = 0xc00;
    pub const HV_DATA_STORAGE: u64 = 0xe00;
    pub const HV_INSTRUCTION_STORAGE: u64 = 0xe20;
    pub const END: u64 = 0x2000;
}

/// What a call leaves in r3. The `U_` and `H_` names of a status have one value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub i64);

macro_rules! statuses {
    ($($(#[$doc:meta])* $name:ident = $value:literal,)*) => {
        impl Status {
            $($(#[$doc])* pub const $name: Self = Self($value);)*

            pub const ALL: &[Self] = &[$(Self::$name),*];

            /// For example `U_P2`, or the bare number.
            pub fn name(self, prefix: char) -> String {
                match self.0 {
                    $($value => format!("{prefix}_{}", stringify!($name)),)*
                    other => other.to_string(),
                }
            }
        }
    };
}

statuses! {
    SUCCESS = 0,
    BUSY = 1,
    FUNCTION = -2,
    PARAMETER = -4,
    /// The firmware's value. Linux has none.
    RETRY = -5,
    PERMISSION = -11,
    P2 = -55,
    P3 = -56,
    P4 = -57,
    P5 = -58,
    UNSUPPORTED = -67,
    STATE = -75,
    /// Invented. Also stands for U_INVAL.
    INVALID = -1000,
    /// Invented.
    NO_KEY = -1001,
}

impl Status {
    pub fn from_register(value: u64) -> Self {
        Self(value as i64)
    }

    pub fn to_register(self) -> u64 {
        self.0 as u64
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Signature {
    pub number: u64,
    pub name: &'static str,
    /// From r4 on.
    pub arguments: &'static [&'static str],
    /// How many registers from r4 on hold results.
    pub results: usize,
}

macro_rules! calls {
    ($table:ident: $($(#[$doc:meta])* $name:ident = $number:literal
        ($($argument:ident),*) -> $results:literal;)*) => {
        $($(#[$doc])* pub const $name: u64 = $number;)*

        pub const $table: &[Signature] = &[$(Signature {
            number: $name,
            name: stringify!($name),
            arguments: &[$(stringify!($argument)),*],
            results: $results,
        }),*];
    };
}

calls! { ULTRACALLS:
    UV_WRITE_PATE = 0xf104 (lpid, dw0, dw1) -> 0;
    UV_ESM = 0xf110 (kernel, fdt) -> 0;
    UV_RETURN = 0xf11c () -> 0;
    UV_REGISTER_MEM_SLOT = 0xf120 (lpid, gpa, size, flags, slot) -> 0;
    UV_UNREGISTER_MEM_SLOT = 0xf124 (lpid, slot) -> 0;
    UV_PAGE_IN = 0xf128 (lpid, ra, gpa, flags, order) -> 0;
    UV_PAGE_OUT = 0xf12c (lpid, ra, gpa, flags, order) -> 0;
    UV_SHARE_PAGE = 0xf130 (gfn, count) -> 0;
    UV_UNSHARE_PAGE = 0xf134 (gfn, count) -> 0;
    UV_PAGE_INVAL = 0xf138 (lpid, gpa, order) -> 0;
    UV_SVM_TERMINATE = 0xf13c (lpid) -> 0;
    UV_UNSHARE_ALL_PAGES = 0xf140 () -> 0;
    /// The firmware's number. The file's name is in r5 to r12.
    UV_ESMB_GET_FILE = 0xf14c (offset) -> 8;
}

calls! { HYPERCALLS:
    H_PUT_TCE = 0x20 (liobn, ioba, tce) -> 0;
    H_LOGICAL_CI_LOAD = 0x3c (size, address) -> 1;
    H_LOGICAL_CI_STORE = 0x40 (size, address, value) -> 0;
    H_GET_TERM_CHAR = 0x54 (terminal) -> 3;
    H_PUT_TERM_CHAR = 0x58 (terminal, length, first, second) -> 0;
    H_EOI = 0x64 (xirr) -> 0;
    H_CPPR = 0x68 (cppr) -> 0;
    H_IPI = 0x6c (server, mfrr) -> 0;
    H_XIRR = 0x74 () -> 1;
    H_REGISTER_VPA = 0xdc (flags, processor, address) -> 0;
    H_CEDE = 0xe0 () -> 0;
    H_RANDOM = 0x300 () -> 1;
    H_SET_MODE = 0x31c (flags, resource, first, second) -> 0;
    H_REGISTER_PROC_TBL = 0x37c (flags, base, page_size, table_size) -> 0;
    H_SVM_PAGE_IN = 0xef00 (gpa, flags, order) -> 0;
    H_SVM_PAGE_OUT = 0xef04 (gpa, flags, order) -> 0;
    H_SVM_INIT_START = 0xef08 () -> 0;
    H_SVM_INIT_DONE = 0xef0c () -> 0;
    H_SVM_INIT_ABORT = 0xef14 () -> 0;
    H_RTAS = 0xf000 (buffer) -> 1;
    /// Invented, like the next two. They stand for services of RTAS.
    H_EXIT = 0xf0f4 (status) -> 0;
    H_PLUG_MEMORY = 0xf0f8 (size) -> 1;
    H_UNPLUG_MEMORY = 0xf0fc (gpa) -> 0;
}

pub fn signature(table: &'static [Signature], number: u64) -> Option<&'static Signature> {
    table.iter().find(|signature| signature.number == number)
}

/// How many registers from r4 on go to the hypervisor with a hypercall, and how many come back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Passage {
    pub number: u64,
    pub arguments: usize,
    pub results: usize,
}

/// r4 to r12.
pub const CALL_REGISTERS: usize = 9;

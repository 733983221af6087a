//! The registers of x86-64 up to AVX, in gdb's target description and in its packets.

use std::sync::LazyLock;

use gdbstub::arch::Arch;
use hypercall_engine::hedron::abi::Registers as General;

use hedrun_x86::FpuState;

/// The order of [`Registers::segments`].
pub const SEGMENTS: [&str; 6] = ["cs", "ss", "ds", "es", "fs", "gs"];
const GENERAL: [&str; 16] = [
    "rax", "rbx", "rcx", "rdx", "rsi", "rdi", "rbp", "rsp", "r8", "r9", "r10", "r11", "r12", "r13",
    "r14", "r15",
];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Registers {
    pub general: General,
    pub segments: [u16; 6],
    pub fpu: FpuState,
}

#[derive(Clone, Copy)]
enum Place {
    Word(fn(&mut General) -> &mut u64),
    Segment(usize),
    /// An offset and a size in the format of `xsave`.
    Fpu(usize, usize),
    /// `xsave` keeps one bit for each x87 register, and gdb wants two.
    Tags,
}

struct Register {
    name: String,
    size: usize,
    kind: &'static str,
    place: Place,
}

const TAGS_OFFSET: usize = 4;

/// gdb's features, each with its registers, in the order of the `g` packet.
static FEATURES: LazyLock<[(&str, Vec<Register>); 4]> = LazyLock::new(|| {
    let one = |name: &str, size, kind, place| Register { name: name.into(), size, kind, place };
    macro_rules! words {
        ($($field:ident)*) => { [$(Place::Word(|general| &mut general.$field)),*] };
    }
    let general =
        GENERAL.iter().zip(words!(rax rbx rcx rdx rsi rdi rbp rsp r8 r9 r10 r11 r12 r13 r14 r15));
    let [rip, rflags, fs_base, gs_base] = words!(rip rflags fs_base gs_base);
    let x87_control = [
        ("fctrl", Place::Fpu(0, 2)),
        ("fstat", Place::Fpu(2, 2)),
        ("ftag", Place::Tags),
        ("fiseg", Place::Fpu(12, 4)),
        ("fioff", Place::Fpu(8, 4)),
        ("foseg", Place::Fpu(20, 4)),
        ("fooff", Place::Fpu(16, 4)),
        ("fop", Place::Fpu(6, 2)),
    ];
    let core = general
        .map(|(name, place)| {
            one(name, 8, if name.ends_with('p') { "data_ptr" } else { "int64" }, place)
        })
        .chain([one("rip", 8, "code_ptr", rip), one("eflags", 4, "flags", rflags)])
        .chain((0..6).map(|n| one(SEGMENTS[n], 4, "int32", Place::Segment(n))))
        .chain((0..8).map(|n| one(&format!("st{n}"), 10, "i387_ext", Place::Fpu(32 + 16 * n, 10))))
        .chain(x87_control.map(|(name, place)| one(name, 4, "int32", place)));
    let sse = (0..16)
        .map(|n| one(&format!("xmm{n}"), 16, "vec128", Place::Fpu(160 + 16 * n, 16)))
        .chain([one("mxcsr", 4, "int32", Place::Fpu(24, 4))]);
    let avx =
        (0..16).map(|n| one(&format!("ymm{n}h"), 16, "uint128", Place::Fpu(576 + 16 * n, 16)));
    let bases = vec![one("fs_base", 8, "int64", fs_base), one("gs_base", 8, "int64", gs_base)];
    [("core", core.collect()), ("sse", sse.collect()), ("segments", bases), ("avx", avx.collect())]
});

fn types_of(feature: &str) -> String {
    match feature {
        "core" => {
            let flags = [
                ("CF", 0),
                ("PF", 2),
                ("AF", 4),
                ("ZF", 6),
                ("SF", 7),
                ("TF", 8),
                ("IF", 9),
                ("DF", 10),
                ("OF", 11),
                ("AC", 18),
            ];
            let fields = flags
                .map(|(name, bit)| format!(r#"<field name="{name}" start="{bit}" end="{bit}"/>"#));
            format!(r#"<flags id="flags" size="4">{}</flags>"#, fields.concat())
        }
        "sse" => {
            let views = [
                ("float", "ieee_single", 4),
                ("double", "ieee_double", 2),
                ("int8", "int8", 16),
                ("int16", "int16", 8),
                ("int32", "int32", 4),
                ("int64", "int64", 2),
            ];
            let vectors = views.map(|(name, kind, n)| {
                format!(r#"<vector id="v{n}_{name}" type="{kind}" count="{n}"/>"#)
            });
            let fields = views
                .map(|(name, _, n)| format!(r#"<field name="v{n}_{name}" type="v{n}_{name}"/>"#));
            let whole = r#"<field name="uint128" type="uint128"/>"#;
            format!(r#"{}<union id="vec128">{}{whole}</union>"#, vectors.concat(), fields.concat())
        }
        _ => String::new(),
    }
}

static DESCRIPTION: LazyLock<String> = LazyLock::new(|| {
    let features = FEATURES.iter().map(|(feature, registers)| {
        let registers = registers.iter().map(|Register { name, size, kind, .. }| {
            format!(r#"<reg name="{name}" bitsize="{}" type="{kind}"/>"#, 8 * size)
        });
        let (types, registers) = (types_of(feature), registers.collect::<String>());
        format!(r#"<feature name="org.gnu.gdb.i386.{feature}">{types}{registers}</feature>"#)
    });
    let features: String = features.collect();
    format!(
        r#"<target version="1.0"><architecture>i386:x86-64</architecture><osabi>none</osabi>{features}</target>"#
    )
});

fn all() -> impl Iterator<Item = &'static Register> {
    FEATURES.iter().flat_map(|(_, registers)| registers)
}

fn widen(bytes: &[u8]) -> u128 {
    bytes.iter().rev().fold(0, |value, byte| value << 8 | u128::from(*byte))
}

impl gdbstub::arch::Registers for Registers {
    type ProgramCounter = u64;

    fn pc(&self) -> u64 {
        self.general.rip
    }

    fn gdb_serialize(&self, mut write_byte: impl FnMut(Option<u8>)) {
        let (mut general, fpu) = (self.general, self.fpu.bytes());
        for register in all() {
            let value: u128 = match register.place {
                Place::Word(word) => (*word(&mut general)).into(),
                Place::Segment(index) => self.segments[index].into(),
                Place::Fpu(offset, size) => widen(&fpu[offset..][..size]),
                Place::Tags => {
                    (0..8).filter(|n| fpu[TAGS_OFFSET] >> n & 1 == 0).map(|n| 3 << (2 * n)).sum()
                }
            };
            value.to_le_bytes()[..register.size].iter().for_each(|byte| write_byte(Some(*byte)));
        }
    }

    fn gdb_deserialize(&mut self, mut bytes: &[u8]) -> Result<(), ()> {
        let mut fpu = self.fpu.bytes().to_vec();
        for register in all() {
            let own = bytes.split_off(..register.size).ok_or(())?;
            match register.place {
                Place::Word(word) => *word(&mut self.general) = widen(own) as u64,
                Place::Segment(index) => self.segments[index] = widen(own) as u16,
                Place::Fpu(offset, size) => fpu[offset..][..size].copy_from_slice(&own[..size]),
                Place::Tags => {
                    fpu[TAGS_OFFSET] =
                        (0..8).filter(|n| widen(own) >> (2 * n) & 3 != 3).map(|n| 1 << n).sum();
                }
            }
        }
        self.fpu.bytes_mut().copy_from_slice(&fpu);
        Ok(())
    }
}

pub enum X86_64 {}

impl Arch for X86_64 {
    type Usize = u64;
    type Registers = Registers;
    type BreakpointKind = usize;
    type RegId = ();

    fn target_description_xml() -> Option<&'static str> {
        Some(&DESCRIPTION)
    }
}

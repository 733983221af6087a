//! Random instruction sequences, as text, so that the encodings are the assembler's and not ours.

use std::fmt::Write;
use std::sync::LazyLock;

use fastrand::Rng;

/// r0 to r11, then CR, XER, LR and CTR, then the memory that loads and stores use.
pub const STATE_SIZE: usize = 8 * 16 + 128;
const LENGTH: usize = 24;

/// Mnemonics or a preparation up to `{}`, then their endings, then operands. `R` is a register, `F`
/// a field of CR, `S` a signed immediate and `<n>` a number below n. r30 points to the memory, and
/// r28 and r29 are free.
const FORMS: &[(&str, &str, &str)] = &[
    ("add addc adde subf subfc subfe mulld mullw", "|.|o|o.", "R,R,R"),
    ("divd divdu divw divwu divdeu divwe divweu", "|.|o|o.", "R,R,R"),
    // QEMU misses the overflow of a quotient that takes exactly 64 bits, so none may.
    ("extsh 28,R; sldi 29,R,17; divde{}", "|.|o|o.", "R,28,29"),
    ("mr 28,R; divde{}", "|.|o|o.", "R,28,28"),
    ("addme addze subfme subfze neg", "|.|o|o.", "R,R"),
    ("mulhd mulhdu mulhw mulhwu", "|.", "R,R,R"),
    ("and andc nor eqv xor orc or nand slw srw sld srd sraw srad", "|.", "R,R,R"),
    ("modsd modud modsw moduw cmpb bpermd", "", "R,R,R"),
    ("maddhd maddhdu maddld", "", "R,R,R,R"),
    ("extsb extsh extsw cntlzw cntlzd cnttzw cnttzd", "|.", "R,R"),
    ("popcntb popcntw popcntd prtyw prtyd", "", "R,R"),
    ("addi addis addic addic. subfic mulli", "", "R,R,S"),
    ("ori oris xori xoris andi. andis.", "", "R,R,<65536>"),
    ("srawi", "|.", "R,R,<32>"),
    ("sradi extswsli", "|.", "R,R,<64>"),
    ("rlwinm rlwimi", "|.", "R,R,<32>,<32>,<32>"),
    ("rlwnm", "|.", "R,R,R,<32>,<32>"),
    ("rldicl rldicr rldic rldimi", "|.", "R,R,<64>,<64>"),
    ("rldcl rldcr", "|.", "R,R,R,<64>"),
    ("cmp cmpl cmprb", "", "F,<2>,R,R"),
    ("cmpi", "", "F,<2>,R,S"),
    ("cmpli", "", "F,<2>,R,<65536>"),
    ("cmpeqb", "", "F,R,R"),
    ("crand crandc creqv crnand crnor cror crorc crxor", "", "<32>,<32>,<32>"),
    ("mcrf", "", "F,F"),
    ("mcrxrx", "", "F"),
    ("setb", "", "R,F"),
    ("isel", "", "R,R,R,<32>"),
    ("mfcr mfxer mflr mfctr mtxer mtlr mtctr", "", "R"),
    ("mtcrf", "", "<256>,R"),
    ("mtocrf", "", "1 << F,R"),
    ("mfocrf", "", "R,1 << F"),
    ("addpcis", "", "R,S"),
    ("bc bcl", "", "4+8*<2>,<32>,1f; not R,R; 1:"),
    ("bc bcl", "", "2*<2>+8*<2>,<32>,1f; not R,R; 1:"),
    ("bdnz bdz b bl", "", "1f; not R,R; 1:"),
    ("lnia", "", "28; addi 28,28,16; mtlr 28; bclrl 4+8*<2>,<32>; not R,R"),
    ("lnia", "", "28; addi 28,28,16+<4>; mtctr 28; bcctr 4+8*<2>,<32>; not R,R"),
    ("lbz lhz lha lwz stb sth stw", "", "R,<120>(30)"),
    ("lwa ld std", "", "R,4*<30>(30)"),
    ("mr 28,30; {}", "lbzu|lhzu|lhau|lwzu|ldu|stbu|sthu|stwu|stdu", "R,4*<30>(28); mr R,28"),
    ("li 29,<120>; {}", "lbzx|lhzx|lhax|lwzx|lwax|ldx|stbx|sthx|stwx|stdx", "R,30,29"),
    ("li 29,<120>; {}", "lhbrx|lwbrx|ldbrx|sthbrx|stwbrx|stdbrx", "R,30,29"),
    (
        "li 28,<120>; {}",
        "lbzux|lhzux|lhaux|lwzux|lwaux|ldux|stbux|sthux|stwux|stdux",
        "R,28,30; mr R,28",
    ),
    ("li 29,8*<16>; {}", "lbarx R,30,29; stbcx.|lharx R,30,29; sthcx.", "R,30,29"),
    ("li 29,8*<16>; {}", "lwarx R,30,29; stwcx.|ldarx R,30,29; stdcx.|stdcx.", "R,30,29"),
    ("li 29,<128>; {}", "dcbz|dcbt|dcbtst|dcbf|dcbst|icbi", "30,29"),
    ("sync lwsync isync eieio", "", ""),
    ("li 29,-1; {}", "twgti|twllti|tdgti|tdllti", "29,<32768>"),
];

static TEMPLATES: LazyLock<Vec<String>> = LazyLock::new(|| {
    let mut templates = Vec::new();
    for (starts, endings, operands) in FORMS {
        let starts = starts.strip_suffix("{}").map_or(starts.split(' ').collect(), |it| vec![it]);
        for start in starts {
            templates.extend(endings.split('|').map(|end| format!("{start}{end} {operands}\n")));
        }
    }
    templates
});

pub fn body(random: &mut Rng) -> String {
    (0..LENGTH).map(|_| fill_in(random.choice(&*TEMPLATES).unwrap(), random)).collect()
}

fn fill_in(mut template: &str, random: &mut Rng) -> String {
    let mut text = String::new();
    while let Some(first) = template.chars().next() {
        template = &template[1..];
        let limit = template
            .split_once('>')
            .and_then(|(limit, rest)| Some((limit.parse::<u32>().ok()?, rest)));
        let _ = match (first, limit) {
            ('R', _) => write!(text, "{}", random.u8(..12)),
            ('F', _) => write!(text, "{}", random.u8(..8)),
            ('S', _) => write!(text, "{}", operand(random) as i16),
            ('<', Some((limit, rest))) => {
                template = rest;
                write!(text, "{}", random.u32(..limit))
            }
            _ => write!(text, "{first}"),
        };
    }
    text
}

/// Half of them lie at an edge, where carries and overflows are.
fn operand(random: &mut Rng) -> u64 {
    let edge = random.choice([0, 1 << 15, 1 << 31, u64::MAX << 31, 1 << 32, 1 << 63, 32, 64u64]);
    match random.bool() {
        true => edge.unwrap().wrapping_add_signed(random.i64(-1..=1)),
        false => random.u64(..) >> random.choice([0, 0, 32, 56]).unwrap(),
    }
}

/// Runs each body on a random state, and then writes all states to the console.
pub fn program(bodies: &[String], random: &mut Rng) -> String {
    let mut text = String::from("lis 31,states@ha; addi 31,31,states@l\n");
    for body in bodies {
        let _ = write!(text, "bl load\n{body}mflr 28; bl save\n");
    }
    let size = bodies.len() * STATE_SIZE;
    let _ = write!(
        text,
        "lis 31,states@ha; addi 31,31,states@l; lis 30,{size}@h; ori 30,30,{size}@l
        cmpdi 1,0; beq on_hedrun
        li 0,4; li 3,1; mr 4,31; mr 5,30; sc
        li 0,1; li 3,0; sc
    on_hedrun:
        ldbrx 6,0,31; li 7,8; ldbrx 7,7,31; li 3,0x58; li 5,16; sc 1
        addi 31,31,16; addic. 30,30,-16; bne on_hedrun
        li 3,0; ori 3,3,0xf0f4; li 4,0; sc 1
    load:
        addi 30,31,128; ld 0,96(31); mtcr 0; ld 0,104(31); mtxer 0; ld 0,120(31); mtctr 0
        .irp n,0,1,2,3,4,5,6,7,8,9,10,11; ld \\n,8*\\n(31); .endr
        blr
    save:
        .irp n,0,1,2,3,4,5,6,7,8,9,10,11; std \\n,8*\\n(31); .endr
        mfcr 0; std 0,96(31); mfxer 0; std 0,104(31); std 28,112(31); mfctr 0; std 0,120(31)
        addi 31,31,{STATE_SIZE}; mr 1,27
        blr
        .data; .balign 128
    states:\n"
    );
    for _ in 0..size / 8 {
        let _ = writeln!(text, ".quad {:#x}", operand(random));
    }
    // Linux starts a process with a stack pointer, and hedrun with 0.
    format!("mr 27,1\n{text}")
}

//! The guest of `hedrun pef --demo`. It is assembled here, so that hedrun needs no cross compiler.

use hypercall_engine::pef::abi::{self, PAGE_ORDER, msr};

use super::Program;
use crate::image::Image;

const BASE: u64 = 0x40_0000;
pub const SECRET_PAGE: u64 = 0x10_0000;
pub const SHARED_PAGE: u64 = 0x20_0000;
pub const SECRET_NAME: &str = "phrase";
pub const SECRET: &[u8; 16] = b"open sesame 1234";

pub fn program() -> Program {
    let mut code = Assembler::default();
    code.copy(30, 3);
    code.read_msr(9);
    code.and_shifted(9, (msr::S >> 16) as u16);
    code.if_zero(|code| {
        code.print("normal VM: asking the ultravisor to verify me\n");
        code.copy(5, 30);
        code.call(ULTRACALL, abi::UV_ESM, &[BASE]);
        code.print("normal VM: UV_ESM failed\n");
        code.call(HYPERCALL, abi::H_EXIT, &[1]);
    });

    code.print("secure VM: the digests match, and MSR[S] is set\n");
    code.call(ULTRACALL, abi::UV_ESMB_GET_FILE, &[0, words(SECRET_NAME.as_bytes())[0]]);
    code.copy(28, 4);
    code.store_text(SECRET_PAGE);
    code.print("secure VM: the pass phrase from my blob is at 0x100000\n");

    code.call(HYPERCALL, abi::H_SVM_PAGE_OUT, &[SECRET_PAGE, 0, PAGE_ORDER]);
    code.set(9, SECRET_PAGE);
    code.load_reversed(10, 9);
    code.xor(10, 28);
    code.if_zero(|code| code.print("secure VM: it was paged out, and came back whole\n"));

    code.call(ULTRACALL, abi::UV_SHARE_PAGE, &[SHARED_PAGE >> PAGE_ORDER, 1]);
    let [first, second] = words(b"hello hypervisor");
    code.set(4, first);
    code.set(5, second);
    code.store_text(SHARED_PAGE);
    code.print("secure VM: a greeting is in the shared page at 0x200000\n");

    code.call(HYPERCALL, abi::H_SVM_PAGE_OUT, &[SECRET_PAGE, 0, PAGE_ORDER]);
    code.call(HYPERCALL, abi::H_EXIT, &[0]);

    let bytes: Vec<_> = code.0.into_iter().flat_map(u32::to_le_bytes).collect();
    let (image, end) = (Image::from_bytes("demo", Vec::new()), BASE + bytes.len() as u64);
    Program { image, base: BASE, bytes, end, entry: BASE }
}

const HYPERCALL: u32 = 1;
const ULTRACALL: u32 = 2;

/// Up to 16 bytes as calls take them: the first is the most significant.
fn words(text: &[u8]) -> [u64; 2] {
    let mut bytes = [0; 16];
    bytes[..text.len()].copy_from_slice(text);
    let both = u128::from_be_bytes(bytes);
    [(both >> 64) as u64, both as u64]
}

#[derive(Default)]
struct Assembler(Vec<u32>);

impl Assembler {
    fn emit(&mut self, opcode: u32, first: u32, second: u32, rest: u32) {
        self.0.push(opcode << 26 | first << 21 | second << 16 | rest);
    }

    fn emit_extended(&mut self, extended: u32, [first, second, third]: [u32; 3], record: bool) {
        self.emit(31, first, second, third << 11 | extended << 1 | u32::from(record));
    }

    fn copy(&mut self, to: u32, from: u32) {
        self.emit_extended(444, [from, to, from], false); // or
    }

    fn read_msr(&mut self, to: u32) {
        self.emit_extended(83, [to, 0, 0], false); // mfmsr
    }

    fn and_shifted(&mut self, register: u32, mask: u16) {
        self.emit(29, register, register, mask.into()); // andis.
    }

    fn xor(&mut self, register: u32, other: u32) {
        self.emit_extended(316, [register, register, other], true); // xor.
    }

    fn load_reversed(&mut self, to: u32, address: u32) {
        self.emit_extended(532, [to, 0, address], false); // ldbrx
    }

    fn set(&mut self, register: u32, value: u64) {
        let part = |shift: u32| u32::from((value >> shift) as u16);
        self.emit(15, register, 0, part(48)); // lis
        self.emit(24, register, register, part(32)); // ori
        self.emit(30, register, register, 0x07c6); // sldi 32
        self.emit(25, register, register, part(16)); // oris
        self.emit(24, register, register, part(0)); // ori
    }

    /// Runs `body` if the last result that was recorded is zero.
    fn if_zero(&mut self, body: impl FnOnce(&mut Self)) {
        let branch = self.0.len();
        self.emit(16, 4, 2, 0); // bne
        body(self);
        self.0[branch] |= 4 * (self.0.len() - branch) as u32;
    }

    fn call(&mut self, level: u32, number: u64, arguments: &[u64]) {
        for (value, register) in [number].iter().chain(arguments).zip(3..) {
            self.set(register, *value);
        }
        self.emit(17, 0, 0, level << 5 | 2); // sc
    }

    /// Stores the 16 bytes in r4 and r5.
    fn store_text(&mut self, address: u64) {
        for (register, offset) in [(4, 0), (5, 8)] {
            self.set(9, address + offset);
            self.emit_extended(660, [register, 0, 9], false); // stdbrx
        }
    }

    fn print(&mut self, text: &str) {
        for chunk in text.as_bytes().chunks(16) {
            let [first, second] = words(chunk);
            self.call(HYPERCALL, abi::H_PUT_TERM_CHAR, &[0, chunk.len() as u64, first, second]);
        }
    }
}

//! Writes the POWER programs that hedrun carries, so that it needs no cross compiler.

use hypercall_engine::pef::abi::{self, msr};
use zerocopy::IntoBytes;

pub const HYPERCALL: u32 = 1;
pub const ULTRACALL: u32 = 2;
/// The register that sequences of several instructions use for themselves.
const SCRATCH: u32 = 9;
const LINK: u32 = 8;

/// Up to 16 bytes as calls take them: the first is the most significant.
pub fn words(text: &[u8]) -> [u64; 2] {
    let mut bytes = [0; 16];
    bytes[..text.len()].copy_from_slice(text);
    let both = u128::from_be_bytes(bytes);
    [(both >> 64) as u64, both as u64]
}

#[derive(Clone, Copy)]
pub struct Routine(usize);

#[derive(Default)]
pub struct Assembler(Vec<u32>);

impl Assembler {
    fn emit(&mut self, opcode: u32, first: u32, second: u32, rest: u32) {
        self.0.push(opcode << 26 | first << 21 | second << 16 | rest);
    }

    fn emit_extended(&mut self, extended: u32, [first, second, third]: [u32; 3], record: bool) {
        self.emit(31, first, second, third << 11 | extended << 1 | u32::from(record));
    }

    fn emit_control(&mut self, extended: u32, condition: u32) {
        self.emit(19, condition, 0, extended << 1);
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.0.iter().copied().flat_map(u32::to_le_bytes).collect()
    }

    /// An executable that lies at `base`, and starts there.
    pub fn elf(&self, base: u64) -> Vec<u8> {
        const HEADER: u16 = 64;
        const SEGMENT_HEADER: u16 = 56;
        let code = self.bytes();
        let (offset, size) = (u64::from(HEADER + SEGMENT_HEADER), code.len() as u64);
        let (executable, ppc64, version, loadable, all_rights) = (2u16, 21, 1, 1u32, 7);
        [
            b"\x7fELF\x02\x01\x01\0\0\0\0\0\0\0\0\0",
            [executable, ppc64, version, 0].as_bytes(),
            [base, HEADER.into(), 0].as_bytes(),
            [0, 0, HEADER, SEGMENT_HEADER, 1, 0, 0, 0].as_bytes(),
            [loadable, all_rights].as_bytes(),
            [offset, base, base, size, size, 4].as_bytes(),
            &code,
        ]
        .concat()
    }

    pub fn copy(&mut self, to: u32, from: u32) {
        self.emit_extended(444, [from, to, from], false); // or
    }

    pub fn read_special(&mut self, to: u32, special: u32) {
        self.emit_extended(339, [to, special % 32, special / 32], false); // mfspr
    }

    pub fn set_special(&mut self, special: u32, value: u64) {
        self.set(SCRATCH, value);
        self.write_special(special, SCRATCH);
    }

    fn write_special(&mut self, special: u32, from: u32) {
        self.emit_extended(467, [from, special % 32, special / 32], false); // mtspr
    }

    pub fn add(&mut self, register: u32, other: u32) {
        self.emit_extended(266, [register, register, other], false); // add
    }

    pub fn load(&mut self, to: u32, address: u16) {
        self.emit(58, to, 0, address.into()); // ld
    }

    pub fn store(&mut self, from: u32, address: u16) {
        self.emit(62, from, 0, address.into()); // std
    }

    pub fn xor(&mut self, register: u32, other: u32) {
        self.emit_extended(316, [register, register, other], true); // xor.
    }

    pub fn load_reversed(&mut self, to: u32, address: u32) {
        self.emit_extended(532, [to, 0, address], false); // ldbrx
    }

    pub fn set(&mut self, register: u32, value: u64) {
        let part = |shift: u32| u32::from((value >> shift) as u16);
        self.emit(15, register, 0, part(48)); // lis
        self.emit(24, register, register, part(32)); // ori
        self.emit(30, register, register, 0x07c6); // sldi 32
        self.emit(25, register, register, part(16)); // oris
        self.emit(24, register, register, part(0)); // ori
    }

    /// Runs `body` if the last result that was recorded is zero.
    pub fn if_zero(&mut self, body: impl FnOnce(&mut Self)) {
        let branch = self.0.len();
        self.emit(16, 4, 2, 0); // bne
        body(self);
        self.0[branch] |= 4 * (self.0.len() - branch) as u32;
    }

    pub fn if_equal(&mut self, register: u32, value: u64, body: impl FnOnce(&mut Self)) {
        self.set(SCRATCH, value);
        self.xor(SCRATCH, register);
        self.if_zero(body);
    }

    pub fn unless_secure(&mut self, body: impl FnOnce(&mut Self)) {
        self.emit_extended(83, [SCRATCH, 0, 0], false); // mfmsr
        self.emit(29, SCRATCH, SCRATCH, (msr::S >> 16) as u32); // andis.
        self.if_zero(body);
    }

    /// Code that is stepped over here, and returns to whoever [enters](Self::enter) it.
    pub fn routine(&mut self, body: impl FnOnce(&mut Self)) -> Routine {
        let branch = self.0.len();
        self.emit(18, 0, 0, 0); // b
        body(self);
        self.leave();
        self.0[branch] |= 4 * (self.0.len() - branch) as u32;
        Routine(branch + 1)
    }

    pub fn enter(&mut self, Routine(start): Routine) {
        let distance = 4 * (self.0.len() - start) as u32;
        self.emit(18, 0, 0, distance.wrapping_neg() & 0x3ff_ffff | 1); // bl
    }

    fn leave(&mut self) {
        self.emit_control(16, 20); // blr
    }

    /// Keeps at `address` where the current routine returns to.
    pub fn save_return(&mut self, address: u16) {
        self.read_special(SCRATCH, LINK);
        self.store(SCRATCH, address);
    }

    pub fn return_to_saved(&mut self, address: u16) {
        self.load(SCRATCH, address);
        self.write_special(LINK, SCRATCH);
        self.leave();
    }

    pub fn enter_guest(&mut self) {
        self.emit_control(274, 0); // hrfid
    }

    /// With zeros, which are no instruction.
    pub fn pad_to(&mut self, offset: u64) {
        assert!(self.0.len() as u64 <= offset / 4);
        self.0.resize(offset as usize / 4, 0);
    }

    pub fn call(&mut self, level: u32, number: u64, arguments: &[u64]) {
        for (value, register) in [number].iter().chain(arguments).zip(3..) {
            self.set(register, *value);
        }
        self.emit(17, 0, 0, level << 5 | 2); // sc
    }

    /// Stores the 16 bytes in r4 and r5.
    pub fn store_text(&mut self, address: u64) {
        for (register, offset) in [(4, 0), (5, 8)] {
            self.set(SCRATCH, address + offset);
            self.emit_extended(660, [register, 0, SCRATCH], false); // stdbrx
        }
    }

    pub fn print(&mut self, text: &str) {
        for chunk in text.as_bytes().chunks(16) {
            let [first, second] = words(chunk);
            self.call(HYPERCALL, abi::H_PUT_TERM_CHAR, &[0, chunk.len() as u64, first, second]);
        }
    }
}

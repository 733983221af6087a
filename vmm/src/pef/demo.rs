//! The guest of `hedrun pef --demo`.

use hypercall_engine::pef::abi::{self, PAGE_ORDER};

use super::Program;
use super::assembler::{Assembler, HYPERCALL, ULTRACALL, words};
use crate::image::Image;

const BASE: u64 = 0x40_0000;
pub const SECRET_PAGE: u64 = 0x10_0000;
pub const SHARED_PAGE: u64 = 0x20_0000;
pub const SECRET_NAME: &str = "phrase";
pub const SECRET: &[u8; 16] = b"open sesame 1234";

pub fn program() -> Program {
    let mut code = Assembler::default();
    code.copy(30, 3);
    code.unless_secure(|code| {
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

    let bytes = code.bytes();
    let (image, end) = (Image::from_bytes("demo", Vec::new()), BASE + bytes.len() as u64);
    Program { image, base: BASE, bytes, end, entry: BASE }
}

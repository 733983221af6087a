//! Finding the hypercall instructions in an image, and putting traps in their place.
//!
//! The same three bytes occur by chance, as in `and eax, 0xf; add ecx, eax`. What tells them apart
//! is that decoding x86 code from any earlier byte soon falls in with its true instructions.

use hedrun_x86::{Undecodable, decode};

pub const LENGTH: usize = 3;
/// How far back decoding begins.
pub const RUN_UP: usize = 64;
/// How far a decision looks to each side.
pub const CONTEXT: usize = 256;

const PREFIX: [u8; 2] = [0x0f, 0x01];
/// `ds out imm8, al`, which no compiler emits. The last byte stays, as the port.
pub const TRAP_PREFIX: [u8; 2] = [0x3e, 0xe6];
pub const VMCALL: u8 = 0xc1;
pub const VMMCALL: u8 = 0xd9;

/// The last byte of a hypercall instruction, if this is one.
fn original(bytes: [u8; LENGTH]) -> Option<u8> {
    (bytes[..2] == PREFIX && matches!(bytes[2], VMCALL | VMMCALL)).then_some(bytes[2])
}

pub fn is_trap(bytes: [u8; LENGTH]) -> bool {
    bytes[..2] == TRAP_PREFIX && matches!(bytes[2], VMCALL | VMMCALL)
}

/// Each offset that has the bytes of a hypercall instruction, and whether it is taken for one.
pub fn find(image: &[u8]) -> impl Iterator<Item = (usize, bool)> {
    let windows = image.array_windows().enumerate();
    windows.filter(|(_, bytes)| original(**bytes).is_some()).map(|(offset, _)| {
        let is_start = |bits| offset == 0 || instruction_before(&image[..offset], bits).is_some();
        (offset, !looks_compressed(image, offset) && (is_start(64) || is_start(32)))
    })
}

/// The length of the instruction that ends `code`, if most ways to decode it end there.
pub fn instruction_before(code: &[u8], bits: u32) -> Option<usize> {
    // Those that begin close to the end have no time to fall in.
    let first = code.len().saturating_sub(RUN_UP);
    let starts = first..first + (code.len() - first).div_ceil(2);
    let last_length = |mut offset: usize| {
        let mut length = None;
        while offset < code.len() {
            length = match decode(bits, 0, &code[offset..]) {
                Ok(instruction) => Some(instruction.len()),
                Err(Undecodable::CutShort) => return None,
                Err(_) => None,
            };
            offset += length.unwrap_or(1);
        }
        length
    };
    let mut lengths: Vec<_> = starts.clone().filter_map(last_length).collect();
    lengths.sort_unstable();
    (2 * lengths.len() >= starts.len()).then(|| lengths.get(lengths.len() / 2).copied())?
}

/// 512 bytes of code have about 110 different values, and as many random bytes have 220.
fn looks_compressed(image: &[u8], offset: usize) -> bool {
    let mut seen = [false; 256];
    let start = offset.saturating_sub(CONTEXT).min(image.len().saturating_sub(2 * CONTEXT));
    image[start..].iter().take(2 * CONTEXT).for_each(|byte| seen[usize::from(*byte)] = true);
    seen.iter().filter(|seen| **seen).count() > 190
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `push rbx; movsx rdi, bl; mov eax, 8`
    const PRELUDE: [u8; 10] = [0x53, 0x48, 0x0f, 0xbe, 0xfb, 0xb8, 8, 0, 0, 0];

    fn verdicts(repeats: usize, code: &[u8]) -> Vec<bool> {
        find(&[&PRELUDE.repeat(repeats), code, &[0xc3]].concat()).map(|(_, is)| is).collect()
    }

    #[test]
    fn both_instructions_are_found_however_near_the_start() {
        for repeats in 0..20 {
            let code = [0x0f, 0x01, 0xc1, 0xeb, 0x03, 0x0f, 0x01, 0xd9];
            assert_eq!(verdicts(repeats, &code), [true, true], "{repeats}");
        }
    }

    #[test]
    fn the_same_bytes_within_other_instructions_are_left_alone() {
        let and_then_add = [0x83, 0xe0, 0x0f, 0x01, 0xc1];
        let immediate = [0xb8, 0x0f, 0x01, 0xd9, 0x00];
        for repeats in 1..20 {
            assert_eq!(verdicts(repeats, &[and_then_add, immediate].concat()), [false, false]);
        }
    }

    #[test]
    fn compressed_data_is_left_alone() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut image: Vec<_> = std::iter::repeat_with(|| random.u8(..)).take(1 << 16).collect();
        image.chunks_mut(512).for_each(|chunk| chunk[..3].copy_from_slice(&[0x0f, 0x01, 0xc1]));
        assert_eq!(find(&image).map(|(_, is)| is).collect::<Vec<_>>(), [false; 128]);
    }
}

//! A video BIOS: text mode, and the modes of VBE 3.0 with a linear framebuffer.
//!
//! The layouts are those of VESA's "VBE Core Functions Standard", functions 00h and 01h.

#![expect(unsafe_code, reason = "the BIOS is assembled with this crate")]

use super::modes::{FRAMEBUFFER_SIZE, MODES, Mode};
use super::screen::{COLUMNS, TEXT_MEMORY, components};
use super::{MODE_PORT, TEXT_MODE, vga};
use crate::firmware::FirmwareBlob;

const ROM: u64 = 0xc_0000;
const ROM_SIZE: usize = 4096;
const VECTOR: u64 = 0x10;
const ROWS: usize = 25;

// Offsets into the ROM.
const ENTRY: usize = 0x20;
const CODE_SIZE: usize = 0x100;
const NAME: usize = CODE_SIZE;
const CONTROLLER: usize = 0x140;
const MODE_LIST: usize = 0x180;
const DESCRIPTIONS: usize = 0x200;
const DESCRIPTION_SIZE: usize = 0x40;
const _: () = assert!(
    MODE_LIST + 2 * MODES.len() < DESCRIPTIONS
        && DESCRIPTIONS + DESCRIPTION_SIZE * MODES.len() < ROM_SIZE
);

std::arch::global_asm!(
    include_str!("bios.s"),
    entry = const ENTRY,
    code_size = const CODE_SIZE,
    controller = const CONTROLLER,
    mode_list = const MODE_LIST,
    descriptions = const DESCRIPTIONS,
    description_size = const DESCRIPTION_SIZE,
    mode_port = const MODE_PORT,
    text_mode = const TEXT_MODE,
    columns = const COLUMNS,
    options(att_syntax)
);

// SAFETY: bios.s defines this many bytes, in a section that nothing writes to.
unsafe extern "C" {
    #[link_name = "hedrun_video_bios"]
    safe static CODE: [u8; CODE_SIZE];
}

/// The ROM, its interrupt vector and a blank screen. `framebuffer` is an address.
pub fn blobs(framebuffer: Option<u64>) -> [FirmwareBlob; 3] {
    const GREY_BLANK: [u8; 2] = [b' ', 7];
    [
        FirmwareBlob { address: ROM, bytes: rom(framebuffer) },
        FirmwareBlob { address: 4 * VECTOR, bytes: far_pointer(ENTRY).into() },
        FirmwareBlob { address: TEXT_MEMORY.start, bytes: GREY_BLANK.repeat(COLUMNS * ROWS) },
    ]
}

/// Words of the BIOS data area, by offset: the mode, the columns, the size of a page, the port of the
/// CRT controller, the last row and the height of a character.
pub const DATA_AREA: [(usize, u16); 6] = [
    (0x49, TEXT_MODE),
    (0x4a, COLUMNS as u16),
    (0x4c, 0x1000),
    (0x63, vga::CRTC_PORT),
    (0x84, ROWS as u16 - 1),
    (0x85, 16),
];

fn far_pointer(offset: usize) -> [u8; 4] {
    ((ROM as u32) << 12 | offset as u32).to_le_bytes()
}

fn put(bytes: &mut [u8], offset: usize, value: &[u8]) {
    bytes[offset..][..value.len()].copy_from_slice(value);
}

fn rom(framebuffer: Option<u64>) -> Vec<u8> {
    const FAR_RETURN: u8 = 0xcb;
    let mut rom = vec![0; ROM_SIZE];
    put(&mut rom, 0, &CODE);
    // It needs no initialization.
    put(&mut rom, 0, &[0x55, 0xaa, (ROM_SIZE / 512) as u8, FAR_RETURN]);
    put(&mut rom, NAME, b"hedrun");
    put(&mut rom, CONTROLLER, &controller());
    let modes = MODES.iter().filter_map(|mode| Some((mode, framebuffer?)));
    let numbers = modes.clone().map(|(mode, _)| mode.number).chain([u16::MAX]);
    put(&mut rom, MODE_LIST, &numbers.flat_map(u16::to_le_bytes).collect::<Vec<_>>());
    let descriptions = modes.flat_map(|(mode, address)| description(mode, address));
    put(&mut rom, DESCRIPTIONS, &descriptions.collect::<Vec<_>>());
    rom[ROM_SIZE - 1] = rom.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte));
    rom
}

fn controller() -> [u8; DESCRIPTION_SIZE] {
    let mut block = [0; _];
    put(&mut block, 0, b"VESA\x00\x03");
    put(&mut block, 0x0e, &far_pointer(MODE_LIST));
    put(&mut block, 0x12, &((FRAMEBUFFER_SIZE >> 16) as u16).to_le_bytes());
    // The maker, the vendor, the product and its revision.
    for offset in [0x06, 0x16, 0x1a, 0x1e] {
        put(&mut block, offset, &far_pointer(NAME));
    }
    block
}

fn description(mode: &Mode, framebuffer: u64) -> [u8; DESCRIPTION_SIZE] {
    /// Present, in colour, graphics, unlike a VGA, without windows, and linear.
    const ATTRIBUTES: u8 = 0b1111_1011;
    const PACKED_PIXELS: u8 = 4;
    const DIRECT_COLOUR: u8 = 6;
    let Mode { width, height, depth, .. } = *mode;
    let stride = width * depth.div_ceil(8);
    let more_pages = (FRAMEBUFFER_SIZE / usize::from(stride) / usize::from(height) - 1) as u8;
    let model = if depth == 8 { PACKED_PIXELS } else { DIRECT_COLOUR };
    let spare_bits = match depth {
        15 => [1, 15],
        32 => [8, 24],
        _ => [0; 2],
    };
    let layout = [components(depth).as_flattened(), &spare_bits].concat();
    let mut block = [0; _];
    block[0] = ATTRIBUTES;
    put(&mut block, 0x10, [stride, width, height].map(u16::to_le_bytes).as_flattened());
    // The size of a character, the planes, the depth, the banks, the model, the size of a bank, the pages.
    put(&mut block, 0x16, &[8, 16, 1, depth as u8, 1, model, 0, more_pages, 1]);
    put(&mut block, 0x1f, &layout);
    put(&mut block, 0x28, &(framebuffer as u32).to_le_bytes());
    put(&mut block, 0x32, &stride.to_le_bytes());
    put(&mut block, 0x34, &[more_pages; 2]);
    put(&mut block, 0x36, &layout);
    block
}

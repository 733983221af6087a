//! What a monitor would show.

use std::ops::Range;

use vm_memory::{Bytes, MmapRegion, VolatileMemory};

use super::modes::Geometry;
use super::vga::Vga;
use crate::register::value_of;

/// The physical addresses of the characters and their colours. They are plain RAM.
pub const TEXT_MEMORY: Range<u64> = 0xb_8000..0xc_0000;
pub(super) const COLUMNS: usize = 80;

/// Code page 437 below 0x20, and from 0x7f on. The first and the last show as blanks.
const LOW_CHARACTERS: &str = " ☺☻♥♦♣♠•◘○◙♂♀♪♫☼►◄↕‼¶§▬↨↑↓→←∟↔▲▼";
const HIGH_CHARACTERS: &str = "⌂ÇüéâäàåçêëèïîìÄÅÉæÆôöòûùÿÖÜ¢£¥₧ƒáíóúñÑªº¿⌐¬½¼¡«»\
    ░▒▓│┤╡╢╖╕╣║╗╝╜╛┐└┴┬├─┼╞╟╚╔╩╦╠═╬╧╨╤╥╙╘╒╓╫╪┘┌█▄▌▐▀αßΓπΣσµτΦΘΩδ∞φε∩≡±≥≤⌠⌡÷≈°∙·√ⁿ²■ ";

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Screen {
    Text(TextScreen),
    Picture(Picture),
}

#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TextScreen {
    /// All are equally long.
    pub rows: Vec<Vec<Cell>>,
    /// The row and the column. None if it is hidden.
    pub cursor: Option<(usize, usize)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cell {
    /// Never a control character.
    pub character: char,
    /// Red, green and blue.
    pub foreground: [u8; 3],
    pub background: [u8; 3],
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Picture {
    pub width: usize,
    pub height: usize,
    /// Red, green and blue, from the top left.
    pub pixels: Vec<[u8; 3]>,
}

impl TextScreen {
    /// Without the blanks at the end of each line, and without the empty lines at the end.
    pub fn lines(&self) -> Vec<String> {
        let line = |row: &Vec<Cell>| row.iter().map(|cell| cell.character).collect::<String>();
        let mut lines: Vec<_> =
            self.rows.iter().map(|row| line(row).trim_end().to_owned()).collect();
        while lines.pop_if(|line| line.is_empty()).is_some() {}
        lines
    }
}

fn character(byte: u8) -> char {
    let listed = match byte {
        ..0x20 => LOW_CHARACTERS.chars().nth(byte.into()),
        0x7f.. => HIGH_CHARACTERS.chars().nth(usize::from(byte) - 0x7f),
        _ => None,
    };
    listed.unwrap_or(byte.into())
}

/// Bits 0 to 3 are blue, green, red and brightness.
pub(super) fn text_colour(index: u8) -> [u8; 3] {
    const BROWN: u8 = 6;
    let level = |bit: u8| (index >> bit & 1) * 0xaa + (index >> 3 & 1) * 0x55;
    [level(2), if index == BROWN { 0x55 } else { level(1) }, level(0)]
}

pub(super) fn text(vga: &Vga, read: impl Fn(u64, &mut [u8])) -> TextScreen {
    let size = TEXT_MEMORY.end - TEXT_MEMORY.start;
    let start = 2 * u64::from(vga.first_cell()) % size;
    let mut cells = vec![[0; 2]; vga.rows() * COLUMNS];
    let bytes = cells.as_flattened_mut();
    let (first, wrapped) = bytes.split_at_mut(bytes.len().min((size - start) as usize));
    read(TEXT_MEMORY.start + start, first);
    read(TEXT_MEMORY.start, wrapped);
    // The top bit of the attribute makes it blink.
    let cell = |&[byte, attribute]: &[u8; 2]| Cell {
        character: character(byte),
        foreground: text_colour(attribute & 15),
        background: text_colour(attribute >> 4 & 7),
    };
    TextScreen {
        rows: cells.chunks(COLUMNS).map(|row| row.iter().map(cell).collect()).collect(),
        cursor: vga.cursor().filter(|at| *at < cells.len()).map(|at| (at / COLUMNS, at % COLUMNS)),
    }
}

/// The size and the position of red, green and blue in a pixel.
pub(super) fn components(depth: u16) -> [[u8; 2]; 3] {
    match depth {
        8 => [[0; 2]; 3],
        15 => [[5, 10], [5, 5], [5, 0]],
        16 => [[5, 11], [6, 5], [5, 0]],
        _ => [[8, 16], [8, 8], [8, 0]],
    }
}

pub(super) fn picture(shown: Geometry, memory: &MmapRegion, palette: &[[u8; 3]; 256]) -> Picture {
    let Geometry { width, height, depth, start, stride } = shown;
    let (memory, pixel_size) = (memory.as_volatile_slice(), usize::from(depth.div_ceil(8)));
    let colour = |pixel: &[u8]| match pixel {
        [index] => palette[usize::from(*index)],
        _ => components(depth).map(|[bits, position]| {
            let most = (1 << bits) - 1;
            ((value_of(pixel) >> position & most) * 255 / most) as u8
        }),
    };
    let (mut line, mut pixels) = (vec![0; width * pixel_size], Vec::with_capacity(width * height));
    for row in 0..height {
        memory.read_slice(&mut line, start + row * stride).expect("the mode fits into memory");
        pixels.extend(line.chunks(pixel_size).map(colour));
    }
    Picture { width, height, pixels }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_byte_is_a_visible_character_of_code_page_437() {
        let all: Vec<_> = (0..=u8::MAX).map(character).collect();
        assert!(!all.iter().any(|character| character.is_control()));
        let samples = [0, 0x1b, 0x1f, 0x41, 0x80, 0xb0, 0xc9, 0xe1, 0xfe, 0xff];
        assert_eq!(samples.map(|byte| all[byte]).iter().collect::<String>(), " ←▼AÇ░╔ß■ ");
    }
}

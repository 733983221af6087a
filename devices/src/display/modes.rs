//! Graphics modes, and the registers that set them: the VBE extensions of Bochs, which QEMU has too.

use vm_memory::{Bytes, MmapRegion, VolatileMemory};

pub(super) const FRAMEBUFFER_SIZE: usize = 16 << 20;

const ID: u16 = 0;
const WIDTH: u16 = 1;
const HEIGHT: u16 = 2;
const DEPTH: u16 = 3;
const ENABLE: u16 = 4;
const VIRTUAL_WIDTH: u16 = 6;
const VIRTUAL_HEIGHT: u16 = 7;
const X_OFFSET: u16 = 8;
const Y_OFFSET: u16 = 9;
const MEMORY_IN_64_KIB: u16 = 10;

const VERSIONS: std::ops::RangeInclusive<u16> = 0xb0c0..=0xb0c5;
const ENABLED: u16 = 1 << 0;
const SHOWS_LIMITS: u16 = 1 << 1;
const WIDE_PALETTE: u16 = 1 << 5;
const LINEAR: u16 = 1 << 6;
const KEEPS_MEMORY: u16 = 1 << 7;
const MOST_WIDTH: u16 = 16000;
const MOST_HEIGHT: u16 = 12000;

pub(super) struct Mode {
    pub number: u16,
    pub width: u16,
    pub height: u16,
    pub depth: u16,
}

macro_rules! modes {
    ($($width:literal x $height:literal: $($number:literal $depth:literal),*;)*) => {
        &[$($(Mode { number: $number, width: $width, height: $height, depth: $depth }),*),*]
    };
}

/// With the numbers that they have under QEMU.
pub(super) const MODES: &[Mode] = modes! {
    640 x 480: 0x101 8, 0x110 15, 0x111 16, 0x112 24, 0x142 32;
    800 x 600: 0x103 8, 0x113 15, 0x114 16, 0x115 24, 0x143 32;
    1024 x 768: 0x105 8, 0x116 15, 0x117 16, 0x118 24, 0x144 32;
    1280 x 1024: 0x107 8, 0x119 15, 0x11a 16, 0x11b 24, 0x145 32;
    1600 x 1200: 0x11c 8, 0x11d 15, 0x11e 16, 0x11f 24, 0x147 32;
    1280 x 720: 0x18d 16, 0x18e 24, 0x18f 32;
    1920 x 1080: 0x190 16, 0x191 24, 0x192 32;
};

/// Where the pixels are. All of them lie within the framebuffer.
#[derive(Clone, Copy)]
pub(super) struct Geometry {
    pub width: usize,
    pub height: usize,
    pub depth: u16,
    /// In bytes.
    pub start: usize,
    pub stride: usize,
}

#[derive(Clone)]
pub(super) struct Extensions {
    pub index: u16,
    registers: [u16; MEMORY_IN_64_KIB as usize],
}

impl Default for Extensions {
    fn default() -> Self {
        let mut registers = [0; _];
        registers[usize::from(ID)] = *VERSIONS.end();
        Self { index: 0, registers }
    }
}

impl Extensions {
    fn get(&self, index: u16) -> u16 {
        self.registers.get(usize::from(index)).map_or(0, |value| *value)
    }

    fn set(&mut self, index: u16, value: u16) {
        self.registers.get_mut(usize::from(index)).into_iter().for_each(|it| *it = value);
    }

    pub fn read(&self, index: u16) -> u16 {
        match (index, self.get(ENABLE) & SHOWS_LIMITS != 0) {
            (WIDTH, true) => MOST_WIDTH,
            (HEIGHT, true) => MOST_HEIGHT,
            (DEPTH, true) => 32,
            (MEMORY_IN_64_KIB, _) => (FRAMEBUFFER_SIZE >> 16) as u16,
            _ => self.get(index),
        }
    }

    pub fn write(&mut self, index: u16, value: u16, memory: &MmapRegion) {
        let turns_on = index == ENABLE && value & !self.get(ENABLE) & ENABLED != 0;
        if index != ID || VERSIONS.contains(&value) {
            self.set(index, value);
        }
        if turns_on {
            [VIRTUAL_WIDTH, X_OFFSET, Y_OFFSET].into_iter().for_each(|index| self.set(index, 0));
        }
        if self.get(ENABLE) & ENABLED != 0 {
            self.fit_into_memory();
        }
        if let Some(shown) = self.geometry().filter(|_| turns_on && value & KEEPS_MEMORY == 0) {
            let (memory, line) = (memory.as_volatile_slice(), vec![0; shown.stride]);
            for row in 0..shown.height {
                memory.write_slice(&line, row * shown.stride).expect("the mode fits into memory");
            }
        }
    }

    pub fn set_mode(&mut self, mode: &Mode, keeps_memory: bool, memory: &MmapRegion) {
        let enable = ENABLED | LINEAR | if keeps_memory { KEEPS_MEMORY } else { 0 };
        let Mode { width, height, depth, .. } = *mode;
        let writes =
            [(ENABLE, 0), (WIDTH, width), (HEIGHT, height), (DEPTH, depth), (ENABLE, enable)];
        writes.into_iter().for_each(|(index, value)| self.write(index, value, memory));
    }

    /// A driver reads the registers back to learn what it has got.
    fn fit_into_memory(&mut self) {
        if !matches!(self.get(DEPTH), 8 | 15 | 16 | 24 | 32) {
            self.set(DEPTH, 8);
        }
        self.set(WIDTH, (self.get(WIDTH) & !7).clamp(8, MOST_WIDTH));
        self.set(VIRTUAL_WIDTH, (self.get(VIRTUAL_WIDTH) & !7).clamp(self.get(WIDTH), MOST_WIDTH));
        let lines = (FRAMEBUFFER_SIZE / self.stride()).min(u16::MAX.into()) as u16;
        self.set(VIRTUAL_HEIGHT, lines);
        self.set(HEIGHT, self.get(HEIGHT).clamp(1, lines.min(MOST_HEIGHT)));
        self.set(X_OFFSET, self.get(X_OFFSET).min(self.get(VIRTUAL_WIDTH) - self.get(WIDTH)));
        self.set(Y_OFFSET, self.get(Y_OFFSET).min(lines - self.get(HEIGHT)));
    }

    fn pixel_size(&self) -> usize {
        self.get(DEPTH).div_ceil(8).into()
    }

    fn stride(&self) -> usize {
        usize::from(self.get(VIRTUAL_WIDTH)) * self.pixel_size()
    }

    /// None while the display is a plain VGA.
    pub fn geometry(&self) -> Option<Geometry> {
        let [width, height, x, y] =
            [WIDTH, HEIGHT, X_OFFSET, Y_OFFSET].map(|it| self.get(it).into());
        let (depth, stride) = (self.get(DEPTH), self.stride());
        let start = y * stride + x * self.pixel_size();
        (self.get(ENABLE) & ENABLED != 0).then_some(Geometry {
            width,
            height,
            depth,
            start,
            stride,
        })
    }

    pub fn has_wide_palette(&self) -> bool {
        self.get(ENABLE) & WIDE_PALETTE != 0
    }
}

//! The registers of a colour VGA. All hold what is written, and those of text mode have an effect.

const ATTRIBUTE_PORT: u16 = 0x3c0;
const ATTRIBUTE_DATA_PORT: u16 = 0x3c1;
const MISC_WRITE_PORT: u16 = 0x3c2;
const SEQUENCER_PORT: u16 = 0x3c4;
const PALETTE_MASK_PORT: u16 = 0x3c6;
const PALETTE_READ_INDEX_PORT: u16 = 0x3c7;
const PALETTE_WRITE_INDEX_PORT: u16 = 0x3c8;
const PALETTE_DATA_PORT: u16 = 0x3c9;
const MISC_READ_PORT: u16 = 0x3cc;
const GRAPHICS_PORT: u16 = 0x3ce;
pub(super) const CRTC_PORT: u16 = 0x3d4;
const STATUS_PORT: u16 = 0x3da;

const LAST_SCAN_LINE: usize = 0x09;
const CURSOR_START: usize = 0x0a;
const START_ADDRESS: usize = 0x0c;
const CURSOR_LOCATION: usize = 0x0e;
const CURSOR_OFF: u8 = 1 << 5;
const IN_RETRACE: u8 = 0b1001;
const SCAN_LINES: usize = 400;

/// Those of mode 3.
const CRTC: [u8; 25] = [
    0x5f, 0x4f, 0x50, 0x82, 0x55, 0x81, 0xbf, 0x1f, 0, 0x4f, 0x0d, 0x0e, 0, 0, 0, 0, 0x9c, 0x8e,
    0x8f, 0x28, 0x1f, 0x96, 0xb9, 0xa3, 0xff,
];
const SEQUENCER: [u8; 5] = [3, 0, 3, 0, 2];
const GRAPHICS: [u8; 9] = [0, 0, 0, 0, 0, 0x10, 0x0e, 0x0f, 0xff];
const ATTRIBUTES: [u8; 21] = [
    0, 1, 2, 3, 4, 5, 0x14, 7, 0x38, 0x39, 0x3a, 0x3b, 0x3c, 0x3d, 0x3e, 0x3f, 0x0c, 0, 0x0f, 8, 0,
];
const MISC: u8 = 0x67;

/// Registers behind an index port and a data port.
#[derive(Clone)]
struct Indexed<const N: usize> {
    index: u8,
    registers: [u8; N],
}

impl<const N: usize> Indexed<N> {
    fn new(registers: [u8; N]) -> Self {
        Self { index: 0, registers }
    }

    fn read(&self, is_data: bool) -> u8 {
        if is_data {
            self.registers.get(usize::from(self.index)).map_or(0, |it| *it)
        } else {
            self.index
        }
    }

    fn write(&mut self, is_data: bool, byte: u8) {
        match self.registers.get_mut(usize::from(self.index)) {
            _ if !is_data => self.index = byte,
            Some(register) => *register = byte,
            None => {}
        }
    }
}

#[derive(Clone)]
pub(super) struct Vga {
    crtc: Indexed<25>,
    sequencer: Indexed<5>,
    graphics: Indexed<9>,
    attributes: Indexed<21>,
    /// Their one port takes an index and a value in turn.
    expects_attribute: bool,
    misc: u8,
    status: u8,
    palette: [[u8; 3]; 256],
    palette_mask: u8,
    /// These count the components of all colours.
    read_position: usize,
    write_position: usize,
}

impl Vga {
    pub fn new() -> Self {
        let mut palette = [[0; 3]; 256];
        for (entry, index) in palette.iter_mut().zip(0..16) {
            *entry = super::screen::text_colour(index).map(|component| component >> 2);
        }
        Self {
            crtc: Indexed::new(CRTC),
            sequencer: Indexed::new(SEQUENCER),
            graphics: Indexed::new(GRAPHICS),
            attributes: Indexed::new(ATTRIBUTES),
            expects_attribute: false,
            misc: MISC,
            status: 0,
            palette,
            palette_mask: 0xff,
            read_position: 0,
            write_position: 0,
        }
    }

    pub fn read(&mut self, port: u16) -> u8 {
        let is_data = port & 1 != 0;
        match port {
            ATTRIBUTE_PORT | ATTRIBUTE_DATA_PORT => self.attributes.read(is_data),
            PALETTE_MASK_PORT => self.palette_mask,
            PALETTE_WRITE_INDEX_PORT => (self.write_position / 3) as u8,
            PALETTE_DATA_PORT => *next_component(&mut self.palette, &mut self.read_position),
            MISC_READ_PORT => self.misc,
            // A driver that waits for either edge of the retrace gets it at once.
            STATUS_PORT => {
                (self.status, self.expects_attribute) = (self.status ^ IN_RETRACE, false);
                self.status
            }
            _ => match port & !1 {
                SEQUENCER_PORT => self.sequencer.read(is_data),
                GRAPHICS_PORT => self.graphics.read(is_data),
                CRTC_PORT => self.crtc.read(is_data),
                _ => 0xff,
            },
        }
    }

    pub fn write(&mut self, port: u16, byte: u8) {
        let is_data = port & 1 != 0;
        match port {
            ATTRIBUTE_PORT => {
                let byte = if self.expects_attribute { byte } else { byte & 0x1f };
                self.attributes.write(self.expects_attribute, byte);
                self.expects_attribute ^= true;
            }
            MISC_WRITE_PORT => self.misc = byte,
            PALETTE_MASK_PORT => self.palette_mask = byte,
            PALETTE_READ_INDEX_PORT => self.read_position = 3 * usize::from(byte),
            PALETTE_WRITE_INDEX_PORT => self.write_position = 3 * usize::from(byte),
            PALETTE_DATA_PORT => {
                *next_component(&mut self.palette, &mut self.write_position) = byte
            }
            _ => match port & !1 {
                SEQUENCER_PORT => self.sequencer.write(is_data, byte),
                GRAPHICS_PORT => self.graphics.write(is_data, byte),
                CRTC_PORT => self.crtc.write(is_data, byte),
                _ => {}
            },
        }
    }

    fn crtc_word(&self, index: usize) -> u16 {
        u16::from_be_bytes([self.crtc.registers[index], self.crtc.registers[index + 1]])
    }

    /// The cell of text memory that the screen starts with.
    pub fn first_cell(&self) -> u16 {
        self.crtc_word(START_ADDRESS)
    }

    /// In cells from the start of the screen.
    pub fn cursor(&self) -> Option<usize> {
        let cell = self.crtc_word(CURSOR_LOCATION).wrapping_sub(self.first_cell());
        (self.crtc.registers[CURSOR_START] & CURSOR_OFF == 0).then_some(cell.into())
    }

    pub fn rows(&self) -> usize {
        SCAN_LINES / (usize::from(self.crtc.registers[LAST_SCAN_LINE] & 0x1f) + 1).max(8)
    }

    /// With eight bits for each component. Unless it is wide, the guest has written six.
    pub fn palette(&self, is_wide: bool) -> [[u8; 3]; 256] {
        let widen = |value: u8| if is_wide { value } else { value << 2 | (value & 0x3f) >> 4 };
        self.palette.map(|colour| colour.map(widen))
    }
}

fn next_component<'a>(palette: &'a mut [[u8; 3]; 256], position: &mut usize) -> &'a mut u8 {
    let components = palette.as_flattened_mut();
    let current = std::mem::replace(position, (*position + 1) % components.len());
    &mut components[current]
}

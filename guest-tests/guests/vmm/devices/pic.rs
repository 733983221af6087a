//! An 8259A interrupt controller, with edge-triggered inputs and fixed priorities. It has no
//! rotation, polling or special mask mode.

/// Bits of what is written to the command port.
const ICW1: u8 = 0x10;
const ICW1_NEEDS_ICW4: u8 = 0x01;
const ICW1_SINGLE: u8 = 0x02;
const OCW3: u8 = 0x08;
const OCW3_SELECTS_REGISTER: u8 = 0x02;
const OCW3_IN_SERVICE: u8 = 0x01;
const OCW2_EOI: u8 = 0x20;
const OCW2_SPECIFIC: u8 = 0x40;
const ICW4_AUTO_EOI: u8 = 0x02;

pub struct Pic {
    /// These three have a bit for each input. The lowest has the highest priority.
    requested: u8,
    in_service: u8,
    mask: u8,
    first_vector: u8,
    /// Whether ICW2, ICW3 and ICW4 are still to come.
    awaited: [bool; 3],
    has_auto_eoi: bool,
    shows_in_service: bool,
}

impl Pic {
    /// With all inputs masked.
    pub const fn new(first_vector: u8) -> Self {
        Self {
            requested: 0,
            in_service: 0,
            mask: 0xff,
            first_vector,
            awaited: [false; 3],
            has_auto_eoi: false,
            shows_in_service: false,
        }
    }

    pub fn raise(&mut self, input: u8) {
        self.requested |= 1 << input;
    }

    pub fn is_masked(&self, input: u8) -> bool {
        self.mask & 1 << input != 0
    }

    /// A request waits while its own input, or one of higher priority, is in service.
    fn next_input(&self) -> Option<u8> {
        let input = (self.requested & !self.mask).trailing_zeros();
        (input < self.in_service.trailing_zeros()).then_some(input as u8)
    }

    pub fn has_interrupt(&self) -> bool {
        self.next_input().is_some()
    }

    /// Returns the vector.
    pub fn acknowledge(&mut self) -> Option<u8> {
        let input = self.next_input()?;
        self.requested &= !(1 << input);
        if !self.has_auto_eoi {
            self.in_service |= 1 << input;
        }
        Some(self.first_vector + input)
    }

    pub fn read(&self, offset: u16) -> u8 {
        match offset {
            0 if self.shows_in_service => self.in_service,
            0 => self.requested,
            _ => self.mask,
        }
    }

    pub fn write(&mut self, offset: u16, value: u8) {
        if offset == 0 { self.write_command(value) } else { self.write_data(value) }
    }

    fn write_command(&mut self, value: u8) {
        let has = |bit| value & bit != 0;
        if has(ICW1) {
            let awaited = [true, !has(ICW1_SINGLE), has(ICW1_NEEDS_ICW4)];
            *self = Self { mask: 0, awaited, ..Self::new(self.first_vector) };
        } else if has(OCW3) {
            if has(OCW3_SELECTS_REGISTER) {
                self.shows_in_service = has(OCW3_IN_SERVICE);
            }
        } else if has(OCW2_EOI) && has(OCW2_SPECIFIC) {
            self.in_service &= !(1 << (value & 7));
        } else if has(OCW2_EOI) {
            self.in_service &= self.in_service.wrapping_sub(1);
        }
    }

    fn write_data(&mut self, value: u8) {
        let word = self.awaited.iter_mut().position(core::mem::take);
        match word {
            Some(0) => self.first_vector = value & !7,
            // ICW3 describes the wiring, which is fixed.
            Some(1) => {}
            Some(_) => self.has_auto_eoi = value & ICW4_AUTO_EOI != 0,
            None => self.mask = value,
        }
    }
}

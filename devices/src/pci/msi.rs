//! The MSI capability. Its registers live in the function's [`ConfigSpace`].

use super::ConfigSpace;
use crate::interrupt::Message;

const CONTROL: usize = 2;
const ADDRESS: usize = 4;

const ENABLE: u32 = 1 << 0;
const VECTORS_ENABLED: u32 = 7 << 4;
const WIDE_ADDRESS: u32 = 1 << 7;
const MASKABLE: u32 = 1 << 8;
/// The bits of the control register that tell what the function can do.
const FEATURES: u32 = 7 << 1 | WIDE_ADDRESS | MASKABLE;

#[derive(Clone, Copy)]
pub(crate) struct Msi {
    offset: usize,
    features: u32,
}

impl Msi {
    pub const ID: u8 = 0x05;
    /// A control register: one vector, 64-bit addresses, no masking.
    pub const PLAIN: u16 = WIDE_ADDRESS as u16;

    /// Lays out a capability with the features in `control`, if it fits behind `offset`.
    pub fn define(config: &mut ConfigSpace, offset: usize, control: u16) -> Option<Self> {
        let msi = Self { offset, features: u32::from(control) & FEATURES };
        if msi.registers().end > ConfigSpace::SIZE {
            return None;
        }
        config.define(offset + CONTROL, 2, msi.features, ENABLE | VECTORS_ENABLED);
        config.define(offset + ADDRESS, 4, 0, !3);
        if msi.features & WIDE_ADDRESS != 0 {
            config.define(offset + ADDRESS + 4, 4, 0, !0);
        }
        config.define(msi.data(), 4, 0, 0xffff);
        if let Some(mask) = msi.mask() {
            config.define(mask, 4, 0, !0);
            config.define(mask + 4, 4, 0, 0);
        }
        Some(msi)
    }

    /// Its registers, without the id and the link to the next capability.
    pub fn registers(self) -> std::ops::Range<usize> {
        self.offset + CONTROL..self.mask().map_or(self.data() + 4, |mask| mask + 8)
    }

    /// Zero while MSI is off.
    pub fn enabled_vectors(self, config: &ConfigSpace) -> u32 {
        let control = config.get(self.offset + CONTROL, 2);
        (control & ENABLE) << (control >> 4 & 7).min(control >> 1 & 7).min(5)
    }

    /// Returns the message to send now. That of a masked vector waits for [`Msi::take_pending`].
    pub fn raise(self, config: &mut ConfigSpace, vector: u32) -> Option<Message> {
        let vectors = self.enabled_vectors(config);
        if vector >= vectors {
            return None;
        }
        if let Some(mask) = self.mask().filter(|&mask| config.get(mask, 4) >> vector & 1 != 0) {
            config.define(mask + 4, 4, config.get(mask + 4, 4) | 1 << vector, 0);
            return None;
        }
        let word = |offset| u64::from(config.get(self.offset + offset, 4));
        let high = if self.features & WIDE_ADDRESS != 0 { word(ADDRESS + 4) } else { 0 };
        let data = config.get(self.data(), 2) & !(vectors - 1) | vector;
        Some(Message { address: high << 32 | word(ADDRESS), data })
    }

    /// Returns the messages that waited and are no longer masked.
    pub fn take_pending(self, config: &mut ConfigSpace) -> Vec<Message> {
        let Some(mask) = self.mask() else { return Vec::new() };
        let pending = config.get(mask + 4, 4);
        config.define(mask + 4, 4, 0, 0);
        let waiting = (0..32).filter(|vector| pending >> vector & 1 != 0);
        waiting.filter_map(|vector| self.raise(config, vector)).collect()
    }

    fn data(self) -> usize {
        self.offset + if self.features & WIDE_ADDRESS != 0 { 12 } else { 8 }
    }

    /// The pending bits follow the mask bits.
    fn mask(self) -> Option<usize> {
        (self.features & MASKABLE != 0).then(|| self.data() + 4)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_replaces_the_low_bits_of_the_data() {
        let mut config = ConfigSpace::new(1, 2, 0);
        let msi = Msi::define(&mut config, 0x50, 2 << 1).unwrap();
        config.write(0x54, &0xfee0_0000u32.to_le_bytes());
        config.write(0x58, &[0x43]);
        assert_eq!(msi.raise(&mut config, 0), None);
        config.write(0x52, &[0x71]);
        assert_eq!(msi.raise(&mut config, 2), Some(Message { address: 0xfee0_0000, data: 0x42 }));
        assert_eq!(msi.raise(&mut config, 4), None);
    }

    #[test]
    fn a_masked_vector_waits() {
        let mut config = ConfigSpace::new(1, 2, 0);
        let msi = Msi::define(&mut config, 0x50, MASKABLE as u16).unwrap();
        config.write(0x52, &[1]);
        config.write(0x5c, &[1]);
        assert_eq!(msi.raise(&mut config, 0), None);
        assert_eq!((msi.take_pending(&mut config).len(), config.get(0x60, 4)), (0, 1));
        config.write(0x5c, &[0]);
        assert_eq!((msi.take_pending(&mut config).len(), config.get(0x60, 4)), (1, 0));
    }
}

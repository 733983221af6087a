//! The MSI-X capability, with its table and its pending bits.

use std::ops::Range;

use super::ConfigSpace;
use crate::interrupt::Message;
use crate::register;

const CONTROL: usize = 2;
const TABLE: usize = 4;
const PENDING: usize = 8;

const ALL_MASKED: u32 = 1 << 14;
const ENABLE: u32 = 1 << 15;

const ENTRY_SIZE: usize = 16;
const ENTRY_DATA: usize = 8;
const ENTRY_CONTROL: usize = 12;
const ENTRY_MASKED: u8 = 1;

/// A part of a BAR.
type Place = (usize, Range<u64>);

pub(crate) struct MsiX {
    offset: usize,
    table: Vec<u8>,
    pending: Vec<u8>,
    /// Of the table, then of the pending bits.
    places: [Place; 2],
}

impl MsiX {
    pub const ID: u8 = 0x11;

    /// Lays out a capability, if it fits behind `offset`. `table` and `pending` are its registers
    /// of those names: an offset into a BAR, with that BAR's index in the low bits.
    pub fn define(
        config: &mut ConfigSpace,
        offset: usize,
        vectors: u16,
        [table, pending]: [u32; 2],
    ) -> Option<Self> {
        if offset + PENDING + 4 > ConfigSpace::SIZE {
            return None;
        }
        config.define(offset + CONTROL, 2, u32::from(vectors) - 1, ENABLE | ALL_MASKED);
        config.define(offset + TABLE, 4, table, 0);
        config.define(offset + PENDING, 4, pending, 0);

        let mut entry = [0; ENTRY_SIZE];
        entry[ENTRY_CONTROL] = ENTRY_MASKED;
        let entries = entry.repeat(vectors.into());
        let bits = vec![0; usize::from(vectors).div_ceil(64) * 8];
        let places = [(table, entries.len()), (pending, bits.len())].map(|(register, size)| {
            let start = u64::from(register & !7);
            (register as usize & 7, start..start + size as u64)
        });
        Some(Self { offset, table: entries, pending: bits, places })
    }

    /// Its registers, without the id and the link to the next capability.
    pub fn registers(&self) -> Range<usize> {
        self.offset + CONTROL..self.offset + PENDING + 4
    }

    /// The parts of BARs that it answers for.
    pub fn places(&self) -> &[Place] {
        &self.places
    }

    /// Zero while MSI-X is off.
    pub fn enabled_vectors(&self, config: &ConfigSpace) -> u32 {
        let is_on = config.get(self.offset + CONTROL, 2) & ENABLE != 0;
        if is_on { (self.table.len() / ENTRY_SIZE) as u32 } else { 0 }
    }

    /// Returns whether the access was its own.
    pub fn read(&self, bar: usize, offset: u64, data: &mut [u8]) -> bool {
        let found =
            self.places.iter().zip([&self.table, &self.pending]).find_map(|(place, bytes)| {
                let mut bytes = bytes[offset_in(place, bar, offset)?..].iter();
                data.fill_with(|| *bytes.next().unwrap_or(&0));
                Some(())
            });
        found.is_some()
    }

    /// Returns whether the access was its own. Look at [`MsiX::take_pending`] afterwards.
    pub fn write(&mut self, bar: usize, offset: u64, data: &[u8]) -> bool {
        let [in_table, in_pending] =
            self.places.each_ref().map(|place| offset_in(place, bar, offset));
        if let Some(start) = in_table {
            self.table[start..].iter_mut().zip(data).for_each(|(byte, new)| *byte = *new);
        }
        in_table.or(in_pending).is_some()
    }

    /// Returns the message to send now. That of a masked vector waits for [`MsiX::take_pending`].
    pub fn raise(&mut self, config: &ConfigSpace, vector: u32) -> Option<Message> {
        if vector >= self.enabled_vectors(config) {
            return None;
        }
        let entry = &self.table[vector as usize * ENTRY_SIZE..][..ENTRY_SIZE];
        let (pending, bit) = (&mut self.pending[vector as usize / 8], 1 << (vector % 8));
        if entry[ENTRY_CONTROL] & ENTRY_MASKED != 0
            || config.get(self.offset + CONTROL, 2) & ALL_MASKED != 0
        {
            *pending |= bit;
            return None;
        }
        *pending &= !bit;
        Some(Message {
            address: register::value_of(&entry[..ENTRY_DATA]) & !3,
            data: register::value_of(&entry[ENTRY_DATA..ENTRY_CONTROL]) as u32,
        })
    }

    /// Returns the messages that waited and are no longer masked.
    pub fn take_pending(&mut self, config: &ConfigSpace) -> Vec<Message> {
        (0..self.enabled_vectors(config))
            .filter_map(|vector| {
                let waits = self.pending[vector as usize / 8] >> (vector % 8) & 1 != 0;
                waits.then(|| self.raise(config, vector))?
            })
            .collect()
    }
}

fn offset_in((own_bar, range): &Place, bar: usize, offset: u64) -> Option<usize> {
    (*own_bar == bar && range.contains(&offset)).then(|| (offset - range.start) as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vector_waits_until_both_its_masks_are_off() {
        let mut config = ConfigSpace::new(1, 2, 0);
        let mut msix = MsiX::define(&mut config, 0x40, 10, [0x2000 | 4, 0x3000 | 4]).unwrap();
        config.write(0x43, &[0xc0]);
        assert!(msix.write(4, 0x2090, &0xfee0_1000u64.to_le_bytes()));
        assert!(!msix.write(0, 0x2090, &[0]) && !msix.write(4, 0x20a0, &[0]));
        assert_eq!(msix.raise(&config, 9), None);
        let mut pending = [0; 2];
        assert!(msix.read(4, 0x3000, &mut pending) && pending == [0, 2]);

        msix.write(4, 0x2098, &0x55u64.to_le_bytes());
        assert_eq!(msix.take_pending(&config), []);
        config.write(0x43, &[0x80]);
        assert_eq!(msix.take_pending(&config), [Message { address: 0xfee0_1000, data: 0x55 }]);
        assert_eq!(msix.take_pending(&config), []);
    }
}

//! One end of a link of ivshmem, version 2: shared memory with doorbells. Its owner maps the
//! memory, and carries each [`Signal`] to the peers.

use std::ops::Range;

use super::ConfigSpace;
use super::config_space::{COMMAND, DECODE_MEMORY, FIRST_BAR};
use crate::interrupt::Message;
use crate::register;

const IDS: u32 = 0x4106_110a;
const SUBSYSTEM: usize = 0x2c;
const INTERRUPT_LINE: usize = 0x3c;
const VENDOR_CAPABILITY: usize = 0x40;
const MSIX_CAPABILITY: usize = 0x60;
const CONFIG_END: usize = 0x80;
/// Memory, bus master and INTx disable.
const WRITABLE_COMMANDS: u32 = 0x406;
const MSIX_ENABLE: u32 = 1 << 15;
const MSIX_ALL_MASKED: u32 = 1 << 14;

const ID: u64 = 0x00;
const PEERS: u64 = 0x04;
const INTERRUPT_CONTROL: u64 = 0x08;
const DOORBELL: u64 = 0x0c;
const STATE: u64 = 0x10;
const PENDING_BITS: u64 = 0x100;

#[derive(Clone, Copy, Debug, Default)]
pub struct Layout {
    pub id: u8,
    pub peers: u8,
    pub protocol: u16,
    /// Up to 16.
    pub vectors: u16,
    /// The writable bits of the BARs for the registers and for MSI-X.
    pub bar_masks: [u32; 2],
    /// Of the state table. The sections follow it.
    pub address: u64,
    pub state_table_size: u32,
    pub common_section_size: u64,
    pub output_section_size: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Signal {
    Doorbell {
        peer: u16,
        vector: u16,
    },
    /// It belongs in the state table. If it has changed, the other peers get vector 0.
    State {
        value: u32,
        has_changed: bool,
    },
}

/// An access that the device does not take, and a sentence on why.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Misuse(pub &'static str);

pub struct Ivshmem {
    layout: Layout,
    config: ConfigSpace,
    /// Latched when decoding is switched on.
    bars: [Range<u64>; 2],
    interrupts_on: bool,
    state: u32,
    /// The address in two halves, the data, and the mask.
    vectors: Vec<[u32; 4]>,
}

impl Ivshmem {
    pub fn new(layout: Layout) -> Self {
        let class = 0xff00_0000 | u32::from(layout.protocol) << 8;
        let mut config = ConfigSpace::new(IDS as u16, (IDS >> 16) as u16, class);
        config.define(COMMAND, 2, 0, WRITABLE_COMMANDS);
        config.define(0x0c, 1, 0, 0);
        config.define(INTERRUPT_LINE, 1, 0, 0);
        config.define(SUBSYSTEM, 4, IDS, 0);
        config.define(FIRST_BAR, 4, 0, layout.bar_masks[0]);
        config.define(FIRST_BAR + 4, 4, 0, layout.bar_masks[1]);
        if layout.vectors != 0 {
            let writable = MSIX_ENABLE | MSIX_ALL_MASKED;
            config.link_capability(MSIX_CAPABILITY, super::MsiX::ID);
            config.define(MSIX_CAPABILITY + 2, 2, u32::from(layout.vectors) - 1, writable);
            config.define(MSIX_CAPABILITY + 4, 4, 1, 0);
            config.define(MSIX_CAPABILITY + 8, 4, PENDING_BITS as u32 | 1, 0);
        }
        config.link_capability(VENDOR_CAPABILITY, 0x09);
        // Its length, and the bit for one-shot mode.
        config.define(VENDOR_CAPABILITY + 2, 2, 0x20, 0x100);
        config.define(VENDOR_CAPABILITY + 4, 4, layout.state_table_size, 0);
        let wide = [layout.common_section_size, layout.output_section_size, layout.address];
        for (value, offset) in wide.into_iter().zip((VENDOR_CAPABILITY + 8..).step_by(8)) {
            config.define(offset, 4, value as u32, 0);
            config.define(offset + 4, 4, (value >> 32) as u32, 0);
        }
        let vectors = vec![[0, 0, 0, 1]; layout.vectors.into()];
        Self { layout, config, bars: [0..0, 0..0], interrupts_on: false, state: 0, vectors }
    }

    pub fn id(&self) -> u8 {
        self.layout.id
    }

    pub fn read_config(&self, offset: usize, data: &mut [u8]) {
        if offset < CONFIG_END { self.config.read(offset, data) } else { data.fill(0xff) }
    }

    pub fn write_config(&mut self, offset: usize, data: &[u8]) -> Result<(), Misuse> {
        if offset >= CONFIG_END {
            return Err(Misuse("Its configuration space ends at 0x80"));
        }
        let decodes = |config: &ConfigSpace| config.get(COMMAND, 2) & DECODE_MEMORY != 0;
        let decoded = decodes(&self.config);
        self.config.write(offset, data);
        if decodes(&self.config) != decoded {
            self.bars = std::array::from_fn(|index| {
                let (mask, start) =
                    (self.layout.bar_masks[index], self.config.get(FIRST_BAR + 4 * index, 4));
                let size = if decoded { 0 } else { (mask & !15).wrapping_neg() };
                start.into()..u64::from(start) + u64::from(size)
            });
        }
        Ok(())
    }

    pub fn claims(&self, address: u64) -> bool {
        self.bars.iter().any(|bar| bar.contains(&address))
    }

    /// For an address that it [claims](Self::claims).
    pub fn read(&mut self, address: u64, data: &mut [u8]) -> Result<(), Misuse> {
        let value = match self.register_at(address) {
            Some(ID) => self.layout.id.into(),
            Some(PEERS) => self.layout.peers.into(),
            Some(INTERRUPT_CONTROL) => self.interrupts_on.into(),
            Some(STATE) => self.state,
            Some(_) => 0,
            None => self.table_word(address)?.map_or(0, |word| *word),
        };
        register::read(value.into(), 0, data);
        Ok(())
    }

    /// For an address that it [claims](Self::claims).
    pub fn write(&mut self, address: u64, data: &[u8]) -> Result<Option<Signal>, Misuse> {
        let value = register::value_of(data) as u32;
        match self.register_at(address) {
            Some(INTERRUPT_CONTROL) => self.interrupts_on = value & 1 != 0,
            Some(DOORBELL) => {
                return Ok(Some(Signal::Doorbell {
                    peer: (value >> 16) as u16,
                    vector: value as u16,
                }));
            }
            Some(STATE) => return Ok(Some(self.set_state(value))),
            Some(_) => {}
            None => {
                *self.table_word(address)?.ok_or(Misuse("Its pending bits are read-only"))? = value
            }
        }
        Ok(None)
    }

    pub fn set_state(&mut self, value: u32) -> Signal {
        Signal::State { value, has_changed: std::mem::replace(&mut self.state, value) != value }
    }

    /// The message for a vector. An interrupt that cannot go out now is lost.
    pub fn raise(&mut self, vector: u16) -> Option<Message> {
        let message = self.message(vector).filter(|_| self.interrupts_on)?;
        self.interrupts_on &= self.config.get(VENDOR_CAPABILITY + 3, 1) & 1 == 0;
        Some(message)
    }

    /// The messages of all vectors that are enabled and not masked.
    pub fn armed(&self) -> impl Iterator<Item = Message> {
        (0..self.layout.vectors).filter_map(|vector| self.message(vector))
    }

    /// Switches MSI-X off.
    pub fn disarm(&mut self) {
        self.config.write(MSIX_CAPABILITY + 3, &[0]);
    }

    fn message(&self, vector: u16) -> Option<Message> {
        let [low, high, data, mask] = *self.vectors.get(usize::from(vector))?;
        let control = self.config.get(MSIX_CAPABILITY + 2, 2) & (MSIX_ENABLE | MSIX_ALL_MASKED);
        (control == MSIX_ENABLE && mask & 1 == 0 && self.config.is_bus_master())
            .then_some(Message { address: u64::from(high) << 32 | u64::from(low), data })
    }

    fn register_at(&self, address: u64) -> Option<u64> {
        self.bars[0].contains(&address).then(|| address - self.bars[0].start)
    }

    /// None for the pending bits.
    fn table_word(&mut self, address: u64) -> Result<Option<&mut u32>, Misuse> {
        let offset = address.wrapping_sub(self.bars[1].start);
        match self.vectors.get_mut(offset as usize / 16) {
            _ if !offset.is_multiple_of(4) => Err(Misuse("Its MSI-X table takes aligned accesses")),
            Some(entry) => Ok(Some(&mut entry[offset as usize % 16 / 4])),
            None if offset >= PENDING_BITS => Ok(None),
            None => Err(Misuse("That lies beyond its .num_msix_vectors")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: Message = Message { address: 0xfee0_1000, data: 0x30 };

    fn write(device: &mut Ivshmem, address: u64, value: u32) -> Result<Option<Signal>, Misuse> {
        device.write(address, &value.to_le_bytes())
    }

    /// Its BARs are at 0x1000 and 0x2000, and vector 1 is ready.
    fn device() -> Ivshmem {
        let layout = Layout { vectors: 2, bar_masks: [!0xfff; 2], ..Layout::default() };
        let mut device = Ivshmem::new(layout);
        for (offset, value) in [(0x10, 0x1000u32), (0x14, 0x2000), (0x04, 6), (0x60, 1 << 31)] {
            device.write_config(offset, &value.to_le_bytes()).unwrap();
        }
        for (address, value) in [(0x2010, 0xfee0_1000), (0x2018, 0x30), (0x201c, 0), (0x1008, 1)] {
            write(&mut device, address, value).unwrap();
        }
        device
    }

    #[test]
    fn a_masked_interrupt_is_lost_and_one_shot_mode_lets_one_through() {
        let mut device = device();
        assert_eq!(
            [0, 1, 1, 2].map(|n| device.raise(n)),
            [None, Some(MESSAGE), Some(MESSAGE), None]
        );
        device.write_config(0x43, &[1]).unwrap();
        assert_eq!([1, 1].map(|n| device.raise(n)), [Some(MESSAGE), None]);
    }

    #[test]
    fn bars_move_only_when_decoding_is_switched_on() {
        let mut device = device();
        device.write_config(0x10, &0x5000u32.to_le_bytes()).unwrap();
        assert!(device.claims(0x1fff) && !device.claims(0x5000));
        device.write_config(0x04, &[0]).unwrap();
        assert!(!device.claims(0x1000));
        device.write_config(0x04, &[2]).unwrap();
        assert!(device.claims(0x5000) && !device.claims(0x6000));
    }

    #[test]
    fn the_table_refuses_what_is_not_an_entry() {
        let mut device = device();
        assert!([0x2002, 0x2020, 0x2100].iter().all(|at| write(&mut device, *at, 0).is_err()));
        let mut pending = [1; 4];
        assert_eq!((device.read(0x2100, &mut pending), pending), (Ok(()), [0; 4]));
    }
}

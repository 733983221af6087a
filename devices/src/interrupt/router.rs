//! Finds the CPU and the vector that a message is for.

use std::collections::BTreeMap;

use super::{BlockReason, BlockedInterrupt, Interrupt, Message, Source};
use crate::event::Event;
use crate::memory_map::LOCAL_APIC_BASE;

const LOGICAL_DESTINATION: u64 = 1 << 2;
const SUBHANDLE_VALID: u64 = 1 << 3;
const REMAPPABLE: u64 = 1 << 4;
const LOWEST_PRIORITY_DELIVERY: u32 = 1;

#[derive(Clone)]
pub(crate) struct Router {
    cpus: u8,
    /// The IOMMU's remapping table, if there is an IOMMU.
    table: Option<BTreeMap<u32, (Source, Interrupt)>>,
}

impl Router {
    pub fn new(cpus: u8, remaps: bool) -> Self {
        Self { cpus, table: remaps.then(BTreeMap::new) }
    }

    /// Returns the message through which `source` reaches `target`.
    pub fn allow(&mut self, index: u16, source: Source, target: Interrupt) -> Message {
        let Some(table) = &mut self.table else { return Message::direct(target) };
        table.insert(index.into(), (source, target));
        let handle = u64::from(index & 0x7fff) << 5 | u64::from(index >> 15) << 2;
        // The data is ignored, but an IOAPIC needs the vector to match an end of interrupt.
        Message { address: LOCAL_APIC_BASE | REMAPPABLE | handle, data: target.vector.into() }
    }

    pub fn forbid(&mut self, index: u16) {
        if let Some(table) = &mut self.table {
            table.remove(&index.into());
        }
    }

    pub fn deliver(&self, sender: Source, message: Message) -> Event {
        match self.route(sender, message) {
            Ok(interrupt) => Event::Interrupt(interrupt),
            Err(reason) => Event::InterruptBlocked(BlockedInterrupt { sender, message, reason }),
        }
    }

    fn route(&self, source: Source, message: Message) -> Result<Interrupt, BlockReason> {
        if message.address >> 20 != LOCAL_APIC_BASE >> 20 {
            return Err(BlockReason::NotAnInterruptAddress);
        }
        let target = match &self.table {
            None => direct_target(message)?,
            Some(table) => {
                let index = remapping_index(message)?;
                let &(owner, target) = table.get(&index).ok_or(BlockReason::NoEntry(index))?;
                if owner != source {
                    return Err(BlockReason::WrongSource { index, owner });
                }
                target
            }
        };
        if target.apic_id >= self.cpus {
            return Err(BlockReason::NoSuchCpu(target.apic_id));
        }
        Ok(target)
    }
}

fn direct_target(Message { address, data }: Message) -> Result<Interrupt, BlockReason> {
    if address & LOGICAL_DESTINATION != 0 || data >> 8 & 7 > LOWEST_PRIORITY_DELIVERY {
        return Err(BlockReason::UnsupportedMode);
    }
    Ok(Interrupt { apic_id: (address >> 12) as u8, vector: data as u8 })
}

fn remapping_index(Message { address, data }: Message) -> Result<u32, BlockReason> {
    if address & REMAPPABLE == 0 {
        return Err(BlockReason::NotRemappable);
    }
    let handle = (address >> 5 & 0x7fff | (address >> 2 & 1) << 15) as u32;
    Ok(handle + if address & SUBHANDLE_VALID != 0 { data & 0xffff } else { 0 })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Requester;

    const TARGET: Interrupt = Interrupt { apic_id: 1, vector: 0x23 };
    const EDU: Source = Source::Pci(Requester(0x20));

    #[test]
    fn a_direct_message_names_a_cpu_that_exists() {
        let route = |address, data| Router::new(2, false).route(EDU, Message { address, data });
        assert_eq!(route(0xfee0_1000, 0x23), Ok(TARGET));
        assert_eq!(route(0xfee0_2000, 0x23), Err(BlockReason::NoSuchCpu(2)));
        assert_eq!(route(0xfee0_1000, 0x400), Err(BlockReason::UnsupportedMode));
        assert_eq!(route(0x1_fee0_1000, 0x23), Err(BlockReason::NotAnInterruptAddress));
    }

    #[test]
    fn a_remapped_message_needs_an_entry_for_its_sender() {
        let mut router = Router::new(2, true);
        let message = router.allow(385, EDU, TARGET);
        assert_eq!(message.address, 0xfee0_0010 | 385 << 5);
        assert_eq!(router.route(EDU, message), Ok(TARGET));
        let by_subhandle = Message { address: 0xfee0_0018 | 384 << 5, data: 1 };
        assert_eq!(router.route(EDU, by_subhandle), Ok(TARGET));
        assert_eq!(
            router.route(Source::Hpet, message),
            Err(BlockReason::WrongSource { index: 385, owner: EDU })
        );
        assert_eq!(router.route(EDU, Message::direct(TARGET)), Err(BlockReason::NotRemappable));
        router.forbid(385);
        assert_eq!(router.route(EDU, message), Err(BlockReason::NoEntry(385)));
    }
}

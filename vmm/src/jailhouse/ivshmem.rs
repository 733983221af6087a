//! The links between the ivshmem devices of cells. Devices at the same PCI address form one.

use std::sync::Arc;

use hedrun_devices::Message;
use hedrun_devices::ivshmem::{Ivshmem, Layout, Misuse, Signal};
use hypercall_engine::jailhouse::config::Bdf;
use hypercall_engine::jailhouse::{APIC_PAGE, Access, Cell, CellId, CpuId, Violation};
use vmm_sys_util::eventfd::EventFd;

use super::access::with_bytes;

/// What a device wants done outside itself.
pub enum Effect {
    /// An entry of a state table, by its physical address.
    WriteState {
        entry: u64,
        value: u32,
    },
    Interrupt {
        cpu: CpuId,
        vector: u8,
    },
    RingHost {
        vectors: Arc<[EventFd]>,
        vector: u16,
    },
}

/// The devices of all cells.
#[derive(Default)]
pub struct Links {
    endpoints: Vec<Endpoint>,
    effects: Vec<Effect>,
    pub host: Option<HostEnd>,
}

/// A program of the host, in the place of a device.
pub struct HostEnd {
    pub link: Bdf,
    pub id: u8,
    /// Physical.
    pub state_entry: u64,
    pub vectors: Arc<[EventFd]>,
}

struct Endpoint {
    cell: CellId,
    bdf: Bdf,
    device: Ivshmem,
    /// The physical address of its entry in the state table, if the table is that long.
    state_entry: Option<u64>,
}

/// A logical destination is taken in the flat model, and its lowest CPU gets the interrupt.
fn target(message: Message) -> Option<CpuId> {
    let (id, is_logical) = ((message.address >> 12) as u8, message.address & 4 != 0);
    let is_fixed = message.data >> 8 & 7 <= 1;
    (message.address >> 20 == APIC_PAGE >> 20 && is_fixed && (id != 0 || !is_logical))
        .then_some(CpuId(if is_logical { id.trailing_zeros() as u8 } else { id }))
}

impl Endpoint {
    fn check_targets(&self, cell: &Cell) -> Result<(), Misuse> {
        let is_own = |message| target(message).is_some_and(|cpu| cell.cpus.contains(&cpu));
        let misuse = Misuse("An enabled vector must send a fixed interrupt to a CPU of the cell");
        if self.device.armed().all(is_own) { Ok(()) } else { Err(misuse) }
    }
}

impl Links {
    /// Those since the last call, in order.
    pub fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    pub fn plug(&mut self, cell: &Cell) {
        for device in cell.config.links() {
            let region = |offset| {
                let index = device.first_shared_region as usize + offset;
                cell.config.memory.get(index).copied().unwrap_or_default()
            };
            let ([registers, table, ..], states) = (device.bar_masks, region(0));
            let layout = Layout {
                id: device.peer_id,
                peers: device.peers,
                protocol: device.protocol,
                vectors: device.msix_vectors,
                bar_masks: [registers, table],
                address: states.address,
                state_table_size: states.size as u32,
                common_section_size: region(1).size,
                output_section_size: region(2).size,
            };
            let offset = 4 * u64::from(device.peer_id);
            let entry = cell.translate(states.address.saturating_add(offset));
            let state_entry = entry.filter(|_| offset + 4 <= states.size).map(|(_, at)| at);
            let (bdf, device) = (device.bdf(), Ivshmem::new(layout));
            self.endpoints.push(Endpoint { cell: cell.id, bdf, device, state_entry });
        }
    }

    pub fn unplug(&mut self, cell: &Cell) {
        while let Some(index) = self.endpoints.iter().position(|endpoint| endpoint.cell == cell.id)
        {
            let mut endpoint = self.endpoints.remove(index);
            let signal = endpoint.device.set_state(0);
            self.deliver(signal, endpoint.bdf, endpoint.device.id(), endpoint.state_entry);
        }
    }

    pub fn access_config(
        &mut self,
        cell: &Cell,
        bdf: Bdf,
        access: Access,
    ) -> Result<u64, Violation> {
        let Some(endpoint) = self.endpoints.iter_mut().find(|e| e.cell == cell.id && e.bdf == bdf)
        else {
            return Ok(access.ones());
        };
        let (value, result) = with_bytes(access, |bytes, is_write| {
            if !is_write {
                endpoint.device.read_config(access.address as usize, bytes);
                return Ok(());
            }
            endpoint.device.write_config(access.address as usize, bytes)?;
            endpoint.check_targets(cell).inspect_err(|_| endpoint.device.disarm())
        });
        result.map(|()| value).map_err(|Misuse(why)| Violation::PciConfig { bdf, access, why })
    }

    pub fn access_bar(&mut self, cell: &Cell, access: Access) -> Option<Result<u64, Violation>> {
        let mut own = self.endpoints.iter_mut().filter(|endpoint| endpoint.cell == cell.id);
        let endpoint = own.find(|endpoint| endpoint.device.claims(access.address))?;
        let (value, result) = with_bytes(access, |bytes, is_write| {
            if !is_write {
                return endpoint.device.read(access.address, bytes).map(|()| None);
            }
            let signal = endpoint.device.write(access.address, bytes)?;
            endpoint.check_targets(cell).inspect_err(|_| endpoint.device.disarm()).map(|()| signal)
        });
        let (bdf, id, state_entry) = (endpoint.bdf, endpoint.device.id(), endpoint.state_entry);
        if let Ok(Some(signal)) = result {
            self.deliver(signal, bdf, id, state_entry);
        }
        Some(result.map(|_| value).map_err(|Misuse(why)| Violation::Ivshmem { bdf, access, why }))
    }

    pub fn ring_from_host(&mut self, peer: u16, vector: u16) {
        self.signal_from_host(Signal::Doorbell { peer, vector });
    }

    pub fn host_has_left(&mut self) {
        self.signal_from_host(Signal::State { value: 0, has_changed: true });
    }

    fn signal_from_host(&mut self, signal: Signal) {
        if let Some(HostEnd { link, id, state_entry, .. }) = self.host {
            self.deliver(signal, link, id, Some(state_entry));
        }
    }

    fn deliver(&mut self, signal: Signal, link: Bdf, sender: u8, state_entry: Option<u64>) {
        if let (Signal::State { value, .. }, Some(entry)) = (signal, state_entry) {
            self.effects.push(Effect::WriteState { entry, value });
        }
        let vector_for = |id: u8| match signal {
            Signal::Doorbell { peer, vector } if peer == u16::from(id) => Some(vector),
            Signal::State { has_changed: true, .. } if id != sender => Some(0),
            _ => None,
        };
        let host = self.host.as_ref().filter(|host| host.link == link);
        if let Some((host, vector)) = host.and_then(|host| Some((host, vector_for(host.id)?))) {
            self.effects.push(Effect::RingHost { vectors: Arc::clone(&host.vectors), vector });
        }
        let peers = self.endpoints.iter_mut().filter(|endpoint| endpoint.bdf == link);
        let messages =
            peers.filter_map(|Endpoint { device, .. }| device.raise(vector_for(device.id())?));
        self.effects.extend(messages.filter_map(|message| {
            Some(Effect::Interrupt { cpu: target(message)?, vector: message.data as u8 })
        }));
    }
}

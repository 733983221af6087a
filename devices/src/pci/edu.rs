//! QEMU's `edu` teaching device, after its public register description.

use std::ops::Range;
use std::time::Duration;

use super::{Bar, BarKind, BlockedDma, ConfigSpace, DmaFault, DmaSpace, Function, Msi, Upstream};
use crate::event::Event;
use crate::register;

const IDENTIFICATION: u64 = 0x00;
const LIVENESS: u64 = 0x04;
const FACTORIAL: u64 = 0x08;
const STATUS: u64 = 0x20;
const INTERRUPT_STATUS: u64 = 0x24;
const INTERRUPT_RAISE: u64 = 0x60;
const INTERRUPT_ACKNOWLEDGE: u64 = 0x64;
const DMA_SOURCE: u64 = 0x80;
const DMA_DESTINATION: u64 = 0x88;
const DMA_COUNT: u64 = 0x90;
const DMA_COMMAND: u64 = 0x98;

const VERSION_1_0: u32 = 0x0100_00ed;
const INTERRUPT_AFTER_FACTORIAL: u32 = 0x80;
const FACTORIAL_DONE: u32 = 0x001;
const DMA_DONE: u32 = 0x100;
const DMA_RUNNING: u64 = 1 << 0;
const DMA_TO_MEMORY: u64 = 1 << 1;
const INTERRUPT_AFTER_DMA: u64 = 1 << 2;

const MSI_OFFSET: usize = 0x40;
const BUFFER_ADDRESS: u64 = 0x4_0000;
const BUFFER_SIZE: usize = 4096;
const DMA_ADDRESS_MASK: u64 = (1 << 28) - 1;
const PAGE_SIZE: u64 = 4096;
/// Long enough that a driver which does not wait for its transfer notices.
const DMA_DURATION: Duration = Duration::from_millis(1);

#[derive(Clone, Default)]
struct Transfer {
    source: u64,
    destination: u64,
    count: u64,
    command: u64,
    ends: Option<Duration>,
}

#[derive(Clone)]
pub(crate) struct Edu {
    config: ConfigSpace,
    msi: Msi,
    liveness: u32,
    factorial: u32,
    status: u32,
    interrupt_status: u32,
    transfer: Transfer,
    buffer: Box<[u8; BUFFER_SIZE]>,
}

impl Edu {
    pub fn new() -> Self {
        let mut config = ConfigSpace::new(0x1234, 0x11e8, 0x00ff_0010);
        config.define_bar(0, Bar { kind: BarKind::Memory32, prefetchable: false, size: 1 << 20 });
        config.define_intx(0);
        config.link_capability(MSI_OFFSET, Msi::ID);
        Self {
            msi: Msi::define(&mut config, MSI_OFFSET, Msi::PLAIN).expect("it fits at that offset"),
            config,
            liveness: 0,
            factorial: 0,
            status: 0,
            interrupt_status: 0,
            transfer: Transfer::default(),
            buffer: Box::new([0; _]),
        }
    }

    fn raise(&mut self, causes: u32, upstream: &mut Upstream<'_>) {
        self.interrupt_status |= causes;
        if self.interrupt_status != 0
            && let Some(message) = self.msi.raise(&mut self.config, 0)
        {
            upstream.send(&self.config, message);
        }
        self.update_intx();
    }

    fn update_intx(&mut self) {
        let uses_intx = self.msi.enabled_vectors(&self.config) == 0;
        self.config.set_intx_pending(uses_intx && self.interrupt_status != 0);
    }

    /// A page that cannot be read arrives as zeroes, and the transfer goes on with the next.
    fn run_transfer(&mut self, memory: &mut dyn DmaSpace, upstream: &mut Upstream<'_>) {
        let Transfer { source, destination, count, command, .. } = self.transfer;
        let is_write = command & DMA_TO_MEMORY != 0;
        let (inside, outside) =
            if is_write { (source, destination) } else { (destination, source) };
        let (device, mut address) = (upstream.requester, outside & DMA_ADDRESS_MASK);
        let mut first_fault = None;
        let mut rest =
            buffer_range(inside, count).map(|range| &mut self.buffer[range]).unwrap_or_else(|| {
                first_fault = Some((address, DmaFault::OutsideDeviceBuffer));
                &mut []
            });
        while !rest.is_empty() {
            let length = rest.len().min((PAGE_SIZE - address % PAGE_SIZE) as usize);
            let piece;
            (piece, rest) = rest.split_at_mut(length);
            let result = match is_write {
                _ if !self.config.is_bus_master() => Err(DmaFault::NotBusMaster),
                true => memory.write(device, address, piece),
                false => memory.read(device, address, piece),
            };
            if let Err(fault) = result {
                first_fault.get_or_insert((address, fault));
                if !is_write {
                    piece.fill(0);
                }
            }
            address += length as u64;
        }
        if let Some((address, fault)) = first_fault {
            upstream.events.push(Event::DmaBlocked(BlockedDma {
                device,
                address,
                is_write,
                fault,
            }));
        }
    }
}

fn buffer_range(address: u64, count: u64) -> Option<Range<usize>> {
    let start = address.checked_sub(BUFFER_ADDRESS)?;
    let end = start.checked_add(count).filter(|&end| end <= BUFFER_SIZE as u64)?;
    Some(start as usize..end as usize)
}

fn has_valid_width(offset: u64, width: usize) -> bool {
    width == 4 || width == 8 && offset >= DMA_SOURCE
}

/// From 34 on, every factorial is a multiple of 2³².
fn factorial(n: u32) -> u32 {
    (1..=n.min(34)).fold(1, u32::wrapping_mul)
}

impl Function for Edu {
    fn try_clone(&self) -> Option<Box<dyn Function>> {
        Some(Box::new(self.clone()))
    }

    fn config(&self) -> &ConfigSpace {
        &self.config
    }

    fn config_mut(&mut self) -> &mut ConfigSpace {
        &mut self.config
    }

    fn write_config(&mut self, offset: usize, data: &[u8], _: &mut Upstream<'_>) {
        self.config.write(offset, data);
        self.update_intx();
    }

    fn read_bar(&mut self, _: usize, offset: u64, data: &mut [u8]) {
        let value = match offset {
            _ if !has_valid_width(offset, data.len()) => u64::MAX,
            IDENTIFICATION => VERSION_1_0.into(),
            LIVENESS => self.liveness.into(),
            FACTORIAL => self.factorial.into(),
            STATUS => self.status.into(),
            INTERRUPT_STATUS => self.interrupt_status.into(),
            DMA_SOURCE => self.transfer.source,
            DMA_DESTINATION => self.transfer.destination,
            DMA_COUNT => self.transfer.count,
            DMA_COMMAND => self.transfer.command,
            _ => u64::MAX,
        };
        register::read(value, 0, data);
    }

    fn write_bar(&mut self, _: usize, offset: u64, data: &[u8], upstream: &mut Upstream<'_>) {
        let value = register::value_of(data);
        match offset {
            _ if !has_valid_width(offset, data.len()) => {}
            LIVENESS => self.liveness = !value as u32,
            FACTORIAL => {
                self.factorial = factorial(value as u32);
                if self.status & INTERRUPT_AFTER_FACTORIAL != 0 {
                    self.raise(FACTORIAL_DONE, upstream);
                }
            }
            STATUS => self.status = value as u32 & INTERRUPT_AFTER_FACTORIAL,
            INTERRUPT_RAISE => self.raise(value as u32, upstream),
            INTERRUPT_ACKNOWLEDGE => {
                self.interrupt_status &= !value as u32;
                self.update_intx();
            }
            _ if self.transfer.ends.is_some() => {}
            DMA_SOURCE => self.transfer.source = value,
            DMA_DESTINATION => self.transfer.destination = value,
            DMA_COUNT => self.transfer.count = value,
            DMA_COMMAND if value & DMA_RUNNING != 0 => {
                self.transfer.command = value;
                self.transfer.ends = Some(upstream.now + DMA_DURATION);
            }
            _ => {}
        }
    }

    fn deadline(&self) -> Option<Duration> {
        self.transfer.ends
    }

    fn advance(&mut self, memory: &mut dyn DmaSpace, upstream: &mut Upstream<'_>) {
        if self.transfer.ends.take_if(|ends| *ends <= upstream.now).is_some() {
            self.run_transfer(memory, upstream);
            self.transfer.command &= !DMA_RUNNING;
            if self.transfer.command & INTERRUPT_AFTER_DMA != 0 {
                self.raise(DMA_DONE, upstream);
            }
        }
    }
}

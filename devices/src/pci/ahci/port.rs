//! The registers of one port, and the way of a command through them.

use super::Storage;
use super::ata::{self, Disk, Failure, Protocol};
use super::command::{Command, Dma};
use crate::shared::Shared;

const COMMAND_LIST: u64 = 0x00;
const COMMAND_LIST_HIGH: u64 = 0x04;
const RECEIVED_FIS: u64 = 0x08;
const RECEIVED_FIS_HIGH: u64 = 0x0c;
const INTERRUPT_STATUS: u64 = 0x10;
const INTERRUPT_ENABLE: u64 = 0x14;
const CONTROL: u64 = 0x18;
const TASK_FILE: u64 = 0x20;
const SIGNATURE: u64 = 0x24;
const SATA_STATUS: u64 = 0x28;
const SATA_CONTROL: u64 = 0x2c;
const SATA_ACTIVE: u64 = 0x34;
const COMMAND_ISSUE: u64 = 0x38;

const START: u32 = 1 << 0;
const SPUN_UP_AND_POWERED: u32 = 0b110;
const RECEIVES_FIS: u32 = 1 << 4;
const FIS_RUNNING: u32 = 1 << 14;
const LIST_RUNNING: u32 = 1 << 15;

const GOT_REGISTER_FIS: u32 = 1 << 0;
const GOT_PIO_SETUP_FIS: u32 = 1 << 1;
const GOT_DEVICE_BITS_FIS: u32 = 1 << 3;
const HOST_BUS_FATAL: u32 = 1 << 29;
const TASK_FILE_ERROR: u32 = 1 << 30;

/// Present, at 1.5 Gb/s, and active.
const LINK_IS_UP: u32 = 0x113;
const RESETS_LINK: u32 = 1;
const DISK_SIGNATURE: u32 = 0x101;
const NO_DEVICE: u8 = 0x7f;
const READY: u8 = 0x50;
const FAILED: u8 = 1;
const DIAGNOSTICS_PASSED: u8 = 1;

/// Each is a type, and its offset in the area for them.
const REGISTER_FIS: (u8, u64) = (0x34, 0x40);
const PIO_SETUP_FIS: (u8, u64) = (0x5f, 0x20);
const DEVICE_BITS_FIS: (u8, u64) = (0xa1, 0x58);
const FIS_INTERRUPTS: u8 = 1 << 6;

#[derive(Clone, Default)]
struct Registers {
    command_list: u64,
    received_fis: u64,
    interrupt_status: u32,
    interrupt_enable: u32,
    control: u32,
    sata_control: u32,
    /// A bit for each slot.
    queued: u32,
    issued: u32,
    /// After an error, until the driver stops the port.
    is_halted: bool,
    /// The disk's first message after a reset waits until the port can receive it.
    has_sent_signature: bool,
    /// The slot of the last command.
    slot: u32,
}

#[derive(Clone)]
pub(super) struct Port {
    registers: Registers,
    status: u8,
    error: u8,
    disk: Option<Disk>,
}

impl Port {
    pub fn new(number: usize, storage: Option<Box<dyn Storage>>) -> Self {
        let disk = storage.map(|storage| Disk { number, storage: Shared::new(storage) });
        let mut port = Self { registers: Registers::default(), status: 0, error: 0, disk };
        port.reset();
        port
    }

    pub fn reset(&mut self) {
        let Registers { command_list, received_fis, .. } = self.registers;
        self.registers = Registers { command_list, received_fis, ..Registers::default() };
        self.reset_disk();
    }

    fn reset_disk(&mut self) {
        self.registers.has_sent_signature = false;
        (self.status, self.error) =
            if self.disk.is_some() { (READY, DIAGNOSTICS_PASSED) } else { (NO_DEVICE, 0) };
    }

    pub fn read(&self, offset: u64) -> u32 {
        let registers = &self.registers;
        let when = |bit, value| if registers.control & bit != 0 { value } else { 0 };
        match offset {
            COMMAND_LIST | COMMAND_LIST_HIGH => (registers.command_list >> (offset % 8 * 8)) as u32,
            RECEIVED_FIS | RECEIVED_FIS_HIGH => (registers.received_fis >> (offset % 8 * 8)) as u32,
            INTERRUPT_STATUS => registers.interrupt_status,
            INTERRUPT_ENABLE => registers.interrupt_enable,
            CONTROL => {
                let running = when(START, LIST_RUNNING | registers.slot << 8);
                registers.control | SPUN_UP_AND_POWERED | running | when(RECEIVES_FIS, FIS_RUNNING)
            }
            TASK_FILE => u32::from(self.error) << 8 | u32::from(self.status),
            SIGNATURE => self.disk.as_ref().map_or(u32::MAX, |_| DISK_SIGNATURE),
            SATA_STATUS if self.disk.is_some() && !self.is_link_in_reset() => LINK_IS_UP,
            SATA_CONTROL => registers.sata_control,
            SATA_ACTIVE => registers.queued,
            COMMAND_ISSUE => registers.issued,
            _ => 0,
        }
    }

    fn is_link_in_reset(&self) -> bool {
        self.registers.sata_control & 15 == RESETS_LINK
    }

    pub fn write(&mut self, offset: u64, value: u32) {
        let was_in_reset = self.is_link_in_reset();
        let registers = &mut self.registers;
        let with_half = |old: u64| crate::register::written(old, offset % 8, &value.to_le_bytes());
        match offset {
            COMMAND_LIST | COMMAND_LIST_HIGH => {
                registers.command_list = with_half(registers.command_list) & !0x3ff
            }
            RECEIVED_FIS | RECEIVED_FIS_HIGH => {
                registers.received_fis = with_half(registers.received_fis) & !0xff
            }
            INTERRUPT_STATUS => registers.interrupt_status &= !value,
            INTERRUPT_ENABLE => registers.interrupt_enable = value,
            CONTROL => registers.control = value & (START | RECEIVES_FIS),
            SATA_CONTROL => registers.sata_control = value & 0xfff,
            SATA_ACTIVE => registers.queued |= value,
            COMMAND_ISSUE => registers.issued |= value,
            _ => {}
        }
        if registers.control & START == 0 {
            (registers.queued, registers.issued, registers.is_halted) = (0, 0, false);
        }
        if was_in_reset && !self.is_link_in_reset() {
            self.reset_disk();
        }
    }

    pub fn interrupts(&self) -> bool {
        self.registers.interrupt_status & self.registers.interrupt_enable != 0
    }

    fn owes_signature(&self) -> bool {
        self.registers.control & RECEIVES_FIS != 0 && !self.registers.has_sent_signature
    }

    pub fn has_work(&self) -> bool {
        let has_command = self.registers.issued != 0 && !self.registers.is_halted;
        self.disk.is_some() && (has_command || self.owes_signature())
    }

    /// Carries out one command, which bounds the time that it takes.
    pub fn work(&mut self, dma: &mut Dma<'_, '_>) {
        if self.owes_signature() {
            self.registers.has_sent_signature = true;
            // The signature is a sector count and an address of 1.
            self.receive(dma, REGISTER_FIS, &[1, 0, 0, 0, 0, 0, 0, 0, 1]);
        }
        let Registers { issued, slot: last, is_halted, command_list, .. } = self.registers;
        let mut slots = (1..=32).map(|step| (last + step) % 32);
        let next = slots.find(|slot| issued >> slot & 1 != 0).filter(|_| !is_halted);
        let Some((slot, disk)) = next.zip(self.disk.as_mut()) else { return };
        let outcome = Command::fetch(dma, command_list, slot).and_then(|mut command| {
            let protocol = ata::execute(disk, &mut command, dma)?;
            command.report_progress(dma).map(|()| protocol)
        });
        self.registers.slot = slot;
        match outcome {
            Ok(protocol) => self.complete(dma, slot, protocol),
            Err(Failure::Dma) => {
                self.registers.is_halted = true;
                self.registers.interrupt_status |= HOST_BUS_FATAL;
            }
            Err(Failure::Disk { error }) => {
                (self.status, self.error, self.registers.is_halted) = (READY | FAILED, error, true);
                self.registers.interrupt_status |= TASK_FILE_ERROR | GOT_REGISTER_FIS;
                self.receive(dma, REGISTER_FIS, &[]);
            }
        }
    }

    fn complete(&mut self, dma: &mut Dma<'_, '_>, slot: u32, protocol: Protocol) {
        (self.status, self.error) = (READY, 0);
        self.registers.issued &= !(1 << slot);
        match protocol {
            Protocol::Reset => self.reset_disk(),
            Protocol::Queued { tag } => {
                self.registers.queued &= !(1 << tag);
                self.registers.interrupt_status |= GOT_DEVICE_BITS_FIS;
                self.receive(dma, DEVICE_BITS_FIS, &(1u32 << tag).to_le_bytes());
            }
            Protocol::Pio | Protocol::Plain => {
                if protocol == Protocol::Pio {
                    self.registers.interrupt_status |= GOT_PIO_SETUP_FIS;
                    // Its status at the end of the transfer.
                    self.receive(dma, PIO_SETUP_FIS, &[0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, READY]);
                }
                self.registers.interrupt_status |= GOT_REGISTER_FIS;
                self.receive(dma, REGISTER_FIS, &[]);
            }
        }
    }

    /// Stores a message from the disk. `rest` follows its first word.
    fn receive(&mut self, dma: &mut Dma<'_, '_>, (kind, offset): (u8, u64), rest: &[u8]) {
        let mut fis = [&[kind, FIS_INTERRUPTS, self.status, self.error], rest].concat();
        fis.resize(if kind == DEVICE_BITS_FIS.0 { 8 } else { 20 }, 0);
        let is_wanted = self.registers.control & RECEIVES_FIS != 0;
        if is_wanted && dma.write(self.registers.received_fis + offset, &fis).is_err() {
            self.registers.interrupt_status |= HOST_BUS_FATAL;
        }
    }
}

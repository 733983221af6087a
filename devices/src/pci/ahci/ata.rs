//! The commands of a disk, as in the ATA Command Set.

use super::command::{Command, Dma};
use super::{SECTOR_SIZE, Storage};
use crate::register::value_of;
use crate::shared::Shared;

const REGISTER_FIS_TO_DEVICE: u8 = 0x27;
const IS_COMMAND: u8 = 1 << 7;
const FORCE_UNIT_ACCESS: u8 = 1 << 7;
const SECTORS_AT_A_TIME: u64 = 256;

#[derive(Clone)]
pub(super) struct Disk {
    /// Of its port.
    pub number: usize,
    pub storage: Shared<Box<dyn Storage>>,
}

#[derive(Clone, Copy)]
pub(super) enum Failure {
    /// The controller could not reach memory.
    Dma,
    /// With the disk's error register.
    Disk { error: u8 },
}

impl Failure {
    pub const ABORTED: Self = Self::Disk { error: 1 << 2 };
    const NO_SUCH_SECTOR: Self = Self::Disk { error: 1 << 4 };
    const UNREADABLE: Self = Self::Disk { error: 1 << 6 };
}

/// How the disk tells that a command is over.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Protocol {
    Plain,
    Pio,
    Queued { tag: u8 },
    Reset,
}

struct Transfer {
    first: u64,
    count: u64,
    is_write: bool,
    is_durable: bool,
}

pub(super) fn execute(
    disk: &mut Disk,
    command: &mut Command,
    dma: &mut Dma<'_, '_>,
) -> Result<Protocol, Failure> {
    use Protocol::{Pio, Plain};
    let fis = command.fis;
    let (code, device) = (fis[2], fis[7]);
    // A count of 0 is one more than the field can hold.
    let count = |bytes: &[u8]| match value_of(bytes) {
        0 => 1 << (8 * bytes.len()),
        count => count,
    };
    let low = value_of(&fis[4..7]);
    let short = (u64::from(device & 15) << 24 | low, count(&fis[12..13]));
    let long = (value_of(&fis[8..11]) << 24 | low, count(&fis[12..14]));
    let (queued, with_tag) =
        ((long.0, count(&[fis[3], fis[11]])), Protocol::Queued { tag: fis[12] >> 3 });
    let ((first, count), is_write, protocol) = match code {
        _ if fis[0] != REGISTER_FIS_TO_DEVICE => return Err(Failure::ABORTED),
        // Drivers write the control register only for a reset.
        _ if fis[1] & IS_COMMAND == 0 => return Ok(Protocol::Reset),
        0x20 | 0x30 => (short, code == 0x30, Pio), // READ and WRITE SECTORS
        0x24 | 0x34 => (long, code == 0x34, Pio),  // The same, EXT
        0xc8 | 0xca => (short, code == 0xca, Plain), // READ and WRITE DMA
        0x25 | 0x35 | 0x3d => (long, code != 0x25, Plain), // The same, EXT and FUA EXT
        0x60 | 0x61 => (queued, code == 0x61, with_tag), // READ and WRITE FPDMA QUEUED
        // IDENTIFY DEVICE
        0xec => return command.give(dma, identity(disk).as_flattened()).map(|()| Pio),
        // FLUSH CACHE, and EXT
        0xe7 | 0xea => return disk.storage.lock().flush().or(Err(Failure::ABORTED)).and(Ok(Plain)),
        // INITIALIZE DEVICE PARAMETERS, the power states and SET FEATURES
        0x91 | 0xe0..=0xe3 | 0xe5 | 0xe6 | 0xef => return Ok(Plain),
        _ => return Err(Failure::ABORTED),
    };
    let is_durable = code == 0x3d || code == 0x61 && device & FORCE_UNIT_ACCESS != 0;
    transfer(
        &mut **disk.storage.lock(),
        Transfer { first, count, is_write, is_durable },
        command,
        dma,
    )?;
    Ok(protocol)
}

fn transfer(
    storage: &mut dyn Storage,
    Transfer { first, count, is_write, is_durable }: Transfer,
    command: &mut Command,
    dma: &mut Dma<'_, '_>,
) -> Result<(), Failure> {
    let end = first + count;
    if end > storage.sectors() {
        return Err(Failure::NO_SUCH_SECTOR);
    }
    for sector in (first..end).step_by(SECTORS_AT_A_TIME as usize) {
        let mut data = vec![0; (end - sector).min(SECTORS_AT_A_TIME) as usize * SECTOR_SIZE];
        if is_write {
            command.take(dma, &mut data)?;
            storage.write(sector, &data).or(Err(Failure::ABORTED))?;
        } else {
            storage.read(sector, &mut data).or(Err(Failure::UNREADABLE))?;
            command.give(dma, &data)?;
        }
    }
    if is_durable { storage.flush().or(Err(Failure::ABORTED)) } else { Ok(()) }
}

fn identity(disk: &Disk) -> [[u8; 2]; SECTOR_SIZE / 2] {
    const VALID: u16 = 1 << 14;
    const WRITE_CACHE: u16 = 1 << 5;
    /// 48-bit addresses, and both commands that flush.
    const COMMANDS: u16 = 1 << 10 | 1 << 12 | 1 << 13;
    const FUA: u16 = 1 << 6;
    let sectors = disk.storage.lock().sectors();
    let mut words = [[0; 2]; _];
    for (index, value) in [
        (0, 1 << 6),
        // Cylinders, heads and sectors.
        (1, (sectors / (16 * 63)).clamp(1, 16383) as u16),
        (3, 16),
        (6, 63),
        // DMA and LBA, which further words are valid, and the modes of DMA and PIO.
        (49, 1 << 8 | 1 << 9),
        (53, 0b110),
        (63, 0b111),
        (64, 0b11),
        (88, 1 << 13 | 0x3f),
        // The queue's depth, that there is a queue, and ATA-4 to ATA-7.
        (75, 31),
        (76, 1 << 8 | 1 << 1),
        (80, 0xf0),
        // What it has, and the same as enabled.
        (82, WRITE_CACHE),
        (83, VALID | COMMANDS),
        (84, VALID | FUA),
        (85, WRITE_CACHE),
        (86, COMMANDS),
        (87, VALID | FUA),
    ] {
        words[index] = u16::to_le_bytes(value);
    }
    words[60..62]
        .as_flattened_mut()
        .copy_from_slice(&(sectors.min((1 << 28) - 1) as u32).to_le_bytes());
    words[100..104].as_flattened_mut().copy_from_slice(&sectors.to_le_bytes());
    let serial_number = format!("HEDRUN{}", disk.number);
    for (field, text) in [(10..20, &*serial_number), (23..27, "1"), (27..47, "HEDRUN DISK")] {
        let mut bytes = text.bytes().chain(std::iter::repeat(b' '));
        for word in &mut words[field] {
            word.iter_mut().rev().zip(&mut bytes).for_each(|(place, byte)| *place = byte);
        }
    }
    words
}

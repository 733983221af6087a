//! Loads Linux by the 64-bit protocol of its `Documentation/arch/x86/boot.rst`.

use core::fmt::{self, Write};

use hedron_rt::vcpu::{Segment, VcpuState};
use hedron_rt::{PAGE_SIZE, hip};

use super::bytes::{Result, copy, number, part, store};
use super::elf::Elf;
use crate::memory::{HIGH_MEMORY, LOW_MEMORY_END};

pub const RAM_SIZE: u64 = 256 << 20;

const GDT: u64 = 0x1000;
/// Three pages, one for each level.
const PAGE_TABLES: u64 = 0x2000;
const PARAMETERS: u64 = 0x7000;
const COMMAND_LINE: u64 = 0x2_0000;
/// That of every x86 kernel, with the NUL.
const COMMAND_LINE_SIZE: usize = 2048;

/// Offsets in `struct boot_params`. From `SETUP_SECTS` on, a bzImage has the same fields.
mod field {
    pub const E820_ENTRIES: u64 = 0x1e8;
    pub const SETUP_SECTS: u64 = 0x1f1;
    /// The size of the rest of the file, in units of 16 bytes.
    pub const SYSSIZE: u64 = 0x1f4;
    /// The operand of the jump over the header.
    pub const HEADER_LENGTH: u64 = 0x201;
    pub const MAGIC: u64 = 0x202;
    pub const VERSION: u64 = 0x206;
    pub const TYPE_OF_LOADER: u64 = 0x210;
    /// Then its size.
    pub const RAMDISK_IMAGE: u64 = 0x218;
    pub const CMD_LINE_PTR: u64 = 0x228;
    pub const XLOADFLAGS: u64 = 0x236;
    pub const PREF_ADDRESS: u64 = 0x258;
    pub const INIT_SIZE: u64 = 0x260;
    pub const E820_TABLE: u64 = 0x2d0;
}

pub enum Kernel<'a> {
    BzImage(&'a [u8]),
    Vmlinux(Elf<'a>),
}

impl<'a> Kernel<'a> {
    pub fn recognize(file: &'a [u8]) -> Option<Self> {
        match Elf::new(file) {
            Some(elf) => {
                (elf.is_64_bit() && elf.has_note_of(b"Linux\0")).then_some(Self::Vmlinux(elf))
            }
            None => (part(file, field::MAGIC, 4) == Ok(b"HdrS")).then_some(Self::BzImage(file)),
        }
    }

    /// The first word of `module_line` is the name of the file.
    pub fn load(
        self,
        module_line: &[u8],
        initrd: &[u8],
        ram: &mut [u8],
        state: &VcpuState,
    ) -> Result<()> {
        const UNKNOWN_LOADER: u64 = 0xff;
        copy(ram, PARAMETERS, &[], PAGE_SIZE)?;
        let (entry, end) = match self {
            Self::BzImage(file) => load_bz_image(file, ram)?,
            Self::Vmlinux(elf) => (elf.load(ram)?, elf.end()?),
        };
        let size = initrd.len() as u64;
        let address = RAM_SIZE.saturating_sub(size) & !(PAGE_SIZE - 1);
        if address < end {
            return Err("it and its initrd do not fit in the guest's memory");
        }
        copy(ram, address, initrd, size)?;
        write_command_line(module_line, ram)?;
        store(ram, PARAMETERS + field::TYPE_OF_LOADER, 1, &[UNKNOWN_LOADER]);
        store(ram, PARAMETERS + field::RAMDISK_IMAGE, 4, &[address, size]);
        store(ram, PARAMETERS + field::CMD_LINE_PTR, 4, &[COMMAND_LINE]);
        write_memory_map(ram);
        enter_long_mode(ram, state)?;
        state.rip.set(entry);
        state.rsi.set(PARAMETERS);
        Ok(())
    }
}

/// Returns the entry point, and the end of the memory in which the kernel unpacks itself.
fn load_bz_image(file: &[u8], ram: &mut [u8]) -> Result<(u64, u64)> {
    const FIRST_WITH_XLOADFLAGS: u64 = 0x020c;
    const XLF_KERNEL_64: u64 = 1;
    const ENTRY_64: u64 = 0x200;
    const SECTOR: u64 = 512;
    if number(file, field::VERSION, 2)? < FIRST_WITH_XLOADFLAGS
        || number(file, field::XLOADFLAGS, 2)? & XLF_KERNEL_64 == 0
    {
        return Err("it has no 64-bit entry point, as x86-64 kernels have from Linux 3.8 on");
    }
    let length = field::MAGIC + number(file, field::HEADER_LENGTH, 1)? - field::SETUP_SECTS;
    copy(ram, PARAMETERS + field::SETUP_SECTS, part(file, field::SETUP_SECTS, length)?, length)?;

    let start = SECTOR * (1 + number(file, field::SETUP_SECTS, 1)?);
    let payload = part(file, start, 16 * number(file, field::SYSSIZE, 4)?)?;
    let (address, size) = (number(file, field::PREF_ADDRESS, 8)?, payload.len() as u64);
    copy(ram, address, payload, size)?;
    Ok((address + ENTRY_64, address + number(file, field::INIT_SIZE, 4)?.max(size)))
}

/// What is left of the room for the command line.
struct Cursor<'a>(&'a mut [u8]);

impl Cursor<'_> {
    fn push(&mut self, bytes: &[u8]) -> fmt::Result {
        self.0.split_off_mut(..bytes.len()).ok_or(fmt::Error)?.copy_from_slice(bytes);
        Ok(())
    }
}

impl Write for Cursor<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes())
    }
}

fn write_command_line(module_line: &[u8], ram: &mut [u8]) -> Result<()> {
    let arguments = module_line.splitn(2, |byte| *byte == b' ').nth(1).unwrap_or_default();
    let mut line = Cursor(&mut ram[COMMAND_LINE as usize..][..COMMAND_LINE_SIZE]);
    // Exits take too long for Linux to measure the TSC against the timer, or to check it later.
    write!(line, "tsc_early_khz={} tsc=reliable ", hip().tsc_khz)
        .and_then(|()| line.push(arguments))
        .and_then(|()| line.push(b"\0"))
        .map_err(|_| "its command line is too long")
}

fn write_memory_map(ram: &mut [u8]) {
    const USABLE: u64 = 1;
    let ranges = [0..LOW_MEMORY_END, HIGH_MEMORY..RAM_SIZE];
    store(ram, PARAMETERS + field::E820_ENTRIES, 1, &[ranges.len() as u64]);
    for (entry, range) in (PARAMETERS + field::E820_TABLE..).step_by(20).zip(ranges) {
        store(ram, entry, 8, &[range.start, range.end - range.start]);
        store(ram, entry + 16, 4, &[USABLE]);
    }
}

/// Maps all RAM one to one, and loads the selectors that the protocol names.
fn enter_long_mode(ram: &mut [u8], state: &VcpuState) -> Result<()> {
    const PRESENT_WRITABLE: u64 = 3;
    const LARGE_PAGE: u64 = 1 << 7;
    const CR0_PE_ET_NE_PG: u64 = 0x8000_0031;
    const CR4_PAE: u64 = 0x20;
    const EFER_LME_LMA: u64 = 0x500;
    copy(ram, PAGE_TABLES, &[], 3 * PAGE_SIZE)?;
    let [top, middle, directory] = [0, 1, 2].map(|level| PAGE_TABLES + level * PAGE_SIZE);
    store(ram, top, 8, &[middle | PRESENT_WRITABLE]);
    store(ram, middle, 8, &[directory | PRESENT_WRITABLE]);
    for index in 0..RAM_SIZE >> 21 {
        store(ram, directory + 8 * index, 8, &[index << 21 | LARGE_PAGE | PRESENT_WRITABLE]);
    }
    store(ram, GDT, 8, &[0, 0, 0x00af_9b00_0000_ffff, 0x00cf_9300_0000_ffff]);
    state.gdtr.set(Segment::table(GDT, 31));
    state.cs.set(Segment::flat(0x10, 0xa9b));
    state.set_data_segments(Segment::flat(0x18, 0xc93));
    state.cr0.set(CR0_PE_ET_NE_PG);
    state.cr3.set(top);
    state.cr4.set(CR4_PAE);
    state.efer.set(EFER_LME_LMA);
    Ok(())
}

//! What the hypervisor can see, for the user to search.

use std::fs::File;
use std::io::{BufWriter, Write};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use hypercall_engine::pef::{NormalMemory, Registers};

use super::load::GUEST_MEMORY;
use crate::error::{Context, Error};
use crate::message::{Printable, say};

/// Returns the words for an error too.
fn create(path: PathBuf) -> Result<(File, String), Error> {
    let action = format!("write {}", Printable(path.display()));
    Ok((File::create(path).cannot(&action)?, action))
}

/// Normal memory as a sparse file, in which an offset is a real address.
pub struct MemoryDump {
    file: File,
    action: String,
}

impl MemoryDump {
    pub fn create(path: PathBuf) -> Result<Self, Error> {
        create(path).map(|(file, action)| Self { file, action })
    }

    pub fn write(self, normal: &NormalMemory) -> Result<(), Error> {
        let mut pages = normal.written_pages();
        pages.try_for_each(|(ra, page)| self.file.write_all_at(page, ra)).cannot(self.action)
    }
}

/// A line for each entry into the hypervisor.
pub struct RegisterDump {
    file: BufWriter<File>,
    action: String,
}

impl RegisterDump {
    pub fn create(path: PathBuf) -> Result<Self, Error> {
        create(path).map(|(file, action)| Self { file: BufWriter::new(file), action })
    }

    pub fn write(&mut self, registers: &Registers) -> Result<(), Error> {
        // Without `..`, a new register cannot be forgotten here.
        let Registers {
            gpr,
            pc,
            msr,
            cr,
            lr,
            ctr,
            xer,
            srr0,
            srr1,
            dar,
            dsisr,
            sprg,
            dec_deadline,
            timebase,
            hv,
        } = registers;
        let named = [
            ("vector", *pc),
            ("msr", *msr),
            ("srr0", *srr0),
            ("srr1", *srr1),
            ("hsrr0", hv.hsrr0),
            ("hsrr1", hv.hsrr1),
            ("hdar", hv.hdar),
            ("hdsisr", hv.hdsisr),
            ("cr", (*cr).into()),
            ("lr", *lr),
            ("ctr", *ctr),
            ("xer", *xer),
            ("dar", *dar),
            ("dsisr", *dsisr),
            ("dec", dec_deadline.saturating_sub(*timebase).min(i32::MAX as u64)),
            ("tb", *timebase),
        ];
        let named = named.iter().map(|(name, value)| format!("{name}={value:#x}"));
        let sprg = sprg.iter().enumerate().map(|(index, value)| format!("sprg{index}={value:#x}"));
        let gpr = gpr.iter().enumerate().map(|(index, value)| format!("r{index}={value:#x}"));
        let fields: Vec<_> = named.chain(sprg).chain(gpr).collect();
        writeln!(self.file, "{}", fields.join(" ")).cannot(&self.action)
    }

    pub fn close(mut self) -> Result<(), Error> {
        self.file.flush().cannot(self.action)
    }
}

pub fn peek(normal: &NormalMemory, gpa: u64) {
    let byte = |index| normal.read(GUEST_MEMORY.checked_add(gpa)?.checked_add(index)?);
    let bytes: Vec<_> = (0..16).map_while(byte).map(|[byte]| byte).collect();
    if bytes.is_empty() {
        return say!("the guest has no memory at {gpa:#x}");
    }
    let hex: String = bytes.iter().map(|byte| format!("{byte:02x} ")).collect();
    let shown = |byte: &u8| if matches!(byte, b' '..=b'~') { char::from(*byte) } else { '.' };
    let text: String = bytes.iter().map(shown).collect();
    say!("at {gpa:#x} the hypervisor sees {hex}|{text}|");
}

//! The values of `hedrun pef`'s options.

use std::path::PathBuf;

use hypercall_engine::pef::abi::{
    self, CALL_REGISTERS, HYPERCALLS, PAGE_SIZE, Passage, ULTRACALLS,
};

use crate::pef::Guest;
use crate::size::Size;

pub const MAX_MEMORY: u64 = 32 << 30;

pub fn memory(text: &str) -> Result<u64, String> {
    size(text, Guest::MEMORY_UNIT)
}

pub fn secure_memory(text: &str) -> Result<u64, String> {
    size(text, PAGE_SIZE)
}

/// Rounds up to whole units.
fn size(text: &str, unit: u64) -> Result<u64, String> {
    match text.parse()? {
        Size(bytes) if (unit..=MAX_MEMORY).contains(&bytes) => Ok(bytes.next_multiple_of(unit)),
        _ => Err(format!("expected a size from {} to {}", Size(unit), Size(MAX_MEMORY))),
    }
}

pub fn number(text: &str) -> Result<u64, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let parsed = text.strip_prefix("0x").map_or(text.parse(), |hex| u64::from_str_radix(hex, 16));
    parsed.map_err(|_| "expected a number, such as 42 or 0x100000")
}

pub fn ultracall(text: &str) -> Result<u64, String> {
    let found = ULTRACALLS.iter().find(|call| call.name.eq_ignore_ascii_case(text.trim()));
    found.map(|call| call.number).ok_or_else(|| {
        let names: Vec<_> = ULTRACALLS.iter().map(|call| call.name).collect();
        format!("expected one of {}", names.join(", "))
    })
}

pub fn passage(text: &str) -> Result<Passage, String> {
    let fields: Result<Vec<_>, _> = text.split(':').map(number).collect();
    match fields.as_deref() {
        Ok(&[number, ..]) if let Some(known) = abi::signature(HYPERCALLS, number) => {
            Err(format!("{number:#x} is {}, which the ultravisor knows already", known.name))
        }
        Ok(&[number, arguments, results]) if arguments.max(results) <= CALL_REGISTERS as u64 => {
            Ok(Passage { number, arguments: arguments as usize, results: results as usize })
        }
        _ => Err(format!("expected a number and two counts up to {CALL_REGISTERS}: 0xf200:2:1")),
    }
}

pub fn secret(text: &str) -> Result<(String, PathBuf), &'static str> {
    let (name, path) = text.split_once('=').ok_or("expected NAME=FILE")?;
    Ok((name.into(), path.into()))
}

//! Reading a file and writing guest RAM, with every bound checked.

pub type Result<T> = core::result::Result<T, &'static str>;

const CUT_SHORT: &str = "the file is cut short";

pub fn part(file: &[u8], offset: u64, size: u64) -> Result<&[u8]> {
    file.get(offset as usize..).and_then(|rest| rest.get(..size as usize)).ok_or(CUT_SHORT)
}

pub fn number(file: &[u8], offset: u64, size: u64) -> Result<u64> {
    Ok(part(file, offset, size)?.iter().rfold(0, |value, byte| value << 8 | u64::from(*byte)))
}

pub fn copy(ram: &mut [u8], address: u64, bytes: &[u8], size: u64) -> Result<()> {
    let place = ram.get_mut(address as usize..).and_then(|rest| rest.get_mut(..size as usize));
    let (filled, rest) = place
        .and_then(|place| place.split_at_mut_checked(bytes.len()))
        .ok_or("a segment does not fit in the guest's memory")?;
    filled.copy_from_slice(bytes);
    rest.fill(0);
    Ok(())
}

/// Stores `values` one after the other, each with `size` bytes.
pub fn store(ram: &mut [u8], address: u64, size: usize, values: &[u64]) {
    for (bytes, value) in ram[address as usize..].chunks_mut(size).zip(values) {
        bytes.copy_from_slice(&value.to_le_bytes()[..size]);
    }
}

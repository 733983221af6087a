//! Accesses that cover part of a little-endian register.

/// The value of an access of up to 8 bytes.
pub(crate) fn value_of(data: &[u8]) -> u64 {
    data.iter().rev().fold(0, |value, &byte| value << 8 | u64::from(byte))
}

/// Fills `data` from the register's byte `offset` on. What lies beyond it reads as zero.
pub(crate) fn read(register: u64, offset: u64, data: &mut [u8]) {
    let mut bytes = register.to_le_bytes().into_iter().skip(offset as usize);
    data.fill_with(|| bytes.next().unwrap_or(0));
}

/// The register after `data` was written from its byte `offset` on.
pub(crate) fn written(register: u64, offset: u64, data: &[u8]) -> u64 {
    let mut bytes = register.to_le_bytes();
    bytes.iter_mut().skip(offset as usize).zip(data).for_each(|(byte, new)| *byte = *new);
    u64::from_le_bytes(bytes)
}

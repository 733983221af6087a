//! Between an [`Access`] and the bytes that it moves.

use hypercall_engine::jailhouse::Access;

pub fn access(address: u64, bytes: &[u8], is_write: bool) -> Access {
    let value = bytes.iter().rfold(0, |value, byte| value << 8 | u64::from(*byte));
    Access { address, size: bytes.len(), written: is_write.then_some(value) }
}

/// Calls `transfer` with the bytes of an access and whether it writes. Returns what was read.
pub fn with_bytes<T>(access: Access, transfer: impl FnOnce(&mut [u8], bool) -> T) -> (u64, T) {
    let mut bytes = access.written.unwrap_or(0).to_le_bytes();
    let result = transfer(&mut bytes[..access.size], access.written.is_some());
    (u64::from_le_bytes(bytes), result)
}

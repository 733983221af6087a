//! What firmware leaves in memory for the operating system.

use crate::display::bios;
use crate::memory_map::EBDA_BASE;
use crate::uart::COM1_BASE;

/// Bytes to copy into guest RAM before the guest starts. They lie below 1 MiB.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FirmwareBlob {
    pub address: u64,
    pub bytes: Vec<u8>,
}

/// The BIOS data area, which names COM1, the text mode and the end of conventional memory.
pub(crate) fn bios_data_area() -> FirmwareBlob {
    const ONE_SERIAL_PORT: u16 = 1 << 9;
    const HAS_FPU: u16 = 1 << 1;
    const COLOUR_TEXT: u16 = 2 << 4;
    let mut bytes = vec![0; 0x100];
    for (offset, word) in [
        (0x00, COM1_BASE),
        (0x0e, (EBDA_BASE >> 4) as u16),
        (0x10, ONE_SERIAL_PORT | HAS_FPU | COLOUR_TEXT),
        (0x13, (EBDA_BASE >> 10) as u16),
    ]
    .into_iter()
    .chain(bios::DATA_AREA)
    {
        bytes[offset..offset + 2].copy_from_slice(&word.to_le_bytes());
    }
    FirmwareBlob { address: 0x400, bytes }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bios_data_area_names_com1_alone() {
        let area = bios_data_area();
        assert_eq!(area.address, 0x400);
        assert_eq!(area.bytes[..8], [0xf8, 0x03, 0, 0, 0, 0, 0, 0]);
        assert_eq!(area.bytes[0x11] >> 1 & 7, 1);
    }
}

//! Where things lie in RAM.
//!
//! The order is that of the real kernel under QEMU: free memory, the hypervisor region, the
//! command lines, the modules. No descriptor protects the command lines, so roottasks count on
//! their not being in the first free pages.

use std::ops::Range;

use hypercall_engine::hedron::abi::PAGE_SIZE;

use super::{BootError, Module};
use crate::hedron::user_mode::SHARED_FRAMES;
use crate::size::Size;

const MIB: u64 = 1 << 20;
pub const MIN_MEMORY: u64 = 32 * MIB;
pub const MAX_MEMORY: u64 = 512 << 30;
/// A machine with this much RAM below 4 GiB gains none there from more `--memory`.
const MOST_LOW_RAM: u64 = 2 << 30;

/// The hypervisor region holds the HIP, the stubs, page tables, and UTCBs and kernel pages.
#[derive(Clone, Debug)]
pub struct Layout {
    hypervisor: Range<u64>,
    low_ram_end: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Placement {
    pub address: u64,
    pub command_line: u32,
}

impl Layout {
    /// `quota` is that of a kernel whose roottask expects to get nearly all of the RAM.
    pub fn new(low_ram_end: u64, quota: Option<u64>) -> Self {
        let start = (low_ram_end / 8).next_multiple_of(2 * MIB).min(102 * MIB);
        let most = quota.map_or(256 * MIB, |quota| (quota + 4 * MIB).clamp(8 * MIB, 256 * MIB));
        let size = (low_ram_end / 4).min(most).next_multiple_of(2 * MIB);
        Self { hypervisor: start..start + size, low_ram_end }
    }

    pub fn hypervisor_frames(&self) -> Range<u64> {
        self.hypervisor.start / PAGE_SIZE..self.hypervisor.end / PAGE_SIZE
    }

    pub fn hip_frame(&self) -> u64 {
        self.hypervisor_frames().start
    }

    pub fn first_stub_frame(&self) -> u64 {
        self.hip_frame() + 1
    }

    /// At least 900, which hold the tables that 128 CPUs can need at one time.
    pub fn page_table_frames(&self) -> Range<u64> {
        let with_stubs = ((self.hypervisor.end - self.hypervisor.start) / 8).max(4 * MIB);
        self.first_stub_frame() + SHARED_FRAMES..self.hip_frame() + with_stubs / PAGE_SIZE
    }

    pub fn kernel_frames(&self) -> Range<u64> {
        self.page_table_frames().end..self.hypervisor_frames().end
    }

    pub fn place(&self, modules: &[&Module]) -> Result<Vec<Placement>, BootError> {
        let text_size = |module: &Module| module.command_line.len() as u64 + 1;
        let mut command_line = self.hypervisor.end;
        let mut address =
            command_line + modules.iter().map(|module| text_size(module)).sum::<u64>();
        let place = |module: &&Module| {
            address = address.next_multiple_of(PAGE_SIZE);
            let size = module.image.size();
            if address.saturating_add(size) > self.low_ram_end {
                return Err(self.too_large(module, self.low_ram_end.saturating_sub(address)));
            }
            let placement = Placement { address, command_line: command_line as u32 };
            (address, command_line) = (address + size, command_line + text_size(module));
            Ok(placement)
        };
        modules.iter().map(place).collect()
    }

    fn too_large(&self, module: &Module, free: u64) -> BootError {
        BootError::TooLarge {
            file: module.image.to_string(),
            size: Size(module.image.size()),
            free: Size(free),
            advice: if self.low_ram_end < MOST_LOW_RAM {
                "Give the machine more with --memory"
            } else {
                "More --memory does not help, since modules must lie below the PCI hole"
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::image::Image;

    fn module(size: usize, command_line: &str) -> Module {
        Module {
            image: Image::from_bytes("file", vec![0; size]),
            command_line: command_line.into(),
        }
    }

    #[test]
    fn the_smallest_machine_has_room_for_every_part() {
        let layout = Layout::new(MIN_MEMORY, None);
        assert!(layout.kernel_frames().count() >= 1000);
        assert!(layout.page_table_frames().count() >= 900);
        assert!(layout.hypervisor.start >= MIB && layout.hypervisor.end <= MIN_MEMORY / 2);
    }

    #[test]
    fn modules_follow_their_command_lines_on_page_boundaries() {
        let placed = Layout::new(MIN_MEMORY, None).place(&[&module(4097, "a b"), &module(0, "c")]);
        let expected = [
            Placement { address: 0xc0_1000, command_line: 0xc0_0000 },
            Placement { address: 0xc0_3000, command_line: 0xc0_0004 },
        ];
        assert_eq!(placed.unwrap(), expected);
    }

    #[test]
    fn a_module_fits_up_to_the_last_byte_of_ram() {
        let layout = Layout::new(MIN_MEMORY, None);
        let room = (MIN_MEMORY - 0xc0_1000) as usize;
        assert!(layout.place(&[&module(room, "")]).is_ok());
        assert!(matches!(layout.place(&[&module(room + 1, "")]), Err(BootError::TooLarge { .. })));
    }
}

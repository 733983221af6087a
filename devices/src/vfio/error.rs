//! Why a device cannot be passed through, and the command that fixes it.

use std::path::PathBuf;

use super::HostAddress;
use crate::pci::PlugError;

#[derive(Debug, thiserror::Error)]
#[error("cannot pass {address} through: {problem}")]
pub struct Error {
    pub address: HostAddress,
    pub problem: Problem,
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Problem {
    #[error("the host has no such PCI device. To list them, run: lspci -D")]
    NoSuchDevice,
    #[error(
        "it is behind no IOMMU. Enable VT-d or AMD-Vi in the firmware, and on Intel boot Linux with \
         `intel_iommu=on`"
    )]
    NoIommu,
    #[error(
        "its driver is {}, not vfio-pci. To take it from the host, run:\n{}",
        driver.as_deref().unwrap_or("missing"),
        bind_commands(&[(*address, driver.is_some())])
    )]
    NotBound { address: HostAddress, driver: Option<String> },
    #[error(
        "its IOMMU group {group} is not viable, because the host still drives other devices in it. \
         To take those from the host too, run:\n{}",
        bind_commands(&others.iter().map(|&other| (other, true)).collect::<Vec<_>>())
    )]
    GroupNotViable { group: u32, others: Vec<HostAddress> },
    #[error("no permission to open {0}. Run: sudo chown \"$USER\" {0}", .path.display())]
    NoPermission { path: PathBuf },
    #[error(
        "{0} is in use, by another process or for another device of the same IOMMU group. To see \
         who has it, run: sudo fuser -v {0}",
        .path.display()
    )]
    GroupInUse { path: PathBuf },
    #[error(
        "the host's IOMMU does not remap interrupts, so VFIO refuses it. Enable interrupt remapping \
         in the firmware, and boot Linux without `intremap=off`"
    )]
    NoInterruptRemapping,
    #[error(
        "the host will not lock the {kibibytes} KiB of memory that the device may reach. Either the \
         host is out of memory, or the memlock limit (`ulimit -l`) is too low. To lift it for this \
         shell, run: sudo prlimit --memlock=unlimited --pid $$"
    )]
    MemoryLockLimit { kibibytes: u64 },
    #[error(
        "its DMA address space needs more than the {mappings} mappings that the host allows. Run: \
         echo 1000000 | sudo tee /sys/module/vfio_iommu_type1/parameters/dma_entry_limit"
    )]
    TooManyMappings { mappings: usize },
    #[error(transparent)]
    Plug(#[from] PlugError),
    #[error("cannot {action}: {cause}")]
    Host { action: String, cause: String },
}

/// Names what failed, in words that follow "cannot".
pub(super) fn cannot<E: ToString>(action: impl ToString) -> impl FnOnce(E) -> Problem {
    move |cause| Problem::Host { action: action.to_string(), cause: cause.to_string() }
}

/// For each device, whether it has a driver now.
fn bind_commands(devices: &[(HostAddress, bool)]) -> String {
    let mut commands = String::from("    sudo modprobe vfio-pci");
    for &(address, has_driver) in devices {
        let sysfs = format!("/sys/bus/pci/devices/{address}");
        commands += &format!("\n    echo vfio-pci | sudo tee {sysfs}/driver_override");
        if has_driver {
            commands += &format!("\n    echo {address} | sudo tee {sysfs}/driver/unbind");
        }
        commands += &format!("\n    echo {address} | sudo tee /sys/bus/pci/drivers_probe");
    }
    commands
}

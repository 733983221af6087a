//! Finds out from sysfs whether a device can be passed through, without touching the device.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::HostAddress;
use super::error::{Problem, cannot};

const DEVICES: &str = "sys/bus/pci/devices";
/// Linux lets these share an IOMMU group with VFIO, because they do no DMA.
const HARMLESS_DRIVERS: [&str; 2] = ["pci-stub", "pcieport"];

/// A device of the host that is bound to `vfio-pci`.
#[derive(Debug)]
pub struct Candidate {
    pub address: HostAddress,
    /// Vendor and device, like `1234:11e8`.
    pub ids: String,
    pub problem: Option<Problem>,
}

/// In the order of their addresses.
pub fn candidates() -> Vec<Candidate> {
    Survey::of_host().candidates()
}

pub(super) struct Survey<'a> {
    root: &'a Path,
}

impl Survey<'_> {
    pub fn of_host() -> Self {
        Self { root: Path::new("/") }
    }

    pub fn directory(&self, address: HostAddress) -> PathBuf {
        self.root.join(DEVICES).join(address.to_string())
    }

    pub fn check(&self, address: HostAddress) -> Result<(), Problem> {
        if !self.directory(address).exists() {
            return Err(Problem::NoSuchDevice);
        }
        let group = self.link(address, "iommu_group").and_then(|name| name.parse().ok());
        let group: u32 = group.ok_or(Problem::NoIommu)?;
        if !self.is_bound(address) {
            return Err(Problem::NotBound { address, driver: self.link(address, "driver") });
        }
        let mut others = addresses_in(&self.directory(address).join("iommu_group/devices"));
        others.retain(|&other| {
            !self.is_bound(other)
                && self
                    .link(other, "driver")
                    .is_some_and(|name| !HARMLESS_DRIVERS.contains(&&*name))
        });
        if !others.is_empty() {
            return Err(Problem::GroupNotViable { group, others });
        }
        ["vfio".into(), group.to_string()].into_iter().try_for_each(|name| {
            let path = self.root.join("dev/vfio").join(name);
            let opened = File::options().read(true).write(true).open(&path);
            opened.map(drop).map_err(|error| match error.kind() {
                ErrorKind::PermissionDenied => Problem::NoPermission { path },
                ErrorKind::ResourceBusy => Problem::GroupInUse { path },
                _ => cannot(format_args!("open {}", path.display()))(error),
            })
        })
    }

    fn candidates(&self) -> Vec<Candidate> {
        let id = |address, name| {
            let text = fs::read_to_string(self.directory(address).join(name)).unwrap_or_default();
            text.trim().trim_start_matches("0x").to_owned()
        };
        addresses_in(&self.root.join(DEVICES))
            .into_iter()
            .filter(|&address| self.is_bound(address))
            .map(|address| Candidate {
                address,
                ids: format!("{}:{}", id(address, "vendor"), id(address, "device")),
                problem: self.check(address).err(),
            })
            .collect()
    }

    /// Some devices have a variant of the driver, such as `mlx5_vfio_pci`.
    fn is_bound(&self, address: HostAddress) -> bool {
        self.link(address, "driver").is_some_and(|name| name.contains("vfio"))
    }

    fn link(&self, address: HostAddress, name: &str) -> Option<String> {
        let target = fs::read_link(self.directory(address).join(name)).ok()?;
        Some(target.file_name()?.to_str()?.to_owned())
    }
}

fn addresses_in(directory: &Path) -> Vec<HostAddress> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let mut addresses: Vec<_> =
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
    addresses.sort();
    addresses
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn add(survey: &Survey<'_>, address: &str, group: Option<u32>, driver: &str) -> HostAddress {
        let address = address.parse().unwrap();
        let directory = survey.directory(address);
        fs::create_dir_all(&directory).unwrap();
        fs::write(directory.join("vendor"), "0x1234\n").unwrap();
        fs::write(directory.join("device"), "0x11e8\n").unwrap();
        symlink(format!("../drivers/{driver}"), directory.join("driver")).unwrap();
        if let Some(group) = group {
            let group = survey.root.join(format!("groups/{group}"));
            fs::create_dir_all(group.join(format!("devices/{address}"))).unwrap();
            symlink(group, directory.join("iommu_group")).unwrap();
        }
        address
    }

    #[test]
    fn each_problem_names_its_fix() {
        let root = tempfile::tempdir().unwrap();
        let survey = Survey { root: root.path() };
        let problem = |address| survey.check(address).unwrap_err().to_string();
        assert!(problem("0:0.0".parse().unwrap()).ends_with("lspci -D"));
        assert!(problem(add(&survey, "0:1.0", None, "e1000")).contains("intel_iommu=on"));

        add(&survey, "0:2.0", Some(7), "pcieport");
        let video = add(&survey, "1:0.0", Some(7), "vfio-pci");
        let audio = add(&survey, "1:0.1", Some(7), "snd_hda_intel");
        let commands = ":
    sudo modprobe vfio-pci
    echo vfio-pci | sudo tee /sys/bus/pci/devices/0000:01:00.1/driver_override
    echo 0000:01:00.1 | sudo tee /sys/bus/pci/devices/0000:01:00.1/driver/unbind
    echo 0000:01:00.1 | sudo tee /sys/bus/pci/drivers_probe";
        for (address, cause) in [(audio, "is snd_hda_intel"), (video, "group 7 is not viable")] {
            let problem = problem(address);
            assert!(problem.contains(cause) && problem.ends_with(commands), "{problem}");
        }
    }

    #[test]
    fn only_bound_devices_are_listed() {
        let root = tempfile::tempdir().unwrap();
        let survey = Survey { root: root.path() };
        add(&survey, "0:1.0", Some(1), "nvme");
        let address = add(&survey, "0:2.0", Some(2), "vfio-pci");
        fs::create_dir_all(root.path().join("dev/vfio")).unwrap();
        for node in ["vfio", "2"] {
            fs::write(root.path().join("dev/vfio").join(node), "").unwrap();
        }
        let [only] = &survey.candidates()[..] else { panic!() };
        assert_eq!(
            (only.address, &*only.ids, only.problem.is_none()),
            (address, "1234:11e8", true)
        );
    }
}

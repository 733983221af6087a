//! How to get access to the KVM device.

use std::os::unix::fs::MetadataExt;
use std::{fs, io};

use rustix::process::{getegid, getgroups};

const READ_WRITE: u32 = 0o6;

/// Who may use the device.
struct Access {
    mode: u32,
    group: u32,
    /// None if `/etc/group` lacks it, as in a container.
    group_name: Option<String>,
    is_in_group: bool,
}

impl Access {
    fn of(device: &str) -> Option<Self> {
        let metadata = fs::metadata(device).ok()?;
        let (mode, group) = (metadata.mode() & 0o777, metadata.gid());
        let groups = fs::read_to_string("/etc/group").unwrap_or_default();
        let group_name = groups.lines().find_map(|line| {
            let mut fields = line.split(':');
            let name = fields.next()?;
            (fields.nth(1)?.parse() == Ok(group)).then(|| name.to_owned())
        });
        let own = getgroups().unwrap_or_default().into_iter().chain([getegid()]);
        let is_in_group = own.into_iter().any(|own| own.as_raw() == group);
        Some(Self { mode, group, group_name, is_in_group })
    }

    fn advice(&self, device: &str) -> String {
        let Self { mode, group, .. } = *self;
        let is_open_to_group = mode >> 3 & READ_WRITE == READ_WRITE;
        match &self.group_name {
            _ if mode & READ_WRITE == READ_WRITE || is_open_to_group && self.is_in_group => {
                format!(
                    "Its mode {mode:04o} lets you in, so a security policy keeps you out. A container needs \
                 `--device {device}`"
                )
            }
            _ if !is_open_to_group || group == 0 => format!(
                "With mode {mode:04o} and group {group}, there is no group that you could join. Until \
                 the next boot, `sudo setfacl -m u:$USER:rw {device}` lets you in"
            ),
            Some(name) => {
                format!(
                    "Join the device's group with `sudo usermod -aG {name} $USER`, then log in again"
                )
            }
            None => format!(
                "The device's group {group} has no name here. Start a container with `--group-add {group}`"
            ),
        }
    }
}

/// A sentence without its full stop.
pub fn for_open_error(device: &str, error: &io::Error) -> String {
    let access = (error.kind() == io::ErrorKind::PermissionDenied).then(|| Access::of(device));
    match access.flatten() {
        Some(access) => access.advice(device),
        None if error.raw_os_error() == Some(libc::EMFILE) => "Allow more with `ulimit -n`".into(),
        None => format!(
            "Turn on virtualization in the firmware settings and run `sudo modprobe kvm_intel` or \
             `sudo modprobe kvm_amd`. A virtual machine needs nested virtualization, and a container \
             `--device {device}`"
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_fits_the_owner_and_the_mode() {
        let cases = [
            (0o660, 104, Some("virt"), false, "`sudo usermod -aG virt $USER`"),
            (0o660, 104, None, false, "`--group-add 104`"),
            (0o600, 0, Some("root"), false, "`sudo setfacl -m u:$USER:rw /dev/kvm`"),
            (0o660, 0, Some("root"), false, "`sudo setfacl"),
            (0o640, 104, Some("kvm"), true, "`sudo setfacl"),
            (0o660, 104, Some("kvm"), true, "a security policy"),
            (0o666, 0, Some("root"), false, "a security policy"),
        ];
        for (mode, group, name, is_in_group, expected) in cases {
            let access = Access { mode, group, group_name: name.map(Into::into), is_in_group };
            let advice = access.advice("/dev/kvm");
            assert!(advice.contains(expected), "{mode:o} {group}: {advice}");
        }
    }
}

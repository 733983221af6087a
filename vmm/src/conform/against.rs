//! `--against`: a shell command that runs a roottask on something other than hedrun.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::str::FromStr;

use hypercall_engine::hedron::Api;

use super::Setup;
use crate::hedron::Device;

#[derive(Clone)]
pub struct Against(String);

impl FromStr for Against {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let against = Self(text.into());
        if !against.has_any(&["{}", "{modules}"]) {
            return Err("put {} where the roottask's file goes, or {modules} after QEMU's -initrd");
        }
        Ok(against)
    }
}

impl Against {
    fn has_any(&self, placeholders: &[&str]) -> bool {
        placeholders.iter().any(|placeholder| self.0.contains(placeholder))
    }

    /// What the test needs and the command has no placeholder for.
    pub fn missing_placeholder(&self, setup: &Setup) -> Option<String> {
        let has_modules = !(setup.args.is_empty() && setup.modules.is_empty());
        let needs: [(bool, String, &[&str]); 6] = [
            (setup.api != Api::default(), format!("API {}", setup.api), &["{api}"]),
            (has_modules, "arguments or modules".into(), &["{modules}"]),
            (setup.cpus > 1, format!("{} CPUs", setup.cpus), &["{qemu}", "{cpus}"]),
            (!setup.devices.is_empty(), "the edu device".into(), &["{qemu}"]),
            (setup.iommu, "an IOMMU".into(), &["{iommu}"]),
            (!setup.host_devices.is_empty(), "a device of the host".into(), &["{options}"]),
        ];
        let (_, what, placeholders) = needs.into_iter().find(|(is_needed, _, placeholders)| {
            *is_needed && !self.has_any(placeholders) && !self.has_any(&["{options}"])
        })?;
        Some(format!("it needs {what}, and the command has no {}", placeholders.join(" or ")))
    }

    /// It runs in the user's directory, so every file of `directory` gets its whole path.
    pub fn command(
        &self,
        directory: &Path,
        file: &str,
        words: &[String],
        setup: &Setup,
    ) -> Command {
        let whole = |name: &str| directory.join(name.trim_start()).to_string_lossy().into_owned();
        let roottask = [vec![whole(file)], setup.args.clone()].concat().join(" ");
        let modules = [roottask].into_iter().chain(setup.modules.iter().map(|line| whole(line)));
        let modules: Vec<_> = modules.map(|line| line.replace(',', ",,")).collect();
        let values = [
            ("{}", vec![whole(file)]),
            ("{modules}", vec![modules.join(",")]),
            ("{options}", with_whole_paths(words, whole)),
            ("{qemu}", qemu_options(setup)),
            ("{cpus}", vec![setup.cpus.to_string()]),
            ("{api}", vec![setup.api.to_string()]),
            ("{iommu}", setup.iommu.then(|| "iommu".into()).into_iter().collect()),
        ];
        let mut command = Command::new("sh");
        command.arg("-c").arg(std::ffi::OsStr::from_bytes(&fill(&self.0, &values)));
        command
    }
}

/// In one pass, so that a value that looks like a placeholder stays as it is.
fn fill(template: &str, values: &[(&str, Vec<String>)]) -> Vec<u8> {
    let (mut line, mut rest) = (Vec::new(), template.as_bytes());
    while let Some((first, others)) = rest.split_first() {
        let Some((key, words)) = values.iter().find(|(key, _)| rest.starts_with(key.as_bytes()))
        else {
            line.push(*first);
            rest = others;
            continue;
        };
        // Only a NUL cannot be quoted, and starting the command then fails with a message.
        let quoted = shlex::Quoter::new().allow_nul(true).join(words.iter().map(String::as_str));
        line.extend(quoted.unwrap_or_default().bytes());
        rest = &rest[key.len()..];
    }
    line
}

fn with_whole_paths(words: &[String], whole: impl Fn(&str) -> String) -> Vec<String> {
    let mut words = words.to_vec();
    for index in 0..words.iter().position(|word| word == "--").unwrap_or(words.len()) {
        if let Some(line) = words[index].strip_prefix("--module=") {
            words[index] = format!("--module={}", whole(line));
        } else if index > 0 && words[index - 1] == "--module" {
            words[index] = whole(&words[index]);
        }
    }
    words
}

fn qemu_options(setup: &Setup) -> Vec<String> {
    let mut options = format!("-smp {} -m {}", setup.cpus, setup.memory >> 20);
    if setup.iommu {
        options += " -device intel-iommu,intremap=on";
    }
    for device in &setup.devices {
        let (words, slot) = match device {
            Device::Edu { slot } => (" -device edu", slot),
            Device::Vga { slot } => (" -vga none -device VGA", slot),
        };
        options += words;
        options += &slot.map(|slot| format!(",addr={slot:x}")).unwrap_or_default();
    }
    options.split(' ').map(String::from).collect()
}

/// Drops what firmware and kernel print on the console that they share with the guest: all before
/// the line that is named like the first expected one, and lines that start like `[ 0] `.
pub fn guests_part(console: &str, expected: &str) -> String {
    let name = |line: &str| line.split([':', '\n']).next().unwrap_or_default().to_owned();
    let is_kernels = |line: &str| {
        let cpu = line.strip_prefix('[').and_then(|line| line.split_once("] "));
        cpu.is_some_and(|(cpu, _)| cpu.trim_start().parse::<i16>().is_ok())
            && !expected.contains(line)
    };
    let lines: Vec<_> = console.split_inclusive('\n').filter(|line| !is_kernels(line)).collect();
    let first = name(expected);
    lines[lines.iter().position(|line| name(line) == first).unwrap_or(0)..].concat()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::conform::owned;

    #[test]
    fn values_reach_the_command_as_they_are() {
        let words = owned(&["--iommu", "--module", "b.txt $HOME", "--", "it's", "{cpus},x"]);
        let against: Against = "printf '%s|' {modules} {qemu} \"novga {iommu}\"".parse().unwrap();
        let setup = Setup {
            api: Api::default(),
            cpus: 1,
            memory: 1 << 30,
            iommu: true,
            devices: Vec::new(),
            host_devices: Vec::new(),
            modules: owned(&["b.txt $HOME"]),
            args: owned(&["it's", "{cpus},x"]),
            timeout: None,
        };
        let output = against.command("/t".as_ref(), "a.elf", &words, &setup).output().unwrap();
        assert_eq!(
            String::from_utf8(output.stdout).unwrap(),
            "/t/a.elf it's {cpus},,x,/t/b.txt $HOME|-smp|1|-m|1024|\
             -device|intel-iommu,intremap=on|novga iommu|"
        );
    }

    #[test]
    fn the_kernels_lines_are_dropped_and_wrong_ones_of_the_guest_are_not() {
        let console = "\nHedron\n[ 0] CORE: 1\na: wrong\n[ 1] Killed EC\nextra\ndone\n";
        assert_eq!(guests_part(console, "a: right\ndone\n"), "a: wrong\nextra\ndone\n");
        assert_eq!(guests_part("panic\n", "a: right\n"), "panic\n");
    }
}

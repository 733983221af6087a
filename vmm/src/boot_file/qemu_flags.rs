//! The CPUs, the memory and the disks in a command line of QEMU.

use super::Notice;
use crate::size::Size;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Machine {
    /// The line that has the flags.
    pub line: usize,
    pub cpus: Option<u64>,
    pub memory: Option<Size>,
    pub disks: Vec<Disk>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Disk {
    pub path: String,
    /// On QEMU's default machine it is behind an IDE controller.
    pub is_ide: bool,
}

/// The values of an option such as `4,cores=2`. The first may lack its key.
struct Values(Vec<(String, String)>);

impl Values {
    fn new(text: &str, first_key: &str) -> Self {
        // Two commas stand for one within a value. Text has no NUL.
        let pairs = text.replace(",,", "\0");
        let pair = |(index, pair): (usize, &str)| {
            let (key, value) = pair.split_once('=').unwrap_or(if index == 0 {
                (first_key, pair)
            } else {
                (pair, "on")
            });
            (key.into(), value.replace('\0', ","))
        };
        Self(pairs.split(',').enumerate().map(pair).collect())
    }

    fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().rfind(|pair| pair.0 == key).map(|pair| &*pair.1)
    }
}

fn cpus(text: &str) -> Option<u64> {
    let values = Values::new(text, "cpus");
    let number = |key| values.get(key).map_or(Some(1), |number| number.parse::<u64>().ok());
    match values.get("cpus") {
        Some(_) => number("cpus"),
        None => ["sockets", "cores", "threads"]
            .into_iter()
            .try_fold(1, |all, key| number(key)?.checked_mul(all)),
    }
}

/// A bare number is in MiB.
fn memory(text: &str) -> Option<Size> {
    let values = Values::new(text, "size");
    let size = values.get("size")?;
    size.parse().or_else(|_| format!("{size}M").parse()).ok()
}

pub fn parse(line: usize, flags: &str, notices: &mut Vec<Notice>) -> Result<Machine, Notice> {
    let split =
        |text: &str| shlex::split(text).ok_or_else(|| Notice::new(line, "a quote is not closed"));
    let mut words = split(flags)?;
    // The whole value may be in quotes.
    if let [only] = &words[..] {
        words = split(only)?;
    }
    let (mut machine, mut ignored) = (Machine { line, ..Machine::default() }, Vec::new());
    let mut words = words.into_iter().peekable();
    while let Some(flag) = words.next() {
        let value = words.next_if(|next| !next.starts_with('-')).unwrap_or_default();
        let bad = || Notice::new(line, format!("cannot follow `{flag} {value}` in QEMU_FLAGS"));
        let values = Values::new(&value, "driver");
        match flag.trim_start_matches('-') {
            "smp" => machine.cpus = Some(cpus(&value).ok_or_else(bad)?),
            "m" => machine.memory = Some(memory(&value).ok_or_else(bad)?),
            "hda" | "hdb" | "hdc" | "hdd" => machine.disks.push(Disk { path: value, is_ide: true }),
            "drive"
                if values.get("media") != Some("cdrom")
                    && matches!(values.get("if"), None | Some("ide" | "none")) =>
            {
                let path = values.get("file").ok_or_else(bad)?.into();
                machine.disks.push(Disk { path, is_ide: values.get("if") != Some("none") });
            }
            // hedrun adds these by itself.
            "device"
                if matches!(
                    values.get("driver"),
                    Some("ahci" | "ich9-ahci" | "ide-drive" | "ide-hd")
                ) => {}
            "vga" if value == "std" => {}
            _ => ignored.push(format!("{flag} {value}").trim_end().to_owned()),
        }
    }
    // Those that were meant for AHCI keep their ports.
    machine.disks.sort_by_key(|disk| disk.is_ide);
    notices.extend(
        ignored.iter().map(|flag| Notice::new(line, format!("ignored `{flag}` in QEMU_FLAGS"))),
    );
    Ok(machine)
}

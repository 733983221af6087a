//! Any bytes as a Jailhouse configuration: `cargo fuzz run -s none cell_config`.

#![cfg_attr(fuzzing, no_main)]

use hypercall_engine::jailhouse::config::{CellConfig, Revision, SystemConfig};

fn check(bytes: &[u8]) {
    if let Ok(cell) = CellConfig::parse(bytes) {
        let written = cell.to_bytes(Revision::R14);
        assert!(written.len() <= bytes.len());
        assert_eq!(CellConfig::parse(&written).as_ref(), Ok(&cell));
        assert!(!cell.name.to_string().contains(char::is_control));
        assert_eq!(SystemConfig::fitting(&cell).root.cpus().count(), cell.cpus().count() + 1);
    }
    if let Ok(system) = SystemConfig::parse(bytes) {
        for revision in [Revision::R12, Revision::R13, Revision::R14] {
            assert_eq!(SystemConfig::parse(&system.to_bytes(revision)).as_ref(), Ok(&system));
        }
    }
}

#[cfg(fuzzing)]
libfuzzer_sys::fuzz_target!(|bytes: &[u8]| check(bytes));

/// Built without cargo-fuzz, it replays the files that its arguments name.
#[cfg(not(fuzzing))]
fn main() -> std::io::Result<()> {
    std::env::args_os().skip(1).try_for_each(|path| std::fs::read(path).map(|bytes| check(&bytes)))
}

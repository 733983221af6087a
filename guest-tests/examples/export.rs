//! Writes the guests into a directory: `cargo run -p hedrun-guests --example export -- DIR`.

use std::{env, error::Error, fs, path::PathBuf};

use hedrun_guests::{BENCH, BUGS, CASES, DEMO, DIALECTS, EXAMPLE_VMM, HAVOC, HELLO, SUITE};

fn main() -> Result<(), Box<dyn Error>> {
    let directory = PathBuf::from(env::args_os().nth(1).ok_or("usage: export DIR")?);
    let guests = [
        ("demo.elf", DEMO),
        ("hello.elf", HELLO),
        ("bench.elf", BENCH),
        ("havoc.elf", HAVOC),
        ("bugs.elf", BUGS),
        ("suite.elf", SUITE),
        ("dialects.elf", DIALECTS),
        ("vmm.elf", EXAMPLE_VMM),
    ];
    let modules = CASES.iter().flat_map(|case| case.modules);
    fs::create_dir_all(&directory)?;
    for (name, bytes) in modules.map(|module| (module.file_name(), module.bytes)).chain(guests) {
        fs::write(directory.join(name), bytes)?;
    }
    Ok(())
}

//! Writes the guests into a directory: `cargo run -p hedrun-guests --example export -- DIR`.

use std::{env, error::Error, fs, path::PathBuf};

use hedrun_guests::{DEMO, HELLO};

fn main() -> Result<(), Box<dyn Error>> {
    let directory = PathBuf::from(env::args_os().nth(1).ok_or("usage: export DIR")?);
    let guests = [("demo.elf", DEMO), ("hello.elf", HELLO)];
    fs::create_dir_all(&directory)?;
    for (name, bytes) in guests {
        fs::write(directory.join(name), bytes)?;
    }
    Ok(())
}

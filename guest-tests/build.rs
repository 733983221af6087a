//! Compiles the guests. Cargo cannot: they need their own panic strategy and link flags.

use std::{
    env,
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

/// What a guest is compiled with, beyond what all are.
fn flags(guest: &str) -> &'static [&'static str] {
    match guest {
        "bench" | "vcpus" => &["-Copt-level=2", "-Cdebuginfo=line-tables-only"],
        "dialects" => &["-Copt-level=1", "-Cdebuginfo=line-tables-only"],
        "suite" => &[
            "-Copt-level=s",
            "-Cdebuginfo=line-tables-only",
            "-Clink-arg=-Wl,--entry=record_entry_state",
        ],
        _ => &["-Copt-level=1", "-g"],
    }
}

const LINK_ARGUMENTS: &[&str] = &["-nostartfiles", "-nostdlib", "-static", "-Wl,--build-id=none"];

/// The flat images for Jailhouse cells: name, source, and the width of their code.
const CELLS: [(&str, &str, u32); 3] = [
    ("linux_loader", "linux_loader.S", 32),
    ("puppet32", "puppet.S", 32),
    ("puppet64", "puppet.S", 64),
];

fn main() {
    let out = path_from_cargo("OUT_DIR");
    let runtime = path_from_cargo("DEP_HEDRON_RT_DIR");
    for input in ["cells", "guests", "src/cases.rs", "src/compute.rs"] {
        println!("cargo::rerun-if-changed={input}");
    }
    println!("cargo::rerun-if-changed={}", runtime.display());

    for (name, source, bits) in CELLS {
        // The C compiler is here anyway, as the linker's driver.
        run(Command::new("cc")
            .args(LINK_ARGUMENTS)
            .args(["-Wl,--oformat=binary,-Ttext=0", &format!("-DBITS={bits}"), "-o"])
            .arg(out.join(name).with_extension("bin"))
            .arg(Path::new("cells").join(source)));
    }

    if cfg!(clippy) {
        // Clippy checks the guests' sources as examples, and has an `out` of its own that nothing runs.
        for (name, _) in guests() {
            fs::write(out.join(name).with_extension("elf"), []).expect("cannot write to OUT_DIR");
        }
        return;
    }

    let library = out.join("libhedron_rt.rlib");
    run(rustc(&runtime, &library)
        .args(["--crate-type=rlib", "--crate-name=hedron_rt", "-Copt-level=2", "-g"])
        .arg(runtime.join("src/lib.rs")));

    let build = |name: &str, source: &Path| {
        run(rustc(&runtime, &out.join(name).with_extension("elf"))
            .arg(source)
            .args(["--crate-name", name, "-Adead-code"])
            .args(flags(name))
            // Without LTO each guest would carry the debug information of all of `core`.
            .arg("-Clto")
            .arg(joined("--extern=hedron_rt=", &library, ""))
            .arg(joined("-Clink-arg=-T", &runtime.join("roottask.ld"), ""))
            .args(LINK_ARGUMENTS.iter().map(|argument| format!("-Clink-arg={argument}"))));
    };
    thread::scope(|scope| {
        for (name, source) in guests() {
            scope.spawn(move || build(&name, &source));
        }
    });
}

/// Each `guests/NAME.rs` and `guests/NAME/main.rs`, with its name.
fn guests() -> impl Iterator<Item = (String, PathBuf)> {
    fs::read_dir("guests").expect("cannot list guests/").filter_map(|entry| {
        let path = entry.expect("cannot list guests/").path();
        let name = path.file_stem()?.to_str()?.to_owned();
        let source = if path.is_dir() { path.join("main.rs") } else { path };
        (source.extension()? == "rs" && source.exists()).then_some((name, source))
    })
}

fn rustc(runtime: &Path, output: &Path) -> Command {
    let mut command = Command::new(path_from_cargo("RUSTC"));
    command
        .args(["--edition=2024", "--target=x86_64-unknown-linux-gnu"])
        .args(["-Cpanic=abort", "-Crelocation-model=static", "-Ccodegen-units=1"])
        // Reports then name the same files wherever the guests were built.
        .arg(joined("--remap-path-prefix=", &path_from_cargo("CARGO_MANIFEST_DIR"), "=guest-tests"))
        .arg(joined("--remap-path-prefix=", runtime, "=hedron-rt"))
        .arg("-o")
        .arg(output);
    command
}

fn run(command: &mut Command) {
    let status = command.status().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    assert!(status.success(), "{command:?} ended with {status}");
}

fn path_from_cargo(variable: &str) -> PathBuf {
    env::var_os(variable).unwrap_or_else(|| panic!("Cargo did not set {variable}")).into()
}

fn joined(before: &str, path: &Path, after: &str) -> OsString {
    [before.as_ref(), path.as_os_str(), after.as_ref()].into_iter().collect()
}

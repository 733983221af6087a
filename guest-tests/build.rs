//! Compiles the guests. Cargo cannot: they need their own panic strategy and link flags.

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
    process::Command,
};

struct Guest {
    name: &'static str,
    source: &'static str,
    flags: &'static [&'static str],
}

const GUESTS: &[Guest] = &[
    Guest { name: "demo", source: "guests/demo.rs", flags: &["-Copt-level=1", "-g"] },
    Guest { name: "hello", source: "guests/hello.rs", flags: &["-Copt-level=1", "-g"] },
];

const LINK_ARGUMENTS: &[&str] = &["-nostartfiles", "-nostdlib", "-static", "-Wl,--build-id=none"];

fn main() {
    let out = path_from_cargo("OUT_DIR");
    let runtime = path_from_cargo("DEP_HEDRON_RT_DIR");
    println!("cargo::rerun-if-changed=guests");
    println!("cargo::rerun-if-changed={}", runtime.display());

    let library = out.join("libhedron_rt.rlib");
    run(rustc(&runtime, &library)
        .args(["--crate-type=rlib", "--crate-name=hedron_rt", "-Copt-level=2", "-g"])
        .arg(runtime.join("src/lib.rs")));

    for guest in GUESTS {
        run(rustc(&runtime, &out.join(guest.name).with_extension("elf"))
            .args([guest.source, "--crate-name", guest.name])
            .args(guest.flags)
            // Without LTO each guest would carry the debug information of all of `core`.
            .arg("-Clto")
            .arg(joined("--extern=hedron_rt=", &library, ""))
            .arg(joined("-Clink-arg=-T", &runtime.join("roottask.ld"), ""))
            .args(LINK_ARGUMENTS.iter().map(|argument| format!("-Clink-arg={argument}"))));
    }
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

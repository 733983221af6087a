//! Tells dependants' build scripts where `roottask.ld` and the sources are.

fn main() {
    let directory = std::env::var("CARGO_MANIFEST_DIR").expect("Cargo sets CARGO_MANIFEST_DIR");
    println!("cargo::metadata=dir={directory}");
    println!("cargo::rerun-if-changed=build.rs");
}

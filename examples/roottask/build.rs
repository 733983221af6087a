//! Links a roottask, not a Linux program.

fn main() {
    let runtime = std::env::var("DEP_HEDRON_RT_DIR").expect("hedron-rt sets DEP_HEDRON_RT_DIR");
    for argument in ["-nostartfiles", "-nostdlib", "-static", &format!("-T{runtime}/roottask.ld")] {
        println!("cargo::rustc-link-arg={argument}");
    }
}

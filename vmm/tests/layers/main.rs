//! Layers only look down: no modules of the VMM import each other in a circle.

mod graph;
mod modules;

use std::fs;
use std::path::Path;

use graph::Graph;
use modules::Crate;

const VMM: &str = env!("CARGO_MANIFEST_DIR");

fn circles(source: &Crate, parent: &[String]) -> Vec<String> {
    let graph = Graph::of_children(source, parent);
    graph.circles().iter().map(|circle| graph.describe(circle)).collect()
}

#[test]
fn no_crate_has_a_circle_among_its_top_level_modules() {
    let below = fs::read_dir(VMM).unwrap().map(|entry| entry.unwrap().path());
    let internal: Vec<_> = below.filter(|path| path.join("Cargo.toml").exists()).collect();
    assert!(!internal.is_empty(), "{VMM} has no internal crates");
    let mut found = Vec::new();
    for package in internal.into_iter().chain([VMM.into()]) {
        let circles = circles(&Crate::read(&package.join("src")), &[]);
        found.extend(circles.iter().map(|circle| format!("in {}: {circle}", package.display())));
    }
    assert!(found.is_empty(), "\n{}\n", found.join("\n"));
}

#[test]
fn no_machine_and_no_debugging_code_has_a_circle_among_its_parts() {
    let source = Crate::read(&Path::new(VMM).join("src"));
    let mut found = Vec::new();
    for parent in ["hedron", "jailhouse", "pef", "debug"] {
        let circles = circles(&source, &[parent.into()]);
        found.extend(circles.iter().map(|circle| format!("in {parent}: {circle}")));
    }
    assert!(found.is_empty(), "\n{}\n", found.join("\n"));
}

/// The circles of a machine whose part `high` uses `low`, where `low` has this code.
fn circles_with(low: &str) -> Vec<String> {
    let source = format!(
        "mod machine {{
            pub use high::{{High, High as Renamed, inner::*}};
            pub struct Shared;
            mod high {{
                use super::low::Low;
                pub struct High;
                pub mod inner {{ pub fn deep() {{}} }}
            }}
            mod low {{ pub struct Low; {low} }}
        }}"
    );
    circles(&Crate::parse(&source, Path::new("")), &["machine".into()])
}

#[test]
fn a_circle_is_found_however_it_is_written() {
    for low in [
        "use crate::machine::high::High;",
        "use super::high::High;",
        "use super::{Shared, high::{self as other}};",
        "use super::high::*;",
        "use super::High;",
        "use crate::machine::Renamed;",
        "use super::deep;",
        "use super::*; fn f(_: Vec<High>) {}",
        "use crate::machine; fn f() { machine::deep() }",
        "fn f() { use super::High; }",
        "fn f() { super::high::inner::deep() }",
        "fn f() { assert!(is(x, [super::High])) }",
        "mod below { impl super::super::High {} }",
    ] {
        let found = circles_with(low);
        assert!(matches!(&found[..], [one] if one.starts_with("high -> low -> high\n")), "{low}");
    }
}

#[test]
fn what_only_looks_like_an_import_is_no_circle() {
    for low in [
        "use super::Shared;",
        "use other_crate::high::High;",
        "use super::*; fn f(high: u8) -> u8 { high }",
        "use super::*; struct High; fn f(_: High) {}",
        "/// See [`super::High`].\nfn f() {}",
    ] {
        assert_eq!(circles_with(low), [""; 0], "{low}");
    }
}

#[test]
fn a_long_circle_is_named_with_an_import_for_each_step() {
    let source = "mod a { use crate::b::B; } mod b { use crate::c::C; } mod c { use crate::a::A; }
                  mod above { use crate::a::A; }";
    assert_eq!(
        circles(&Crate::parse(source, Path::new("")), &[]),
        [
            "a -> b -> c -> a\n    a uses crate::b::B\n    b uses crate::c::C\n    c uses crate::a::A"
        ]
    );
}

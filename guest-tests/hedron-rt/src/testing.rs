//! Tests for `cargo test`, each of which `hedrun runner` starts as a roottask of its own.

use core::ffi::CStr;

use crate::{Crd, PAGE_SIZE, Rights, hip, hypercall, root_utcb};

/// Makes a `#![no_std]`, `#![no_main]` crate a set of tests. Its target needs `harness = false`.
///
/// A test fails if it panics, is killed, hangs or exits with another status than 0. It can have these attributes:
///
/// | Attribute | Effect |
/// |---|---|
/// | `#[options = "--cpus 2"]` | Options of `hedrun run` |
/// | `#[should_panic]` | It passes only if it panics |
/// | `#[ignore]` | It runs only with `--ignored` |
#[macro_export]
macro_rules! tests {
    ($($(#[$attribute:meta])* fn $name:ident() $body:block)*) => {
        $(fn $name() $body)*

        #[allow(unsafe_code)]
        const _: () = {
            // hedrun reads it from the file: a record for each test, of its name and its attributes.
            const LIST: &str =
                concat!($(stringify!($name), $("\x1f", stringify!($attribute),)* "\x1e",)* "");
            #[used]
            #[unsafe(link_section = ".hedrun_tests")]
            static BYTES: [u8; LIST.len()] = *LIST.as_bytes().first_chunk().unwrap();

            fn run_named_test() {
                $crate::testing::run(&[$((stringify!($name), $name)),*]);
            }
            $crate::roottask!(run_named_test);
        };
    };
}

/// Runs the test whose name is the last word of the command line.
#[doc(hidden)]
pub fn run(tests: &[(&str, fn())]) {
    let physical = hip().modules().next().expect("the roottask is a module").command_line;
    let (physical, view) = (u64::from(physical), root_utcb().address() - 2 * PAGE_SIZE);
    let pages = [0, PAGE_SIZE].map(|offset| Crd::memory(view + offset, 0, Rights::R));
    for (offset, window) in [0, PAGE_SIZE].into_iter().zip(pages) {
        hypercall::take(Crd::memory(physical + offset, 0, Rights::R), window)
            .expect("the root PD may take the command line");
    }
    // SAFETY: The boot loader has put a string there, and it is mapped until the test is found.
    let line = unsafe { CStr::from_ptr((view + physical % PAGE_SIZE) as *const _) };
    let wanted = line.to_bytes().rsplit(|byte| *byte == b' ').next();
    let test = tests.iter().find(|(name, _)| Some(name.as_bytes()) == wanted);
    let (_, test) = test.expect("the last argument names a test");
    for page in pages {
        hypercall::revoke(page, hypercall::Revoke::SelfAndDescendants).expect("it names no PD");
    }
    test();
}

//! The POWER cases of the built-in suite.

mod guests;
mod hypervisors;
mod script;

use super::{Files, Guest, Test, owned};

pub fn tests() -> impl Iterator<Item = Test> {
    demos().into_iter().chain(guests::tests()).chain(hypervisors::tests())
}

fn test(name: &str, files: Vec<(&str, Vec<u8>)>, words: &[&str], expected: String) -> Test {
    let files = files.into_iter().map(|(name, bytes)| (name.into(), bytes.into())).collect();
    let guest = Guest::Other { words: owned(&[&["pef"], words].concat()), is_x86: false };
    Test::new(format!("pef/{name}"), Files::Carried(files), guest, expected)
}

fn demos() -> [Test; 2] {
    const ASKING: &str = "normal VM: asking the ultravisor to verify me\n";
    const LIFE: [&str; 5] = [
        ASKING,
        "secure VM: the digests match, and MSR[S] is set\n",
        "secure VM: the pass phrase from my blob is at 0x100000\n",
        "secure VM: it was paged out, and came back whole\n",
        "secure VM: a greeting is in the shared page at 0x200000\n",
    ];
    let refused = [ASKING, "normal VM: UV_ESM failed\n"].concat();
    let without_esm = ["--demo", "--unsupported", "UV_ESM"];
    [
        test("life_of_a_secure_vm", Vec::new(), &["--demo"], LIFE.concat()),
        Test { status: 1, ..test("no_secure_mode", Vec::new(), &without_esm, refused) },
    ]
}

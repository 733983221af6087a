//! The suite that hedrun carries.

use hedrun_guests::{CASES, Case, DIALECT_CASES, DIALECTS, NATIVE_CASES, SUITE};

use super::{Files, Guest, Test, cells, owned, secure_vms};

pub fn tests() -> Vec<Test> {
    let hedron = CASES.iter().map(|case| {
        // The file's name picks the case, for commands that cannot pass arguments.
        let args = if case.args == [case.name] { &[] } else { case.args };
        roottask("hedron", case, format!("{}.elf", case.name), SUITE, args)
    });
    let dialects = DIALECT_CASES
        .iter()
        .map(|case| roottask("dialects", case, "dialects.elf".into(), DIALECTS, case.args));
    let native = CASES.iter().filter(|case| NATIVE_CASES.contains(&case.name)).map(|case| {
        let mut case = *case;
        case.options = &["--vcpu-exits", "native"];
        // With that argument, each of its guests first runs for long enough to reach KVM.
        let test = roottask("native", &case, "suite.elf".into(), SUITE, &[case.name, "warm"]);
        Test { is_native: true, ..test }
    });
    hedron.chain(native).chain(dialects).chain(cells::tests()).chain(secure_vms::tests()).collect()
}

fn roottask(group: &str, case: &Case, file: String, image: &'static [u8], args: &[&str]) -> Test {
    let mut files = vec![(file.clone(), image.into())];
    let mut words = owned(case.options);
    if !case.options.contains(&"--cpus") {
        words.extend(owned(&["--cpus", &case.cpus.to_string()]));
    }
    for module in case.modules {
        files.push((module.file_name().into(), module.bytes.into()));
        words.extend(owned(&["--module", module.command_line]));
    }
    words.extend(owned(&[&["--"], args].concat()));
    let expected = case.expected.split_inclusive('\n').filter(|line| !line.starts_with("# "));
    let (name, guest) = (format!("{group}/{}", case.name), Guest::Roottask { file, words });
    Test {
        expected_without_kvm: case.expected_without_kvm,
        beyond_pvm: case.beyond_pvm,
        deliberate_difference: case.deliberate_difference,
        ..Test::new(name, Files::Carried(files), guest, expected.collect())
    }
}

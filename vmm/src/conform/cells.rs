//! The Jailhouse cells of the built-in suite. Each is the puppet, with a script.

use hedrun_guests::cells::{COMMUNICATION, ENABLE_APIC, ENOSYS, EPERM, MIB};
use hedrun_guests::cells::{Root, cell, printed, scenarios};
use hedrun_guests::puppet::{self, Step, Step::*, Width};
use hypercall_engine::jailhouse::config::Revision;
use hypercall_engine::x86::msr::TSC_DEADLINE;

use super::{Files, Guest, Test, owned};
use crate::ending::STATUS_STUCK;

pub fn tests() -> Vec<Test> {
    let text = |bytes: &[u8; 4]| i64::from(u32::from_le_bytes(*bytes));
    let identity = [
        (Cpuid(0x4000_0000, 1), text(b"Jail")),
        (Cpuid(0x4000_0000, 2), text(b"hous")),
        (Load32(COMMUNICATION), text(b"JHCO")),
        (Load32(COMMUNICATION + 4), text(b"MM\x02\0")),
    ];
    // Only the root cell may create, start or destroy one.
    let hypercalls = [
        (Vmcall(1, 0, 0), EPERM),
        (Vmcall(2, 1, 0), EPERM),
        (Vmmcall(4, 1, 0), EPERM),
        (Vmcall(99, 0, 0), ENOSYS),
    ];
    let timer = [ENABLE_APIC, WriteMsr(0x832, 0x21), WriteMsr(0x838, 100_000)];
    // A deadline in the past fires at once, and then reads as 0.
    let deadline = [ENABLE_APIC, WriteMsr(0x832, 0x4_0022), WriteMsr(TSC_DEADLINE, 1)];
    let after_deadline = [(Sleep, 0x22), (ReadMsr(TSC_DEADLINE), 0)];
    let stopped_by = |name, access| {
        let script = [Load32(COMMUNICATION), Print, access, Print];
        Test { status: STATUS_STUCK, ..test(name, Width::Bits64, &script, &[text(b"JHCO")]) }
    };
    vec![
        printing("identity", Width::Bits64, &[], &identity),
        printing("hypercalls_32", Width::Bits32, &[], &hypercalls),
        printing("hypercalls_64", Width::Bits64, &[], &hypercalls),
        printing("timer_interrupt", Width::Bits64, &timer, &[(Sleep, 0x21)]),
        printing("deadline_timer", Width::Bits64, &deadline, &after_deadline),
        stopped_by("foreign_memory", Load32(2 * MIB)),
        stopped_by("foreign_port", Out8(0x70, 0)),
        root("checks", Width::Bits64, scenarios::checks),
        root("information", Width::Bits32, scenarios::information),
        root("life_of_a_cell", Width::Bits64, scenarios::life_of_a_cell),
    ]
}

fn root(name: &str, width: Width, scenario: fn(&mut Root)) -> Test {
    let mut root = Root::new(width, Vmcall);
    scenario(&mut root);
    let files = root.files().map(|(name, bytes)| (name.into(), bytes.into())).into();
    let guest = Guest::Other { words: owned(Root::COMMAND), is_x86: true };
    Test::new(format!("cells/{name}"), Files::Carried(files), guest, printed(root.expected()))
}

/// After `preparation`, each step must give its result.
fn printing(name: &str, width: Width, preparation: &[Step], steps: &[(Step, i64)]) -> Test {
    let shown = steps.iter().flat_map(|(step, _)| [*step, Print]);
    let script: Vec<_> = preparation.iter().copied().chain(shown).collect();
    let results: Vec<_> = steps.iter().map(|(_, result)| *result).collect();
    test(name, width, &script, &results)
}

fn test(name: &str, width: Width, script: &[Step], results: &[i64]) -> Test {
    let files = vec![
        ("a.cell".into(), cell(1).to_bytes(Revision::R14).into()),
        ("a.bin".into(), puppet::image(width, &[(1, script)], &[]).into()),
    ];
    let guest = Guest::Other { words: owned(&["cell", "a.cell", "a.bin"]), is_x86: true };
    Test::new(format!("cells/{name}"), Files::Carried(files), guest, printed(results))
}

//! The Jailhouse cells of the built-in suite. Each is the puppet, with a script.

use hedrun_guests::puppet::{self, Step, Step::*, Width};
use hypercall_engine::jailhouse::config::{
    CellConfig, CellFlags, MemoryFlags, MemoryRegion, Name, PortRange, Revision,
};

use super::{Files, Guest, Test, owned};
use crate::ending::STATUS_STUCK;

const MIB: u32 = 1 << 20;
const COMMUNICATION: u32 = MIB;
const EPERM: u32 = 1u32.wrapping_neg();
const ENOSYS: u32 = 38u32.wrapping_neg();
const ENABLE_APIC: Step = WriteMsr(0x80f, 0x1ff);

pub fn tests() -> Vec<Test> {
    let text = |bytes: &[u8; 4]| u32::from_le_bytes(*bytes);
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
    let stopped_by = |name, access| {
        let script = [Load32(COMMUNICATION), Print, access, Print];
        Test { status: STATUS_STUCK, ..test(name, Width::Bits64, &script, &[text(b"JHCO")]) }
    };
    vec![
        printing("identity", Width::Bits64, &[], &identity),
        printing("hypercalls_32", Width::Bits32, &[], &hypercalls),
        printing("hypercalls_64", Width::Bits64, &[], &hypercalls),
        printing("timer_interrupt", Width::Bits64, &timer, &[(Sleep, 0x21)]),
        stopped_by("foreign_memory", Load32(2 * MIB)),
        stopped_by("foreign_port", Out8(0x70, 0)),
    ]
}

/// After `preparation`, each step must give its result.
fn printing(name: &str, width: Width, preparation: &[Step], steps: &[(Step, u32)]) -> Test {
    let printed = steps.iter().flat_map(|(step, _)| [*step, Print]);
    let script: Vec<_> = preparation.iter().copied().chain(printed).collect();
    let results: Vec<_> = steps.iter().map(|(_, result)| *result).collect();
    test(name, width, &script, &results)
}

fn test(name: &str, width: Width, script: &[Step], results: &[u32]) -> Test {
    let files = vec![
        ("a.cell".into(), config().to_bytes(Revision::R14).into()),
        ("a.bin".into(), puppet::image(width, &[(1, script)], &[]).into()),
    ];
    let guest = Guest::Other { words: owned(&["cell", "a.cell", "a.bin"]), needs_kvm: true };
    let expected = results.iter().map(|result| format!("{result:08x}\n")).collect();
    Test::new(format!("cells/{name}"), Files::Carried(files), guest, expected)
}

/// CPU 1, a MiB of RAM and COM1.
fn config() -> CellConfig {
    let region = |physical: u32, address: u32, size: u32, flags| MemoryRegion {
        physical: physical.into(),
        address: address.into(),
        size: size.into(),
        flags,
    };
    let communication = MemoryFlags::READ | MemoryFlags::WRITE | MemoryFlags::COMM_REGION;
    CellConfig {
        name: Name::new("conform"),
        id: 1,
        flags: CellFlags::PASSIVE,
        cpu_set: vec![0b10, 0, 0, 0],
        memory: vec![
            region(MIB, 0, MIB, MemoryFlags::RAM | MemoryFlags::LOADABLE),
            region(0, COMMUNICATION, 0x1000, communication),
        ],
        ports: vec![PortRange { first: 0x3f8, length: 8 }],
        ..CellConfig::default()
    }
}

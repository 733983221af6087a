use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;
use zerocopy::FromBytes;

use super::*;
use crate::jailhouse::harness::random_cells::play;
use crate::rng::Rng;

fn record<T: FromBytes + std::fmt::Debug>() -> impl Strategy<Value = T> {
    vec(prop_oneof![3 => Just(0), 2 => 0..4u8, 1 => any::<u8>()], size_of::<T>())
        .prop_map(|bytes| T::read_from_bytes(&bytes).unwrap())
}

fn number() -> impl Strategy<Value = u64> {
    prop_oneof![
        8 => (0..64u64).prop_map(|n| n << 18),
        2 => 0..0x3000u64,
        1 => (0..0x2000u64).prop_map(|n| u64::MAX - n),
    ]
}

fn any_cell() -> impl Strategy<Value = CellConfig> {
    let flags = any::<u64>().prop_map(MemoryFlags::from_bits_retain);
    let memory = (number(), number(), number(), flags).prop_map(|(p, a, s, f)| region(p, a, s, f));
    let devices =
        (vec(record(), 0..2), vec(record(), 0..3), vec(record(), 0..2), vec(record(), 0..2));
    (1..4u32, 0..8u8, vec(memory, 0..4), devices, record()).prop_map(
        |(
            id,
            cpus,
            memory,
            (mut interrupt_chips, ports, pci_devices, pci_capabilities),
            console,
        )| {
            interrupt_chips.iter_mut().for_each(|chip: &mut InterruptChip| chip.first_pin = 0);
            let cell = cell(id, cpus << 1);
            CellConfig {
                memory,
                interrupt_chips,
                ports,
                pci_devices,
                pci_capabilities,
                console,
                ..cell
            }
        },
    )
}

fn revision() -> impl Strategy<Value = Revision> {
    select(&[Revision::R12, Revision::R13, Revision::R14][..])
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..Default::default() })]

    #[test]
    fn what_is_written_is_read_back(root in any_cell(), revision in revision(), iommus in record()) {
        prop_assert_eq!(CellConfig::parse(&root.to_bytes(revision)), Ok(root.clone()));
        let system = SystemConfig { root, iommus, apic_khz: 7, ..system() };
        prop_assert_eq!(SystemConfig::parse(&system.to_bytes(revision)), Ok(system));
    }

    #[test]
    fn every_file_that_is_cut_short_is_refused(root in any_cell(), revision in revision()) {
        let bytes = root.to_bytes(revision);
        prop_assert!((0..bytes.len()).all(|size| CellConfig::parse(&bytes[..size]).is_err()));
        let bytes = SystemConfig { root, ..system() }.to_bytes(revision);
        prop_assert!((0..bytes.len()).all(|size| SystemConfig::parse(&bytes[..size]).is_err()));
    }

    #[test]
    fn a_damaged_file_yields_no_more_than_it_holds(config in any_cell(), damage in vec((0..140usize, any::<u8>()), 1..4)) {
        let mut bytes = config.to_bytes(Revision::R14);
        let size = bytes.len();
        damage.into_iter().for_each(|(offset, byte)| bytes[offset % size] = byte);
        if let Ok(parsed) = CellConfig::parse(&bytes) {
            prop_assert!(parsed.to_bytes(Revision::R14).len() <= size);
        }
    }

    #[test]
    fn a_cell_reaches_only_its_own_and_the_root_gets_all_back(
        configs in vec(any_cell(), 1..4),
        accesses in vec((number(), 1..=8usize, any::<Option<u64>>()), 20),
    ) {
        let mut machine = Machine::new();
        let (memory, cpus) = (machine.hypervisor.cells()[0].mappings(), machine.hypervisor.cells()[0].cpus.clone());
        let mut created = Vec::new();
        for config in configs {
            if machine.create(config.clone()).is_err() {
                continue;
            }
            created.push(config.id);
            machine.change(Change::Start, config.id).unwrap();
            for region in config.memory.iter().filter(|region| region.is_exclusive()) {
                prop_assert!(!machine.root_has(region.physical));
            }
            let Some(cpu) = config.cpus().next() else { continue };
            for &(address, size, written) in &accesses {
                machine.hardware.reached.clear();
                if machine.memory(cpu as u8, Access { address, size, written }).is_err() {
                    prop_assert_eq!(&machine.hardware.reached, &[]);
                }
                let is_listed = config.memory.iter().any(|region| region.addresses().contains(&address));
                prop_assert!(is_listed || machine.hardware.reached.is_empty());
            }
        }
        created.into_iter().for_each(|id| machine.change(Change::Destroy, id).unwrap());
        let root = &machine.hypervisor.cells()[0];
        prop_assert_eq!((root.mappings(), &root.cpus), (memory, &cpus));
    }
}

#[test]
fn no_cell_breaks_an_invariant() {
    let created: usize =
        (0..20).map(|seed| play(&mut Rng::from_input(&Rng::random_input(seed, 4096)))).sum();
    assert!(created >= 20, "only {created} cells were created");
}

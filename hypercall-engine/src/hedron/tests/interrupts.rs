//! `irq_ctrl`, interrupts and device assignment.

use super::prelude::*;

const VECTOR: Vector = Vector { cpu: CPU1, number: 5 };
const PIN: Pin = Pin { ioapic: 0, number: 4 };
const CONFIG_PAGE: u64 = 8;

fn with_device(iommu: bool) -> Machine {
    let mut machine =
        Machine::with(|config| config.platform.dmar_table = iommu.then_some(0xe_0000));
    let config_space = pages(MMCONFIG_FRAME + PCI_FUNCTION, 0, Rights::READ);
    machine.must(take(config_space, pages(CONFIG_PAGE, 0, Rights::READ)));
    machine
}

fn effects_of_interrupt(machine: &mut Machine) -> Vec<Effect> {
    machine.effects.clear();
    machine.kernel.interrupt(VECTOR);
    machine.collect();
    machine.effects.clone()
}

#[test]
fn an_interrupt_sets_its_bit_and_ups_only_if_the_bit_was_clear() {
    let mut machine = Machine::new();
    let (sm, kp) = (machine.sm(0), machine.kp());
    let word = machine.kernel.kps[kp.id].frame * PAGE_SIZE + 8;
    machine.must(configure_vector(VECTOR, sm.at, kp.at, 67));
    machine.kernel.interrupt(VECTOR);
    machine.kernel.interrupt(VECTOR);
    assert_eq!((machine.read(word), machine.kernel.sm(sm.id).unwrap().count), (8, 1));
    machine.write(word, 0);
    machine.kernel.interrupt(VECTOR);
    assert_eq!(machine.kernel.sm(sm.id).unwrap().count, 2);
}

#[test]
fn an_interrupt_on_an_unconfigured_vector_is_dropped() {
    let mut machine = Machine::new();
    let (sm, kp) = (machine.sm(0), machine.kp());
    machine.must(configure_vector(VECTOR, sm.at, kp.at, 0));
    machine.must(configure_vector(VECTOR, EMPTY, EMPTY, 0));
    effects_of_interrupt(&mut machine);
    let dropped = Record::Interrupt { vector: VECTOR, configured: false, signalled: None };
    assert_eq!(machine.records.last(), Some(&dropped));
}

#[test]
fn a_level_is_masked_when_it_fires_unless_the_vector_was_configured_after_it() {
    let mut machine = Machine::new();
    let (sm, kp) = (machine.sm(0), machine.kp());
    machine.must(assign_pin(VECTOR, PIN).with_flags(LEVEL_TRIGGERED));
    assert_eq!(effects_of_interrupt(&mut machine), [Effect::MaskPin { pin: PIN, masked: true }]);
    machine.must(configure_vector(VECTOR, sm.at, kp.at, 0));
    assert_eq!(effects_of_interrupt(&mut machine), []);
}

#[test]
fn assigning_another_pin_masks_the_old_level() {
    let mut machine = Machine::new();
    machine.must(assign_pin(VECTOR, PIN).with_flags(LEVEL_TRIGGERED));
    machine.must(assign_pin(VECTOR, Pin { number: 5, ..PIN }));
    assert!(machine.effects.contains(&Effect::MaskPin { pin: PIN, masked: true }));
}

#[test]
fn the_vector_is_checked_before_the_cpu_and_that_before_the_pin() {
    let mut machine = Machine::new();
    let mut assign = |number, cpu, ioapic| {
        machine.refusal(assign_pin(Vector { cpu: CpuId(cpu), number }, Pin { ioapic, number: 24 }))
    };
    assert_eq!(assign(192, 2, 15), "BAD_PAR: vector 192 is not below 192");
    assert_eq!(assign(191, 2, 15), "BAD_CPU: CPU 2 is offline: the highest CPU number is 1");
    assert_eq!(assign(191, 1, 15), "BAD_PAR: there is no IOAPIC with id 15");
    assert_eq!(
        assign(191, 1, 0),
        "BAD_PAR: pin 24 does not exist: the highest pin of IOAPIC 0 is 23"
    );
}

#[test]
fn a_vector_needs_both_a_semaphore_and_a_kernel_page() {
    let mut machine = Machine::new();
    let sm = machine.sm(0);
    let problem = BadSelector::Empty { selector: EMPTY, wanted: ObjectKind::Kp };
    assert_eq!(machine.make(configure_vector(VECTOR, sm.at, EMPTY, 0)), Err(problem.into()));
}

#[test]
fn an_msi_names_cpu_and_vector_or_else_a_remapping_entry() {
    let direct = with_device(false).must(assign_msi(VECTOR, CONFIG_PAGE));
    assert_eq!(direct, Output::Msi { address: 0xfee0_1000, data: 37 });
    let remapped = with_device(true).must(assign_msi(VECTOR, CONFIG_PAGE));
    assert_eq!(remapped, Output::Msi { address: 0xfee0_0010 | (5 * 128 + 1) << 5, data: 0 });
}

#[test]
fn an_msi_needs_a_device_page() {
    assert_eq!(
        Machine::new().refusal(assign_msi(VECTOR, IMAGE_PAGE)),
        "BAD_DEV: address 0x400000 of PD 1 maps to 0x2000000, \
         which is not a PCI configuration page or the HPET"
    );
}

#[test]
fn assign_pci_needs_an_iommu_a_known_hint_and_the_page_in_the_target_pd() {
    let assign = |pd, hint| assign_pci(pd, CONFIG_PAGE, hint);
    assert_eq!(with_device(false).make(assign(ROOT_PD, PCI_FUNCTION)), Err(Refusal::NoIommu));
    let mut machine = with_device(true);
    let pd = machine.pd();
    assert_eq!(machine.make(assign(ROOT_PD, 0x7700)), Err(Refusal::UnknownDevice { hint: 0x7700 }));
    let unmapped = Refusal::DevicePageUnmapped { pd: pd.id, address: 0x8000 };
    assert_eq!(machine.make(assign(pd.at, PCI_FUNCTION)), Err(unmapped));
    machine.must(assign(ROOT_PD, PCI_FUNCTION));
    assert_eq!(machine.kernel.device_pd(PCI_FUNCTION as u16), Some(PdId::ROOT));
}

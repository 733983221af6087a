use super::*;
use crate::{BlockedDma, Source};

const BUFFER: u32 = 0x4_0000;

fn bus_master(iommu: bool) -> Bench {
    let mut bench = Bench::new(iommu);
    bench.store(EDU_CONFIG + 4, 6);
    bench
}

/// Returns what was blocked.
fn transfer(bench: &mut Bench, from: u32, to: u32, count: u32) -> Option<(u64, DmaFault)> {
    let command = if from == BUFFER { 3 } else { 1 };
    for (offset, value) in [(0x80, from), (0x88, to), (0x90, count), (0x98, command)] {
        bench.store(EDU_BAR + offset, value);
    }
    assert_eq!(bench.load(EDU_BAR + 0x98) & 1, 1);
    bench.run_to_deadline();
    assert_eq!(bench.load(EDU_BAR + 0x98) & 1, 0);
    match bench.events()[..] {
        [] => None,
        [Event::DmaBlocked(BlockedDma { device: EDU, address, fault, .. })] => {
            Some((address, fault))
        }
        ref others => panic!("{others:?}"),
    }
}

#[test]
fn its_registers_follow_its_bar() {
    let mut bench = Bench::new(false);
    assert_eq!(bench.load(EDU_CONFIG + 0x10), EDU_BAR);
    bench.store(EDU_CONFIG + 0x10, 0xc000_0000);
    assert_eq!((bench.load(EDU_BAR), bench.load(0xc000_0000)), (0, 0x0100_00ed));
    for (offset, written, read) in [(4, 1, 0xffff_fffe), (8, 10, 3_628_800), (8, u32::MAX, 0)] {
        bench.store(0xc000_0000 + offset, written);
        assert_eq!(bench.load(0xc000_0000 + offset), read);
    }
}

#[test]
fn intx_reaches_the_pin_of_its_slot_and_that_of_its_interrupt_line() {
    for pin in [20, 10] {
        let mut bench = Bench::new(false);
        assert_eq!(bench.load(EDU_CONFIG + 0x3c), 0x010a);
        bench.route(pin, true);
        bench.store(EDU_BAR + 0x60, 1);
        assert_eq!(bench.interrupts(), 1);
        bench.store(EDU_BAR + 0x64, 1);
        bench.pc.mask_pin(pin, false, bench.now);
        assert_eq!(bench.interrupts(), 0);
    }
}

#[test]
fn a_message_passes_the_iommu_only_for_the_device_that_it_was_given_to() {
    let mut bench = bus_master(true);
    bench.store(EDU_CONFIG + 0x44, 0xfee0_0010 | 9 << 5);
    bench.store(EDU_CONFIG + 0x40, 1 << 16);
    bench.pc.allow_interrupt(9, Source::Hpet, TARGET);
    bench.store(EDU_BAR + 0x60, 1);
    let [Event::InterruptBlocked(blocked)] = bench.events()[..] else { panic!() };
    assert_eq!(
        blocked.to_string(),
        "blocked an interrupt from device 00:04.0 (address 0xfee00130, data 0x0): \
         entry 9 of the IOMMU's remapping table is for the HPET"
    );
    bench.pc.allow_interrupt(9, Source::Pci(EDU), TARGET);
    bench.store(EDU_BAR + 0x60, 1);
    assert_eq!(bench.interrupts(), 1);
}

#[test]
fn dma_goes_there_and_back_across_pages() {
    let mut bench = bus_master(false);
    bench.memory.0[0xffe..0x1002].copy_from_slice(b"data");
    assert_eq!(transfer(&mut bench, 0xffe, BUFFER, 4), None);
    assert_eq!(transfer(&mut bench, BUFFER, 0x1000_0010, 4), None);
    assert_eq!(&bench.memory.0[0x10..0x14], b"data");
}

#[test]
fn a_blocked_dma_names_its_address_and_reads_zeroes() {
    let mut bench = bus_master(false);
    bench.memory.0.fill(7);
    transfer(&mut bench, 0, BUFFER, 4);
    assert_eq!(transfer(&mut bench, 0x1ffe, BUFFER, 4), Some((0x2000, DmaFault::Unmapped)));
    transfer(&mut bench, BUFFER, 0, 4);
    assert_eq!(bench.memory.0[..5], [7, 7, 0, 0, 7]);
    assert_eq!(transfer(&mut bench, BUFFER, 8, 4097), Some((8, DmaFault::OutsideDeviceBuffer)));
    bench.store(EDU_CONFIG + 4, 2);
    assert_eq!(transfer(&mut bench, BUFFER, 8, 4), Some((8, DmaFault::NotBusMaster)));
    assert_eq!(bench.memory.0[8..12], [7; 4]);
}

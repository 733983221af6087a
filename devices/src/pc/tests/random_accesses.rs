//! Whatever a guest does to a device, nothing panics, events stay few and time moves on.

use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config as ProptestConfig, RngSeed, TestRunner};

use super::*;
use crate::KeyEvent;
use crate::fuzzing::{AHCI_BAR, FRAMEBUFFER, VGA_BAR};

#[derive(Clone, Debug)]
enum Step {
    Read {
        address: u64,
        width: usize,
    },
    Write {
        address: u64,
        width: usize,
        value: u64,
    },
    /// An index register, then the data register behind it.
    Indexed {
        index: u8,
        value: u64,
    },
    Wait(Duration),
    Deadline,
    Mask {
        pin: u8,
        masked: bool,
    },
    Route {
        pin: u8,
        level_triggered: bool,
    },
    Input,
}

fn step(addresses: Vec<u64>) -> impl Strategy<Value = Step> {
    let address = || {
        (select(addresses.clone()), prop_oneof![4 => Just(0), 1 => 0..8u64])
            .prop_map(|(register, offset)| register + offset)
    };
    let width = || prop_oneof![select(vec![1, 4, 8]), 1..=8usize];
    let value = || {
        let special = select(vec![0, 1, 3, 0x4_0000, 0x4_0fff, 0xffff_ffff, u64::MAX]);
        prop_oneof![any::<u64>(), 0..0x40u64, special]
    };
    prop_oneof![
        3 => (address(), width()).prop_map(|(address, width)| Step::Read { address, width }),
        9 => (address(), width(), value())
            .prop_map(|(address, width, value)| Step::Write { address, width, value }),
        3 => (prop_oneof![0..14u8, 0..0x44u8], value())
            .prop_map(|(index, value)| Step::Indexed { index, value }),
        1 => (0..55u32).prop_map(|order| Step::Wait(Duration::from_nanos(1 << order))),
        2 => Just(Step::Deadline),
        1 => (0..40u8, any::<bool>()).prop_map(|(pin, masked)| Step::Mask { pin, masked }),
        1 => (0..40u8, any::<bool>())
            .prop_map(|(pin, level_triggered)| Step::Route { pin, level_triggered }),
        1 => Just(Step::Input),
    ]
}

fn write(bench: &mut Bench, address: u64, data: &[u8]) {
    match u16::try_from(address) {
        Ok(port) => bench.pc.write_port(port, data, bench.now),
        Err(_) => bench.pc.write_mmio(address, data, bench.now),
    }
}

fn take(bench: &mut Bench, step: Step, registers: &[u64]) {
    match step {
        Step::Read { address, width } => match u16::try_from(address) {
            Ok(port) => bench.pc.read_port(port, &mut [0; 8][..width], bench.now),
            Err(_) => bench.pc.read_mmio(address, &mut [0; 8][..width], bench.now),
        },
        Step::Write { address, width, value } => {
            write(bench, address, &value.to_le_bytes()[..width])
        }
        Step::Indexed { index, value } => {
            write(bench, registers[0], &[index]);
            write(bench, registers[1], &value.to_le_bytes()[..4]);
        }
        Step::Wait(time) => bench.now += time,
        Step::Deadline if bench.pc.next_deadline().is_some_and(|time| time.as_secs() < 1 << 32) => {
            bench.run_to_deadline();
            assert!(bench.pc.next_deadline().is_none_or(|next| next > bench.now));
        }
        Step::Deadline => {}
        Step::Mask { pin, masked } => bench.pc.mask_pin(pin, masked, bench.now),
        Step::Route { pin, level_triggered } => bench.route(pin, level_triggered),
        Step::Input => {
            bench.pc.console_input(&[b'x'; 40]);
            bench.pc.keyboard_input(&[KeyEvent { scancode: 0xe048, is_pressed: false }; 3]);
        }
    }
}

/// Addresses below 65536 are ports.
fn survives(registers: impl IntoIterator<Item = u64>) {
    let registers: Vec<_> = registers.into_iter().collect();
    let config = ProptestConfig {
        cases: 48,
        rng_seed: RngSeed::Fixed(35),
        failure_persistence: None,
        ..ProptestConfig::default()
    };
    let runs = (any::<bool>(), prop::collection::vec(step(registers.clone()), 200));
    let result = TestRunner::new(config).run(&runs, |(iommu, steps)| {
        let mut bench = Bench::new(iommu);
        [1, 2, 4, 8, 9, 12, 20, 22].into_iter().for_each(|pin| bench.route(pin, iommu));
        for step in steps {
            take(&mut bench, step, &registers);
            prop_assert!(bench.events().len() < 64);
        }
        bench.pc.text_screen(|_, _| {});
        Ok(())
    });
    result.unwrap();
}

#[test]
fn ioapic() {
    survives([0xfec0_0000, 0xfec0_0010, 0xfec0_0040, 0xfec0_0ff8, 0x3f9]);
}

#[test]
fn pit() {
    survives([0x43, 0x40, 0x41, 0x42, 0x61]);
}

#[test]
fn cmos_clock() {
    survives([0x70, 0x71, 0x605]);
}

#[test]
fn hpet() {
    let registers = [0, 0x10, 0x10, 0x20, 0xf0, 0x100, 0x108, 0x110, 0x140, 0x148, 0x160, 0x3f8];
    survives(registers.map(|offset| 0xfed0_0000 + offset));
}

#[test]
fn power_management() {
    survives((0x600..0x60c).step_by(2));
}

#[test]
fn uart() {
    survives(0x3f8..0x400);
}

#[test]
fn keyboard_controller_and_the_last_ports() {
    survives([0x64, 0x60, 0xe9, 0xf4, 0xfff8]);
}

#[test]
fn pci_configuration() {
    let registers = [0x04, 0x10, 0x3c, 0x40, 0xfc, 0xffc].map(|offset| EDU_CONFIG + offset);
    survives([0xcf8, 0xcfc, 0xbfff_fff8, u64::MAX - 7].into_iter().chain(registers));
}

#[test]
fn edu() {
    let registers = [4, 8, 0x20, 0x60, 0x64, 0x80, 0x88, 0x90, 0x98, 0xf_fff8];
    survives(
        registers
            .map(|offset| EDU_BAR + offset)
            .into_iter()
            .chain([EDU_CONFIG + 4, EDU_CONFIG + 0x42]),
    );
}

#[test]
fn vga() {
    survives([0x3d4, 0x3d5, 0x3c0, 0x3c4, 0x3c7, 0x3c8, 0x3c9, 0x3ce, 0x3d0, 0x3da, 0x3df]);
}

#[test]
fn vbe_extensions() {
    let registers = (0x500..0x518).step_by(2).chain([0x41f, 0xff8]).map(|offset| VGA_BAR + offset);
    survives([0x1ce, 0x1cf, FRAMEBUFFER + 0xff_fffc].into_iter().chain(registers));
}

#[test]
fn ahci() {
    let port =
        [0, 8, 0x10, 0x14, 0x18, 0x18, 0x2c, 0x34, 0x38, 0x38, 0xb8].map(|offset| 0x100 + offset);
    survives(port.into_iter().chain([4, 8, 0xff8]).map(|offset| AHCI_BAR + offset));
}

/// Most of a command is in memory, which no register reaches.
#[test]
fn ahci_commands() {
    let config = ProptestConfig {
        rng_seed: RngSeed::Fixed(35),
        failure_persistence: None,
        ..Default::default()
    };
    let seed = crate::fuzzing::seeds().pop().unwrap();
    let changes = prop::collection::vec((0..seed.len(), any::<u8>()), 1..4);
    let result = TestRunner::new(config).run(&changes, |changes| {
        let mut input = seed.clone();
        changes.into_iter().for_each(|(index, byte)| input[index] = byte);
        crate::fuzzing::check(&input);
        Ok(())
    });
    result.unwrap();
}

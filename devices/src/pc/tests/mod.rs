//! The machine as a guest and its kernel see it.

mod ahci;
mod display;
mod edu;
mod interrupts;
mod random_accesses;

use std::io::sink;

use super::*;
use crate::fuzzing::{EDU_BAR, Memory, SmallDisk};
use crate::register::value_of;
use crate::{DmaFault, Interrupt, PinRoute};

const TARGET: Interrupt = Interrupt { apic_id: 1, vector: 0x40 };
const EDU: Requester = Requester(4 << 3);
const EDU_CONFIG: u64 = 0xb002_0000;

struct Bench {
    pc: Pc,
    memory: Memory,
    now: Duration,
}

impl Bench {
    fn new(iommu: bool) -> Self {
        let config = Config { cpus: 2, iommu, ..Config::default() };
        let mut pc = Pc::new(config, Box::new(sink()), Box::new(sink()));
        assert_eq!(pc.plug_edu(Some(4)), Ok(EDU));
        pc.plug_vga(None).unwrap();
        pc.plug_ahci(vec![SmallDisk::new()]).unwrap();
        Self { pc, memory: Memory([0; _]), now: Duration::ZERO }
    }

    fn out(&mut self, writes: &[(u16, u8)]) {
        writes.iter().for_each(|&(port, byte)| self.pc.write_port(port, &[byte], self.now));
    }

    fn load(&mut self, address: u64) -> u64 {
        let mut data = [0; 4];
        self.pc.read_mmio(address, &mut data, self.now);
        value_of(&data)
    }

    fn store(&mut self, address: u64, value: u32) {
        self.pc.write_mmio(address, &value.to_le_bytes(), self.now);
    }

    fn route(&mut self, pin: u8, level_triggered: bool) {
        let route = PinRoute { target: TARGET, level_triggered, remapping_index: 7 };
        self.pc.route_pin(pin, route, self.now);
    }

    fn run_to_deadline(&mut self) {
        self.now = self.now.max(self.pc.next_deadline().expect("a deadline"));
        self.pc.advance(self.now, &mut self.memory);
    }

    fn events(&mut self) -> Vec<Event> {
        std::iter::from_fn(|| self.pc.next_event()).collect()
    }

    /// Counts the events, all of which must be interrupts of [`TARGET`].
    fn interrupts(&mut self) -> usize {
        let events = self.events();
        assert!(events.iter().all(|event| matches!(event, Event::Interrupt(TARGET))), "{events:?}");
        events.len()
    }
}

#[test]
fn ports_and_mmconfig_show_the_same_bus() {
    let mut bench = Bench::new(false);
    let found = [(0, 0x29c0_8086), (4, 0x11e8_1234), (31, 0x2918_8086), (5, 0xffff_ffff)];
    for (slot, ids) in found {
        let mut data = [0; 4];
        bench.pc.write_port(0xcf8, &u32::to_le_bytes(1 << 31 | slot << 11), bench.now);
        bench.pc.read_port(0xcfc, &mut data, bench.now);
        assert_eq!(value_of(&data), ids);
        assert_eq!(bench.load(0xb000_0000 | u64::from(slot) << 15), ids);
    }
    assert_eq!(bench.pc.platform().pci_functions, [0, 8, 0x10, EDU.0, 0xf8].map(Requester));
    assert!(bench.events().is_empty());
}

#[test]
fn s5_powers_off_and_two_ports_reset() {
    let mut bench = Bench::new(false);
    bench.pc.write_port(0x604, &0x2000u16.to_le_bytes(), bench.now);
    bench.out(&[(0xcf9, 6), (0x64, 0xfe)]);
    use crate::{Event::Shutdown, Shutdown::*};
    assert!(matches!(bench.events()[..], [Shutdown(PowerOff), Shutdown(Reset), Shutdown(Reset)]));
}

#[test]
fn s3_lasts_until_the_alarm_and_masks_every_pin() {
    let mut bench = Bench::new(false);
    bench.pc.enter_sleep_state(1, bench.now);
    assert!(matches!(bench.events()[..], [Event::Sleep, Event::Wake]));

    bench.route(2, false);
    bench.out(&[(0x70, 1), (0x71, 0x30), (0x70, 0x0b), (0x71, 0x22)]);
    bench.pc.enter_sleep_state(1, bench.now);
    assert!(matches!(bench.events()[..], [Event::Sleep]));
    bench.run_to_deadline();
    assert!(matches!(bench.events()[..], [Event::Wake]));
    assert_eq!((bench.now, bench.pc.next_deadline()), (Duration::from_secs(30), None));
    let mut status = [0];
    bench.pc.read_port(0x601, &mut status, bench.now);
    assert_eq!(status, [0x84]);
}

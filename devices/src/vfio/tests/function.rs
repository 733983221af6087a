use std::sync::Mutex;
use std::time::Duration;

use proptest::prelude::*;

use super::*;
use crate::event::{Event, EventQueue};
use crate::interrupt::{Interrupt, Router};
use crate::pci::{DmaFault, DmaSpace, Function, Upstream};
use crate::vfio::function::{CONFIG_REGION, Hardware, HostFunction, Signalling};

const BAR: u64 = 0xfebf_c000;

struct Registers {
    config: Vec<u8>,
    signalling: Signalling,
    fired: Vec<u32>,
}

/// BAR 0 has four pages.
#[derive(Clone)]
struct Fake(Arc<Mutex<Registers>>);

impl Fake {
    /// With MSI at 0x40, MSI-X at 0x60, and the MSI-X table in the second page.
    fn new() -> Self {
        let mut config = vec![0; 256];
        for (offset, value) in [
            (0x00, 0x0010_1b36u32),
            (0x04, 0x0010_0000),
            (0x0c, 0x0080_0000),
            (0x10, 0x8000_0004),
            (0x34, 0x40),
            (0x3c, 0x0100),
            (0x40, 0x0184_6005),
            (0x60, 0x07ff_0011),
            (0x64, 0x1000),
            (0x68, 0x3000),
        ] {
            config[offset..offset + 4].copy_from_slice(&value.to_le_bytes());
        }
        Self(Arc::new(Mutex::new(Registers { config, signalling: Signalling::Off, fired: vec![] })))
    }

    fn registers(&self) -> std::sync::MutexGuard<'_, Registers> {
        self.0.lock().unwrap()
    }
}

impl Hardware for Fake {
    fn size(&self, region: u32) -> u64 {
        if region == 0 { 0x4000 } else { 0 }
    }

    fn read(&self, region: u32, offset: u64, data: &mut [u8]) {
        match self.registers().config.get(offset as usize..offset as usize + data.len()) {
            Some(bytes) if region == CONFIG_REGION => data.copy_from_slice(bytes),
            _ => data.fill(0xff),
        }
    }

    fn write(&mut self, region: u32, offset: u64, data: &[u8]) {
        match self.registers().config.get_mut(offset as usize..offset as usize + data.len()) {
            Some(bytes) if region == CONFIG_REGION => bytes.copy_from_slice(data),
            _ => {}
        }
    }

    fn mappable(&self, region: u32) -> Vec<Range<u64>> {
        std::iter::once(0..self.size(region)).collect()
    }

    fn map(&self, _: u32, part: Range<u64>) -> Option<MmapRegion> {
        MmapRegion::new((part.end - part.start) as usize).ok()
    }

    fn signal_by(&mut self, signalling: Signalling) -> Result<(), Problem> {
        self.registers().signalling = signalling;
        Ok(())
    }

    fn take_fired(&mut self) -> Vec<u32> {
        std::mem::take(&mut self.registers().fired)
    }

    fn unmask_intx(&mut self) {}
}

struct NoMemory;

impl DmaSpace for NoMemory {
    fn read(&mut self, _: Requester, _: u64, _: &mut [u8]) -> Result<(), DmaFault> {
        Err(DmaFault::Unassigned)
    }

    fn write(&mut self, _: Requester, _: u64, _: &[u8]) -> Result<(), DmaFault> {
        Err(DmaFault::Unassigned)
    }
}

fn plugged(fake: &Fake) -> Bus {
    let mut bus = Bus::new(1 << 32..1 << 39);
    bus.plug(None, Box::new(HostFunction::new(address(), fake.clone()).unwrap())).unwrap();
    bus
}

fn with(bus: &mut Bus, call: impl FnOnce(&mut dyn Function, &mut Upstream<'_>)) -> Vec<Event> {
    let (requester, mut events) = (Requester::of_slot(1), EventQueue::default());
    let router = &Router::new(1, false);
    let mut upstream = Upstream { requester, now: Duration::ZERO, router, events: &mut events };
    call(&mut **bus.function(requester).unwrap(), &mut upstream);
    std::iter::from_fn(|| events.pop()).collect()
}

fn configure(bus: &mut Bus, offset: usize, data: &[u8]) -> Vec<Event> {
    with(bus, |function, upstream| function.write_config(offset, data, upstream))
}

fn fire(bus: &mut Bus, fake: &Fake, vector: u32) -> Vec<Event> {
    fake.registers().fired.push(vector);
    with(bus, |function, upstream| function.advance(&mut NoMemory, upstream))
}

#[test]
fn the_guest_sees_the_ids_of_the_device_and_addresses_of_its_own() {
    let mut bus = plugged(&Fake::new());
    let words = [(0, 0x0010_1b36), (0x0c, 0), (0x10, BAR as u32 | 4), (0x60, 0x00ff_0011)];
    for (offset, expected) in words {
        let mut data = [0; 4];
        with(&mut bus, |function, _| function.read_config(offset, &mut data));
        assert_eq!(u32::from_le_bytes(data), expected, "{offset:#x}");
    }
}

#[test]
fn windows_leave_out_msix_and_follow_the_bar_only_where_bars_belong() {
    let fake = Fake::new();
    let mut bus = plugged(&fake);
    let ranges = |bus: &Bus| bus.windows().iter().map(Window::range).collect::<Vec<_>>();
    assert_eq!(ranges(&bus), [BAR..BAR + 0x1000, BAR + 0x2000..BAR + 0x3000]);
    for (offset, byte, windows) in [(0x13, 0x10, 0), (0x14, 1, 2), (0x04, 0, 0)] {
        assert!(matches!(configure(&mut bus, offset, &[byte])[..], [Event::WindowsMoved]));
        assert_eq!(bus.windows().len(), windows);
    }
    let real = &fake.registers().config;
    assert_eq!((real[0x04], real[0x13], real[0x14]), (3, 0x80, 0));
}

#[test]
fn interrupts_follow_the_mode_that_the_guest_chose_and_stop_on_drop() {
    let fake = Fake::new();
    let mut bus = plugged(&fake);
    assert!(fire(&mut bus, &fake, 0).is_empty());
    assert_eq!(bus.lines(), 1 << 21 | 1 << 10);
    bus.resample_intx(1 << 21);
    assert_eq!(bus.lines(), 0);

    configure(&mut bus, 0x04, &[6]);
    configure(&mut bus, 0x44, &0xfee0_0000u32.to_le_bytes());
    configure(&mut bus, 0x4c, &[0x40]);
    configure(&mut bus, 0x42, &[0x11]);
    assert_eq!(fake.registers().signalling, Signalling::Msi(2));
    let events = fire(&mut bus, &fake, 1);
    assert!(matches!(events[..], [Event::Interrupt(Interrupt { vector: 0x41, .. })]));

    configure(&mut bus, 0x63, &[0x80]);
    assert!(fire(&mut bus, &fake, 1).is_empty());
    let events = with(&mut bus, |function, upstream| {
        function.write_bar(0, 0x1010, &0xfee0_0000u64.to_le_bytes(), upstream);
        function.write_bar(0, 0x1018, &0x50u64.to_le_bytes(), upstream);
    });
    assert!(matches!(events[..], [Event::Interrupt(Interrupt { vector: 0x50, .. })]));

    assert_eq!(fake.registers().config[4], 7);
    drop(bus);
    let real = fake.registers();
    assert_eq!((real.signalling, real.config[4]), (Signalling::Off, 3));
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn neither_a_strange_device_nor_its_guest_causes_a_panic(
        damage in prop::collection::vec((0x34..0x70usize, any::<u8>()), 0..8),
        steps in prop::collection::vec((0..4u8, 0..0x1100u64, any::<[u8; 8]>(), 1..=8usize), 100),
    ) {
        let fake = Fake::new();
        damage.into_iter().for_each(|(offset, byte)| fake.registers().config[offset] = byte);
        let mut bus = plugged(&fake);
        for (kind, offset, mut data, width) in steps {
            let events = match kind {
                0 => configure(&mut bus, (offset as usize % 0x80) & !3, &data[..width.min(4)]),
                1 => fire(&mut bus, &fake, offset as u32 % 300),
                _ => with(&mut bus, |function, upstream| {
                    function.write_bar(0, offset + 0xf80, &data[..width], upstream);
                    function.read_bar(0, offset + 0xf80, &mut data[..width]);
                    function.read_config(offset as usize & 0xffc, &mut data[..4]);
                }),
            };
            prop_assert!(events.len() <= 257);
            prop_assert!(bus.windows().iter().all(|window| window.address >= 0xc000_0000));
        }
    }
}

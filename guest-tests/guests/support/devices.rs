//! The few devices that the interrupt and DMA cases drive.

use super::*;

pub fn ioapic_pin(number: u8) -> Pin {
    Pin { ioapic: hip().ioapics().next().unwrap().id(), number }
}

pub const fn vector(number: u8) -> Vector {
    Vector { cpu: 0, number }
}

pub fn unconfigure(vector: Vector) -> Result {
    configure_vector(vector, EMPTY, EMPTY, 0)
}

/// Channel 0 of the interval timer.
pub struct Pit;

impl Pit {
    pub const PIN: u8 = 2;

    /// Also ends any periodic mode that firmware left running.
    pub fn open() -> Self {
        take_ports(0x40, 2).unwrap();
        Self.pulse();
        sleep_ms(100);
        Self
    }

    /// The output falls now, and rises once after 1 ms.
    pub fn pulse(&self) {
        const ONE_SHOT: u8 = 0x30;
        port::write(0x43, ONE_SHOT);
        1193u16.to_le_bytes().into_iter().for_each(|byte| port::write(0x40, byte));
    }
}

pub const COM1_PIN: u8 = 4;

/// COM1 holds its line high while the "transmitter empty" interrupt is on. Do not print meanwhile.
pub fn set_com1_line(high: bool) {
    port::write(0x3fc, 0x0b);
    port::write(0x3f9, if high { 2 } else { 0 });
}

/// The slot of the first device of this class on bus 0, and a view of its configuration space.
pub fn find_class(class: u32) -> Option<(u16, u64)> {
    (0..32u16)
        .map(|slot| (slot, view_physical(hip().mmconfig_base + (u64::from(slot) << 15))))
        .find(|(_, config)| typed_at::<u32>(config + 8).get() >> 8 == class)
}

/// For a device whose first capability is 64-bit MSI.
pub fn use_msi(config: u64, message: Msi) {
    let capability = config + u64::from(typed_at::<u32>(config + 0x34).get() & 0xfc);
    typed_at::<u32>(capability + 4).set(message.address as u32);
    typed_at::<u32>(capability + 8).set(0);
    typed_at::<u16>(capability + 12).set(message.data as u16);
    typed_at::<u16>(capability + 2).update(|control| control | 1);
}

/// QEMU's `edu` PCI device, on bus 0.
pub struct Edu {
    pub requester_id: u16,
    pub config: u64,
    pub pin: Pin,
    registers: u64,
}

impl Edu {
    const ID: u32 = 0x11e8_1234;
    const BUFFER: u64 = 0x4_0000;

    pub fn open() -> Self {
        const MEMORY_AND_BUS_MASTER: u16 = 6;
        let (slot, config) = (0..32u8)
            .map(|slot| (slot, view_physical(hip().mmconfig_base + (u64::from(slot) << 15))))
            .find(|(_, config)| typed_at::<u32>(*config).get() == Self::ID)
            .expect("no edu device");
        typed_at::<u16>(config + 4).update(|command| command | MEMORY_AND_BUS_MASTER);
        let registers = view_physical((typed_at::<u32>(config + 0x10).get() & !15).into());
        let pin = ioapic_pin(20 + slot % 4);
        Self { requester_id: (slot << 3).into(), config, pin, registers }
    }

    pub fn raise(&self) {
        typed_at::<u32>(self.registers + 0x60).set(1);
    }

    pub fn lower(&self) {
        typed_at::<u32>(self.registers + 0x64).set(!0);
    }

    pub fn use_msi(&self, message: Msi) {
        use_msi(self.config, message);
    }

    /// Copies a word between bus addresses below 256 MiB, through the device's buffer.
    pub fn copy(&self, from: u64, to: u64) {
        const START: u64 = 1;
        const TO_MEMORY: u64 = 2;
        for values in [[from, Self::BUFFER, 8, START], [Self::BUFFER, to, 8, START | TO_MEMORY]] {
            for (offset, value) in [0x80, 0x88, 0x90, 0x98].into_iter().zip(values) {
                at(self.registers + offset).set(value);
            }
            assert!(eventually(|| at(self.registers + 0x98).get() & START == 0));
        }
    }
}

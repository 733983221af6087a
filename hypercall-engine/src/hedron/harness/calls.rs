//! Hypercalls as a guest encodes them, written without the engine's codec.

use crate::hedron::abi::{Crd, ItemFlags, Mtd, PAGE_SIZE, ROOT_PD, Rights, Selector};
use crate::hedron::{Pin, Vector};

/// rdi, rsi, rdx, rax and r8.
#[derive(Clone, Copy, Debug)]
pub struct Call(pub [u64; 5]);

impl Call {
    pub fn new<const N: usize>(number: u8, flags: u64, first: u64, rest: [u64; N]) -> Self {
        let mut registers = [first << 12 | flags << 8 | u64::from(number), 0, 0, 0, 0];
        registers[1..=N].copy_from_slice(&rest);
        Self(registers)
    }

    pub fn with_flags(mut self, flags: u64) -> Self {
        self.0[0] |= flags << 8;
        self
    }

    /// Replaces the PD that a `create_*` call names.
    pub fn owned_by(mut self, pd: Selector) -> Self {
        self.0[1] = pd.0;
        self
    }
}

/// The same call with a 4-bit number.
pub fn narrow(Call([first, rest @ ..]): Call) -> Call {
    let [a, b, c, d] = rest;
    Call([first >> 8 << 4 | first & 0xf, a, b, c, d])
}

pub const NON_BLOCKING: u64 = 1;
pub const PASSTHROUGH: u64 = 1;
pub const GLOBAL: u64 = 1;
pub const VCPU: u64 = 2;
pub const TO_ZERO: u64 = 2;
pub const INCLUDING_SELF: u64 = 1;
pub const LEVEL_TRIGGERED: u64 = 4;
pub const FROM_HYPERVISOR: u64 = ItemFlags::DELEGATE | ItemFlags::HYPERVISOR;

fn crd(kind: u64, base: u64, order: u8, rights: Rights) -> Crd {
    Crd(base << 12 | u64::from(order) << 7 | u64::from(rights.bits()) << 2 | kind)
}

pub fn pages(first_page: u64, order: u8, rights: Rights) -> Crd {
    crd(1, first_page, order, rights)
}

pub fn ports(base: u64, order: u8) -> Crd {
    crd(2, base, order, Rights::PORT_ACCESS)
}

pub fn objects(base: Selector, order: u8, rights: Rights) -> Crd {
    crd(3, base.0, order, rights)
}

pub fn object(selector: Selector) -> Crd {
    objects(selector, 0, Rights::ALL)
}

pub fn call(portal: Selector) -> Call {
    Call::new(0, 0, portal.0, [])
}

pub fn reply() -> Call {
    reply_with(Selector(0))
}

pub fn reply_with(semaphore: Selector) -> Call {
    Call::new(1, 0, semaphore.0, [])
}

pub fn create_pd(new: Selector, objects: Crd) -> Call {
    Call::new(2, 0, new.0, [ROOT_PD.0, objects.0])
}

pub fn create_ec(new: Selector, cpu: u16, utcb_page: u64, event_base: u64) -> Call {
    Call::new(3, 0, new.0, [ROOT_PD.0, (utcb_page * PAGE_SIZE) | u64::from(cpu), 0, event_base])
}

pub fn create_sc(new: Selector, ec: Selector, priority: u8, quantum_us: u64) -> Call {
    Call::new(4, 0, new.0, [ROOT_PD.0, ec.0, quantum_us << 12 | u64::from(priority)])
}

pub fn create_pt(new: Selector, ec: Selector, mtd: Mtd, entry: u64) -> Call {
    Call::new(5, 0, new.0, [ROOT_PD.0, ec.0, mtd.bits(), entry])
}

pub fn create_sm(new: Selector, count: u64) -> Call {
    Call::new(6, 0, new.0, [ROOT_PD.0, count])
}

pub fn revoke(range: Crd) -> Call {
    Call::new(7, 0, 0, [range.0])
}

pub fn revoke_in(pd: Selector, range: Crd) -> Call {
    Call::new(7, 2, 0, [range.0, pd.0])
}

pub fn destroy(selector: Selector) -> Call {
    revoke(object(selector)).with_flags(INCLUDING_SELF)
}

pub fn lookup(range: Crd) -> Call {
    Call::new(8, 0, 0, [range.0])
}

pub fn transfer(from: Selector, to: Selector, range: Crd, flags: u64, window: Crd) -> Call {
    Call::new(8, 2, from.0, [to.0, range.0, flags, window.0])
}

pub fn delegate(from: Selector, to: Selector, range: Crd, window: Crd) -> Call {
    transfer(from, to, range, ItemFlags::DELEGATE, window)
}

pub fn take(range: Crd, window: Crd) -> Call {
    transfer(ROOT_PD, ROOT_PD, range, FROM_HYPERVISOR, window)
}

pub fn read_msr(index: u32) -> Call {
    Call::new(8, 3, index.into(), [])
}

pub fn write_msr(index: u32, value: u64) -> Call {
    Call::new(8, 7, index.into(), [value])
}

pub fn recall(ec: Selector) -> Call {
    Call::new(9, 0, ec.0, [])
}

pub fn sc_time(sc: Selector) -> Call {
    Call::new(10, 0, sc.0, [])
}

pub fn set_portal_id(portal: Selector, id: u64) -> Call {
    Call::new(11, 0, portal.0, [id])
}

pub fn up(sm: Selector) -> Call {
    Call::new(12, 0, sm.0, [])
}

pub fn down(sm: Selector) -> Call {
    down_until(sm, 0)
}

pub fn down_until(sm: Selector, deadline: u64) -> Call {
    Call::new(12, 1, sm.0, [deadline >> 32, deadline & 0xffff_ffff])
}

pub fn assign_pci(pd: Selector, config_page: u64, hint: u64) -> Call {
    Call::new(13, 0, pd.0, [config_page * PAGE_SIZE, hint])
}

pub fn suspend(sleep_type: u8) -> Call {
    Call::new(15, 0, sleep_type.into(), [])
}

pub fn create_kp(new: Selector) -> Call {
    Call::new(16, 0, new.0, [ROOT_PD.0])
}

pub fn map_kp(kp: Selector, pd: Selector, address: u64) -> Call {
    Call::new(17, 0, kp.0, [pd.0, address])
}

pub fn unmap_kp(kp: Selector) -> Call {
    Call::new(17, 1, kp.0, [])
}

fn vector_bits(vector: Vector) -> u64 {
    u64::from(vector.cpu.0) << 8 | u64::from(vector.number)
}

fn pin_bits(pin: Pin) -> u64 {
    u64::from(pin.number) << 4 | u64::from(pin.ioapic)
}

pub fn configure_vector(vector: Vector, sm: Selector, kp: Selector, bit: u64) -> Call {
    Call::new(18, 0, vector_bits(vector), [sm.0, kp.0, bit])
}

pub fn assign_pin(vector: Vector, pin: Pin) -> Call {
    Call::new(18, 1, vector_bits(vector), [pin_bits(pin)])
}

pub fn assign_msi(vector: Vector, page: u64) -> Call {
    Call::new(18, 3, vector_bits(vector), [page * PAGE_SIZE])
}

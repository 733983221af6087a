//! One function for each hypercall.
//!
//! A new capability always lands at `new` in the caller's PD, whichever PD is named as its owner.

use core::arch::asm;

use crate::{Crd, EcFlags, Error, Item, Mtd, Qpd, Result, Sel, Transfer};

/// Hypercall numbers, for [`raw`].
pub mod number {
    pub const CALL: u8 = 0;
    pub const REPLY: u8 = 1;
    pub const CREATE_PD: u8 = 2;
    pub const CREATE_EC: u8 = 3;
    pub const CREATE_SC: u8 = 4;
    pub const CREATE_PT: u8 = 5;
    pub const CREATE_SM: u8 = 6;
    pub const REVOKE: u8 = 7;
    pub const PD_CTRL: u8 = 8;
    pub const EC_CTRL: u8 = 9;
    pub const SC_CTRL: u8 = 10;
    pub const PT_CTRL: u8 = 11;
    pub const SM_CTRL: u8 = 12;
    pub const ASSIGN_PCI: u8 = 13;
    pub const MACHINE_CTRL: u8 = 15;
    pub const CREATE_KP: u8 = 16;
    pub const KP_CTRL: u8 = 17;
    pub const IRQ_CTRL: u8 = 18;
}
use number::*;

/// The registers that can carry results.
#[derive(Clone, Copy, Debug)]
pub struct Output {
    pub rdi: u64,
    pub rsi: u64,
    pub rdx: u64,
    pub rax: u64,
}

impl Output {
    #[inline]
    pub fn status(self) -> Result {
        Error::check(self.rdi as u8)
    }
}

/// Makes any hypercall. `arguments` go to rsi, rdx, rax and r8; those left out are 0.
#[inline]
pub fn raw<const N: usize>(number: u8, flags: u64, selector: Sel, arguments: [u64; N]) -> Output {
    const { assert!(N <= 4) };
    let argument = |index| arguments.get(index).copied().unwrap_or(0u64);
    let (rdi, rsi, rdx, rax);
    // SAFETY: The kernel changes only the registers named here, the flags, and memory.
    unsafe {
        asm!(
            "syscall",
            inout("rdi") selector.0 << 12 | (flags & 15) << 8 | u64::from(number) => rdi,
            inout("rsi") argument(0) => rsi,
            inout("rdx") argument(1) => rdx,
            inout("rax") argument(2) => rax,
            in("r8") argument(3),
            out("rcx") _,
            out("r11") _,
            options(nostack),
        );
    }
    Output { rdi, rsi, rdx, rax }
}

/// Sends the UTCB's message and waits for the reply, first helping the handler if it is busy.
pub fn call(portal: Sel) -> Result {
    raw(CALL, 0, portal, []).status()
}

/// Like [`call`], but a busy handler gives [`Error::Timeout`].
pub fn try_call(portal: Sel) -> Result {
    raw(CALL, 1, portal, []).status()
}

/// Answers the current call. The next one starts on the stack as it is now, so most handlers
/// want [`portal_entry!`](crate::portal_entry) instead.
pub fn reply() -> ! {
    reply_retry_after(Sel(0))
}

/// Ends the current call unanswered: the caller does a down on `semaphore`, then calls again.
pub fn reply_retry_after(semaphore: Sel) -> ! {
    raw(REPLY, 0, semaphore, []);
    unreachable!("reply returned")
}

/// `objects` of the caller's PD appear at selector 0 of the new one.
pub fn create_pd(new: Sel, parent: Sel, objects: Crd) -> Result {
    raw(CREATE_PD, 0, new, [parent.0, objects.0]).status()
}

/// Like [`create_pd`]. The new PD may use MSRs and interrupts if `parent` may.
pub fn create_passthrough_pd(new: Sel, parent: Sel, objects: Crd) -> Result {
    raw(CREATE_PD, 1, new, [parent.0, objects.0]).status()
}

/// What [`create_ec`] needs to know.
#[derive(Clone, Copy, Debug)]
pub struct EcConfig {
    pub flags: EcFlags,
    pub pd: Sel,
    pub cpu: u16,
    /// Page-aligned. With 0 the UTCB is mapped nowhere.
    pub utcb: u64,
    pub stack: u64,
    /// The first of the EC's event portals, in its own PD.
    pub event_base: Sel,
}

pub fn create_ec(new: Sel, ec: EcConfig) -> Result {
    let arguments = [ec.pd.0, ec.utcb | u64::from(ec.cpu), ec.stack, ec.event_base.0];
    raw(CREATE_EC, ec.flags.0, new, arguments).status()
}

/// Makes a global EC ready. It begins with a startup event.
pub fn create_sc(new: Sel, owner: Sel, ec: Sel, qpd: Qpd) -> Result {
    raw(CREATE_SC, 0, new, [owner.0, ec.0, qpd.0]).status()
}

/// `mtd` says what an event through this portal carries.
pub fn create_pt(new: Sel, owner: Sel, ec: Sel, mtd: Mtd, entry: u64) -> Result {
    raw(CREATE_PT, 0, new, [owner.0, ec.0, mtd.0, entry]).status()
}

pub fn create_sm(new: Sel, owner: Sel, count: u64) -> Result {
    raw(CREATE_SM, 0, new, [owner.0, count]).status()
}

pub fn create_kp(new: Sel, owner: Sel) -> Result {
    raw(CREATE_KP, 0, new, [owner.0]).status()
}

/// Who loses rights in a revocation. Memory ignores this: it is unmapped from the one PD.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Revoke {
    Descendants = 0,
    SelfAndDescendants = 1,
}

pub fn revoke(range: Crd, whom: Revoke) -> Result {
    raw(REVOKE, whom as u64, Sel(0), [range.0]).status()
}

/// Like [`revoke`], for a range of another PD.
pub fn revoke_in(pd: Sel, range: Crd, whom: Revoke) -> Result {
    raw(REVOKE, 2 | whom as u64, Sel(0), [range.0, pd.0]).status()
}

/// The caller's port or object entry that covers the base of `at`, or a null CRD.
pub fn lookup(at: Crd) -> Crd {
    Crd(raw(PD_CTRL, 0, Sel(0), [at.0]).rsi)
}

/// Puts the APIC access page of the caller's PD at this guest page.
pub fn map_apic_access_page(page: Crd) -> Result {
    raw(PD_CTRL, 1, Sel(0), [page.0]).status()
}

/// Sends `item` from one PD into `window` of another, and returns where it went.
pub fn delegate(from: Sel, to: Sel, item: Item, window: Crd) -> Result<Item> {
    let output = raw(PD_CTRL, 2, from, [to.0, item.crd.0, item.flags.0, window.0]);
    output.status().map(|()| Item::new(Crd(output.rdx), Transfer(output.rax)))
}

/// Gives the root PD ports or physical memory from the hypervisor.
pub fn take(range: Crd, window: Crd) -> Result<Item> {
    let item = Item::delegate(range).with(Transfer::HYPERVISOR);
    delegate(Sel::ROOT_PD, Sel::ROOT_PD, item, window)
}

pub fn read_msr(index: u32) -> Result<u64> {
    let output = raw(PD_CTRL, 3, Sel(index.into()), []);
    output.status().map(|()| output.rsi)
}

pub fn write_msr(index: u32, value: u64) -> Result {
    raw(PD_CTRL, 7, Sel(index.into()), [value]).status()
}

/// Makes `ec` raise a recall event before it next runs user code.
pub fn recall(ec: Sel) -> Result {
    raw(EC_CTRL, 0, ec, []).status()
}

/// The microseconds that `sc` had consumed when the scheduler last ran.
pub fn consumed_time(sc: Sel) -> Result<u64> {
    let output = raw(SC_CTRL, 0, sc, []);
    output.status().map(|()| output.rsi << 32 | output.rdx & 0xffff_ffff)
}

/// Sets the value that the portal's handler finds in rdi.
pub fn set_portal_id(portal: Sel, id: u64) -> Result {
    raw(PT_CTRL, 0, portal, [id]).status()
}

pub fn up(semaphore: Sel) -> Result {
    raw(SM_CTRL, 0, semaphore, []).status()
}

pub fn down(semaphore: Sel) -> Result {
    down_until(semaphore, 0)
}

/// `deadline` is a TSC value, or 0 for none.
pub fn down_until(semaphore: Sel, deadline: u64) -> Result {
    raw(SM_CTRL, 1, semaphore, [deadline >> 32, deadline & 0xffff_ffff]).status()
}

/// Like [`down_until`], but takes the whole count.
pub fn down_to_zero(semaphore: Sel, deadline: u64) -> Result {
    raw(SM_CTRL, 3, semaphore, [deadline >> 32, deadline & 0xffff_ffff]).status()
}

/// Lets a device do DMA in `pd`, where its configuration space is mapped at `config_page`.
pub fn assign_pci(pd: Sel, config_page: u64, requester_id: u16) -> Result {
    raw(ASSIGN_PCI, 0, pd, [config_page, requester_id.into()]).status()
}

/// Enters an ACPI sleep state, and returns the firmware's waking vector after the resume.
pub fn suspend(sleep_type_a: u8, sleep_type_b: u8) -> Result<u64> {
    let types = u64::from(sleep_type_b) << 8 | u64::from(sleep_type_a);
    let output = raw(MACHINE_CTRL, 0, Sel(types), []);
    output.status().map(|()| output.rsi)
}

pub fn update_microcode(physical_address: u64, size: u32) -> Result {
    raw(MACHINE_CTRL, 1, Sel(size.into()), [physical_address]).status()
}

pub fn map_kp(kp: Sel, pd: Sel, address: u64) -> Result {
    raw(KP_CTRL, 0, kp, [pd.0, address]).status()
}

pub fn unmap_kp(kp: Sel) -> Result {
    raw(KP_CTRL, 1, kp, []).status()
}

/// An interrupt vector of one CPU.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Vector {
    pub cpu: u16,
    pub number: u8,
}

impl Vector {
    fn encode(self) -> Sel {
        Sel(u64::from(self.cpu) << 8 | u64::from(self.number))
    }
}

/// An input of one IOAPIC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pin {
    pub ioapic: u8,
    pub number: u8,
}

impl Pin {
    fn encode(self) -> u64 {
        u64::from(self.number) << 4 | u64::from(self.ioapic & 15)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    RisingEdge = 0,
    HighLevel = 4,
    FallingEdge = 8,
    LowLevel = 12,
}

/// What a device must write, and where, to raise a vector.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Msi {
    pub address: u64,
    pub data: u64,
}

/// On an interrupt the kernel sets `bit` of `kp`, and ups `semaphore` if the bit was clear.
/// Two empty selectors undo this.
pub fn configure_vector(vector: Vector, semaphore: Sel, kp: Sel, bit: u16) -> Result {
    raw(IRQ_CTRL, 0, vector.encode(), [semaphore.0, kp.0, bit.into()]).status()
}

/// Routes and unmasks a pin. Configure the vector first.
pub fn assign_pin(vector: Vector, pin: Pin, trigger: Trigger) -> Result {
    raw(IRQ_CTRL, 1 | trigger as u64, vector.encode(), [pin.encode()]).status()
}

pub fn mask_pin(pin: Pin) -> Result {
    raw(IRQ_CTRL, 6, Sel(0), [pin.encode()]).status()
}

pub fn unmask_pin(pin: Pin) -> Result {
    raw(IRQ_CTRL, 2, Sel(0), [pin.encode()]).status()
}

/// `device_page` is where the caller has mapped the device's configuration space, or the HPET.
pub fn assign_msi(vector: Vector, device_page: u64) -> Result<Msi> {
    let output = raw(IRQ_CTRL, 3, vector.encode(), [device_page]);
    output.status().map(|()| Msi { address: output.rsi, data: output.rdx })
}

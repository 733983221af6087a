//! `assign_gsi`, and both layouts of `irq_ctrl`.

use crate::{
    hip,
    prelude::*,
    signals::{new_signal, say_down},
};

const COM1_PIN: u64 = 4;
const EDU_SLOT: u64 = 4;
const EDU_PIN: u64 = 20;
const MSI_GSI: u64 = 40;
const MMCONFIG: u64 = 0xb000_0000;
const HPET: u64 = 0xfed0_0000;
const NO_FORWARDING: u64 = !0;

fn has_gsis() -> bool {
    version() < 6000
}

fn gsi_semaphore(gsi: u64) -> Sel {
    let sm = new_selector();
    take(Crd::object(Sel(hip::cpu_slots() + gsi)), Crd::object(sm));
    sm
}

pub fn arguments() {
    for gsi in [0, 127, 128, 191, 192] {
        mark(if lookup(Crd::object(gsi_semaphore(gsi))) == Crd::NULL { '-' } else { 's' });
    }
    say_order("semaphores of gsi 0, 127, 128, 191, 192");
    if has_gsis() {
        gsi_arguments();
    } else if version() < 12000 {
        let lvt = |operation, vector, entry| sys(IRQ_CTRL, operation, Sel(vector), &[entry]);
        say("irq_ctrl 4, entry 0", lvt(4, 9, 0));
        say("irq_ctrl 4, entry 1", lvt(4, 9, 1));
        say("irq_ctrl 4, vector 192", lvt(4, 192, 0));
        if version() > 8000 {
            say("irq_ctrl 5, entry 0", lvt(5, 1, 0));
            say("irq_ctrl 5, entry 1", lvt(5, 1, 1));
            say("irq_ctrl 6", lvt(6, 0, 0));
        }
    }
}

fn gsi_arguments() {
    let (pin, msi) = (gsi_semaphore(5), gsi_semaphore(MSI_GSI));
    let assign = |sm, flags, page, cpu, to| sys(ASSIGN_GSI, flags, sm, &[page, cpu, to]);
    let say_message = |name, output: Output| {
        say(name, format_args!("status {}, {:#x}, {:#x}", output.rdi, output.rsi, output.rdx));
    };
    say("assign_gsi, offline cpu", assign(EMPTY, 1, 0, 0x1_0000, NO_FORWARDING));
    say("assign_gsi, own semaphore", assign(new_sm(0), 1, 0, 0, NO_FORWARDING));
    say("assign_gsi, rax 0", assign(pin, 1, 0, 0, 0));
    say("assign_gsi, to another gsi", assign(pin, 1, 0, 0, msi.0));
    say_message("assign_gsi, to itself", assign(pin, 1, 7, 0, pin.0));
    say_message("assign_gsi, no mode", assign(pin, 0, 7, 0, NO_FORWARDING));
    if version() == GENODE {
        say_message("assign_gsi, msi without a page", assign(msi, 0, 0, 0, NO_FORWARDING));
    }
    say("assign_gsi, msi of no device", assign(msi, 0, new_pages(), 0, NO_FORWARDING));
    say_message("assign_gsi, msi of the hpet", assign(msi, 0, view(HPET), 0, NO_FORWARDING));
    if version() == NRE {
        return;
    }
    let target = new_sm(0);
    up(pin);
    up(pin);
    assign(pin, 1, 0, 0, new_signal(target, 5).unwrap().0).status().unwrap();
    say_down("forwarded ups", down(target));
    say("down on a forwarded gsi", down(pin));
    say("signal of a forwarded gsi", new_signal(pin, 1));
}

static SEMAPHORE: Shared = Shared::new();
static BITS: Shared = Shared::new();
static PIN: Shared = Shared::new();
static FIRED: Shared = Shared::new();
/// The address of the function that lowers the line.
static LOWER: Shared = Shared::new();

/// Gives an interrupt a semaphore and a driver, which lowers the line at the third time.
fn listen(number: u64, lower: fn()) -> Sel {
    FIRED.set(0);
    PIN.set(number);
    LOWER.set(lower as *const () as u64);
    if has_gsis() {
        SEMAPHORE.hold(gsi_semaphore(number));
    } else {
        let (kp, bits) = new_kp();
        BITS.set(bits);
        sys(IRQ_CTRL, 0, Sel(number), &[SEMAPHORE.hold(new_sm(0)).0, kp.0]).status().unwrap();
    }
    SEMAPHORE.selector()
}

fn drive() {
    let sm = SEMAPHORE.selector();
    loop {
        down(sm);
        FIRED.set(FIRED.get() + 1);
        if FIRED.get() == 3 {
            // SAFETY: `listen` stored a `fn()` there.
            unsafe { core::mem::transmute::<u64, fn()>(LOWER.get())() };
        }
        if !has_gsis() {
            word(BITS.get()).set(0);
            mask(PIN.get(), false);
        }
    }
}

fn mask(pin: u64, masked: bool) {
    match version() {
        ..8000 => sys(IRQ_CTRL, 2 | u64::from(masked) << 2, Sel(0), &[pin << 4]),
        _ => sys(IRQ_CTRL, 2, Sel(masked.into()), &[pin << 4]),
    };
}

/// Asks for a level-triggered pin, as far as the dialect lets anyone ask.
fn assign_level(sm: Sel, pin: u64, sets_mode: bool) -> Output {
    match version() {
        GENODE => sys(ASSIGN_GSI, if sets_mode { 6 } else { 0 }, sm, &[0, 0, NO_FORWARDING]),
        ..6000 => sys(ASSIGN_GSI, sets_mode.into(), sm, &[0, 1 << 32, NO_FORWARDING]),
        6000..8000 => sys(IRQ_CTRL, 1 | 4, Sel(pin), &[pin << 4]),
        _ => sys(IRQ_CTRL, 1, Sel(1 << 24 | pin), &[pin << 4]),
    }
}

fn count_interrupts(raise: impl Fn(), lower: fn()) -> u64 {
    raise();
    eventually(|| FIRED.get() > 0);
    spin_ms(30);
    lower();
    FIRED.get()
}

/// COM1 holds its line high while the "transmitter empty" interrupt is on.
pub fn pins() {
    if version() > 12000 {
        return;
    }
    let raise = || [(0x3fc, 0x0b), (0x3f9, 2)].into_iter().for_each(|(at, n)| port::write(at, n));
    let lower = || port::write(0x3f9, 0);
    let sm = listen(COM1_PIN, lower);
    say("assign com1 as a level", assign_level(sm, COM1_PIN, true));
    spawn(2, drive);
    say("interrupts until the third lowers it", count_interrupts(raise, lower));
    if !has_gsis() {
        mask(COM1_PIN, true);
        raise();
        spin_ms(30);
        lower();
        say("and after masking", FIRED.get());
    }
}

/// Needs an IOMMU, and `edu` in its slot.
pub fn devices() {
    static REGISTERS: Shared = Shared::new();
    const MEMORY_AND_BUS_MASTER: u16 = 6;
    say("iommu flag", hip::field(hip::features()) & 1);
    let config = view(MMCONFIG + (EDU_SLOT << 15));
    at::<u16>(config + 4).update(|command| command | MEMORY_AND_BUS_MASTER);
    REGISTERS.set(view((at::<u32>(config + 0x10).get() & !15).into()));
    let raise = || at::<u32>(REGISTERS.get() + 0x60).set(1);
    let lower = || at::<u32>(REGISTERS.get() + 0x64).set(!0);

    let empty_pd = create(CREATE_PD, &[SELF.0]);
    say("assign_pci by the caller's page", sys(ASSIGN_PCI, 0, empty_pd, &[config, EDU_SLOT << 3]));
    say("assign_pci to the caller", sys(ASSIGN_PCI, 0, SELF, &[config, EDU_SLOT << 3]));

    let sm = listen(EDU_PIN, lower);
    // Before 5.6 the kernel knows that a PCI pin is a level.
    say("assign the pin", assign_level(sm, EDU_PIN, version() > 5000));
    spawn(2, drive);
    say("interrupts until the third lowers it", count_interrupts(raise, lower));

    let sm = listen(MSI_GSI, lower);
    let message = match has_gsis() {
        true => sys(ASSIGN_GSI, 0, sm, &[config, 0, NO_FORWARDING]),
        false => sys(IRQ_CTRL, 3, Sel(MSI_GSI), &[config]),
    };
    say("message", format_args!("status {}, {:#x}, {:#x}", message.rdi, message.rsi, message.rdx));
    // The device's only capability is 64-bit MSI.
    let capability = config + u64::from(at::<u32>(config + 0x34).get() & 0xfc);
    at::<u32>(capability + 4).set(message.rsi as u32);
    at::<u16>(capability + 12).set(message.rdx as u16);
    at::<u16>(capability + 2).update(|control| control | 1);
    spawn(2, drive);
    say("messages", count_interrupts(raise, lower));
}

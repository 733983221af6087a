//! `irq_ctrl`, and interrupts on their way to a semaphore and a kernel page.

use crate::support::{devices::*, *};

/// No interrupt fires.
pub fn irq_args() {
    let (sm, kp) = (new_sm(0), new_kp());
    let offline = |number| Vector { cpu: 100, number };
    say("configure", configure_vector(vector(0), sm, kp, 0));
    say("configure the last vector", configure_vector(vector(191), sm, kp, 32767));
    say("configure vector 192", configure_vector(vector(192), sm, kp, 0));
    say("configure, offline CPU", configure_vector(offline(0), sm, kp, 0));
    say("configure, bad vector and CPU", configure_vector(offline(192), sm, kp, 0));
    say("configure, no SM", configure_vector(vector(0), EMPTY, kp, 0));
    say("configure, no KP", configure_vector(vector(0), sm, EMPTY, 0));
    say("configure, offline CPU and no KP", configure_vector(offline(0), sm, EMPTY, 0));
    say("unconfigure", unconfigure(vector(0)));

    let last = hip().ioapics().next().unwrap().last_pin();
    let (pin, too_far, unknown) =
        (ioapic_pin(5), ioapic_pin(last + 1), Pin { ioapic: 15, number: 5 });
    let assign = |vector, pin| assign_pin(vector, pin, Trigger::RisingEdge);
    say("assign a pin", assign(vector(1), pin));
    say("assign, vector 192", assign(vector(192), pin));
    say("assign, offline CPU", assign(offline(1), pin));
    say("assign, unknown IOAPIC", assign(vector(1), unknown));
    say("assign, one pin too far", assign(vector(1), too_far));
    say("assign, offline CPU and unknown IOAPIC", assign(offline(1), unknown));
    say("mask", mask_pin(pin));
    say("mask the last pin", mask_pin(ioapic_pin(last)));
    say("mask, one pin too far", mask_pin(too_far));
    say("mask, unknown IOAPIC", mask_pin(unknown));

    let bridge = view_physical(hip().mmconfig_base);
    say("msi, vector 192", assign_msi(vector(192), WINDOW));
    say("msi, offline CPU", assign_msi(offline(0), WINDOW));
    say("msi, unmapped page", assign_msi(vector(0), WINDOW));
    say("msi, page of RAM", assign_msi(vector(0), IMAGE));
    say("msi, a configuration page", assign_msi(vector(0), bridge));
    say("assign_pci, empty PD", assign_pci(EMPTY, bridge, 0));
    say("assign_pci, page of RAM", assign_pci(SELF, IMAGE, 0));
    say("assign_pci without an IOMMU", assign_pci(SELF, bridge, 0));
}

/// A PCI device's INTx line and its MSI.
pub fn irq_edu() {
    let edu = Edu::open();
    let (sm, kp, bits) = (new_sm(0), new_kp_at(WINDOW), at(WINDOW));
    configure_vector(vector(10), sm, kp, 1).unwrap();
    assign_pin(vector(10), edu.pin, Trigger::HighLevel).unwrap();
    edu.raise();
    say("INTx", wait_for(sm));
    say_hex("KP", bits.get());
    edu.lower();

    configure_vector(vector(11), sm, kp, 4).unwrap();
    let message = assign_msi(vector(11), edu.config);
    say("assign_msi", message);
    say_hex("address bits 63:20", message.unwrap().address >> 20);
    edu.use_msi(message.unwrap());
    edu.raise();
    say("MSI", wait_for(sm));
    say_hex("KP", bits.get());
    edu.raise();
    say("MSI while the bit is set", wait_briefly(sm));
    bits.set(0);
    edu.raise();
    say("MSI after clearing the bit", wait_for(sm));

    let remote = Vector { cpu: 1, number: 11 };
    configure_vector(remote, sm, kp, 8).unwrap();
    edu.use_msi(assign_msi(remote, edu.config).unwrap());
    bits.set(0);
    edu.raise();
    say("MSI to the same vector on CPU 1", wait_for(sm));
    say_hex("KP", bits.get());
}

/// IOAPIC pins: edges from the PIT and a level from COM1.
pub fn irq_pin() {
    let (sm, kp) = (new_sm(0), new_kp_at(WINDOW));
    edges(sm, kp);
    levels(sm, kp);
}

fn edges(sm: Sel, kp: Sel) {
    let (pit, pin, bits) = (Pit::open(), ioapic_pin(Pit::PIN), at(WINDOW + 8));
    let pulse_then = |wait: fn(Sel) -> Result| {
        pit.pulse();
        wait(sm)
    };
    configure_vector(vector(5), sm, kp, 67).unwrap();
    say("edge before the pin is assigned", pulse_then(wait_briefly));
    say("assign", assign_pin(vector(5), pin, Trigger::RisingEdge));
    say("edge", pulse_then(wait_for));
    say_hex("KP word 0", at(WINDOW).get());
    say_hex("KP word 1", bits.get());
    say("edge while the bit is set", pulse_then(wait_briefly));
    bits.set(0);
    say("edge after clearing the bit", pulse_then(wait_for));
    bits.set(0);
    mask_pin(pin).unwrap();
    say("edge while masked", pulse_then(wait_briefly));
    unmask_pin(pin).unwrap();
    say("after unmasking", wait_briefly(sm));
    say("next edge", pulse_then(wait_for));
    bits.set(0);
    unconfigure(vector(5)).unwrap();
    say("edge after unconfiguring", pulse_then(wait_briefly));
    say_hex("KP word 1 after that", bits.get());
    configure_vector(vector(5), sm, kp, 67).unwrap();
    say("edge after configuring again, the pin was never masked", pulse_then(wait_for));
}

fn levels(sm: Sel, kp: Sel) {
    let (pin, bits) = (ioapic_pin(COM1_PIN), at(WINDOW));
    configure_vector(vector(6), sm, kp, 0).unwrap();
    assign_pin(vector(6), pin, Trigger::HighLevel).unwrap();
    set_com1_line(true);
    let raised = wait_for(sm);
    bits.set(0);
    let still_masked = wait_briefly(sm);
    unmask_pin(pin).unwrap();
    let unmasked = wait_for(sm);
    bits.set(0);
    set_com1_line(false);
    unmask_pin(pin).unwrap();
    let low = wait_briefly(sm);
    set_com1_line(true);
    let raised_again = wait_for(sm);
    set_com1_line(false);
    say("level goes high", raised);
    say("still high, bit cleared, not unmasked", still_masked);
    say("still high, unmasked", unmasked);
    say("low, unmasked", low);
    say("high again", raised_again);
}

/// What `assign_msi` returns without an IOMMU.
pub fn msi_messages() {
    let (bridge, hpet) = (view_physical(hip().mmconfig_base), view_physical(hip().hpet_base));
    for (name, vector, page) in [
        ("vector 0", vector(0), bridge),
        ("vector 191 of CPU 1", Vector { cpu: 1, number: 191 }, bridge),
        ("an unaligned address", vector(1), bridge + 0x123),
        ("an absent function", vector(2), bridge + PAGE_SIZE),
        ("the HPET", vector(3), hpet),
    ] {
        match assign_msi(vector, page) {
            Ok(Msi { address, data }) => println!("{name}: address {address:#x} data {data:#x}"),
            refused => say(name, refused),
        }
    }
}

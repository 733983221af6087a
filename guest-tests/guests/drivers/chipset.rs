//! The timers and the sleep states of the chipset.

use crate::support::{devices::*, *};

const RTC_PIN: u8 = 8;
const RTC_ALARM_SECOND: u8 = 1;
const RTC_RATE: u8 = 0x0a;
const RTC_CONTROL: u8 = 0x0b;
const RTC_FLAGS: u8 = 0x0c;
const RTC_24_HOURS: u8 = 0x02;
const RTC_UPDATE: u8 = 0x10;
const RTC_ALARM: u8 = 0x20;
const RTC_PERIODIC: u8 = 0x40;

const HPET_CONFIGURATION: u64 = 0x10;
const HPET_STATUS: u64 = 0x20;
const HPET_COUNTER: u64 = 0xf0;
const HPET_TIMER: u64 = 0x100;
const HPET_COMPARATOR: u64 = 0x108;
const HPET_MESSAGE: u64 = 0x110;
const HPET_LEVEL: u32 = 1 << 1;
const HPET_ENABLE: u32 = 1 << 2;
const HPET_PERIODIC: u32 = 1 << 3 | 1 << 6;
const HPET_32_BITS: u32 = 1 << 8;
const HPET_MSI: u32 = 1 << 14;

const S3: u8 = 1;
const S5: u8 = 0;

fn cmos(index: u8) -> u8 {
    port::write(0x70, index);
    port::read(0x71)
}

fn set_cmos(index: u8, value: u8) {
    port::write(0x70, index);
    port::write(0x71, value);
}

/// Every interrupt of vector 0 ups the semaphore, as long as the word at `WINDOW` is cleared.
fn listen() -> Sel {
    let semaphore = new_sm(0);
    configure_vector(vector(0), semaphore, new_kp_at(WINDOW), 0).unwrap();
    take_ports(0x70, 1).unwrap();
    semaphore
}

fn arrives(semaphore: Sel) -> bool {
    let arrived = wait_for(semaphore).is_ok();
    at(WINDOW).set(0);
    arrived
}

/// Returns the address of the HPET, whose first comparator matches after `ticks`.
fn start_hpet(configuration: u32, ticks: u32, message: Option<Msi>) -> u64 {
    let hpet = view_physical(hip().hpet_base);
    let message = message.map_or([0, 0], |msi| [msi.data as u32, msi.address as u32]);
    for (register, value) in [
        (HPET_CONFIGURATION, 0),
        (HPET_COUNTER, 0),
        (HPET_MESSAGE, message[0]),
        (HPET_MESSAGE + 4, message[1]),
        (HPET_TIMER, configuration | HPET_ENABLE | HPET_32_BITS),
        (HPET_COMPARATOR, ticks),
        (HPET_CONFIGURATION, 1),
    ] {
        typed_at(hpet + register).set(value);
    }
    hpet
}

fn hpet_message() -> Option<Msi> {
    Some(assign_msi(vector(0), view_physical(hip().hpet_base)).unwrap())
}

pub fn timers() {
    let (semaphore, _pit) = (listen(), Pit::open());
    assign_pin(vector(0), ioapic_pin(Pit::PIN), Trigger::RisingEdge).unwrap();
    for (port, byte) in [(0x43, 0x34), (0x40, 0), (0x40, 0x20)] {
        port::write(port, byte);
    }
    say("PIT, periodic", (0..3).all(|_| arrives(semaphore)));
    silence(Pit::PIN, semaphore);

    assign_pin(vector(0), ioapic_pin(RTC_PIN), Trigger::RisingEdge).unwrap();
    say_hex(
        "CMOS rate and control",
        u16::from_be_bytes([cmos(RTC_RATE) & 0x7f, cmos(RTC_CONTROL)]),
    );
    [1, 3, 5].into_iter().for_each(|alarm| set_cmos(alarm, 0xff));
    for (name, cause) in [
        ("CMOS clock, periodic", RTC_PERIODIC),
        ("CMOS clock, update", RTC_UPDATE),
        ("CMOS clock, alarm", RTC_ALARM),
    ] {
        cmos(RTC_FLAGS);
        set_cmos(RTC_CONTROL, RTC_24_HOURS | cause);
        let twice = (0..2).all(|_| arrives(semaphore) && cmos(RTC_FLAGS) & cause != 0);
        say(name, twice);
        set_cmos(RTC_CONTROL, RTC_24_HOURS);
        forget_interrupts(semaphore);
    }
    silence(RTC_PIN, semaphore);

    assign_pin(vector(0), ioapic_pin(20), Trigger::HighLevel).unwrap();
    let hpet = start_hpet(HPET_LEVEL | 20 << 9, 1_000_000, None);
    let register = |offset| typed_at::<u32>(hpet + offset);
    say("HPET, level", arrives(semaphore));
    say_hex("HPET status", register(HPET_STATUS).get());
    say("HPET counter has passed the comparator", register(HPET_COUNTER).get() >= 1_000_000);
    register(HPET_STATUS).set(1);
    unmask_pin(ioapic_pin(20)).unwrap();
    say("HPET, level cleared", wait_briefly(semaphore));
    start_hpet(HPET_MSI | HPET_PERIODIC, 1_000_000, hpet_message());
    say("HPET, periodic MSI", (0..3).all(|_| arrives(semaphore)));
}

fn silence(pin: u8, semaphore: Sel) {
    mask_pin(ioapic_pin(pin)).unwrap();
    forget_interrupts(semaphore);
}

fn forget_interrupts(semaphore: Sel) {
    sleep_ms(20);
    drain(semaphore);
    at(WINDOW).set(0);
}

/// The shortest period of the HPET, and a level that is neither cleared nor masked.
pub fn storm() {
    let semaphore = listen();
    println!("storming");
    start_hpet(HPET_MSI | HPET_PERIODIC, 1, hpet_message());
    assign_pin(vector(1), ioapic_pin(COM1_PIN), Trigger::HighLevel).unwrap();
    // Configuring afterwards makes the kernel forget that it should mask the pin.
    configure_vector(vector(1), new_sm(0), new_kp(), 0).unwrap();
    set_com1_line(true);
    while arrives(semaphore) {}
}

pub fn sleep_states() {
    let (semaphore, pit) = (listen(), Pit::open());
    let table = |pointer: u64| view_physical(typed_at::<u32>(pointer).get().into());
    let fadt = table(view_physical(hip().xsdt_or_rsdt) + 36);
    typed_at::<u32>(table(fadt + 36) + 12).set(0x8000);
    assign_pin(vector(0), ioapic_pin(Pit::PIN), Trigger::RisingEdge).unwrap();
    say_hex("waking vector", suspend(S3, S3).unwrap());
    pit.pulse();
    say("edge after waking", wait_briefly(semaphore));
    unmask_pin(ioapic_pin(Pit::PIN)).unwrap();
    pit.pulse();
    say("edge after unmasking", wait_for(semaphore));

    for (index, value) in [(0, 0), (RTC_ALARM_SECOND, 3), (3, 0xff), (5, 0xff)] {
        set_cmos(index, value);
    }
    set_cmos(RTC_CONTROL, RTC_24_HOURS | RTC_ALARM);
    say("suspend until the alarm", suspend(S3, S3));
    say("the alarm has rung", cmos(RTC_FLAGS) & RTC_ALARM != 0 && cmos(0) >= 3);
    say("still here after S5", suspend(S5, S5));
}

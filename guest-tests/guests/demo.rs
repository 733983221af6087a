//! Two protection domains talk through a portal.

#![no_std]
#![no_main]

use hedron_rt::{
    Crd, EcFlags, Item, Mtd, Result, Rights, Sel, Utcb, console, hip,
    hypercall::{self, EcConfig},
    portal_entry, println, root_utcb,
    start::Stack,
};

hedron_rt::roottask!(main);

const SERVER_PD: Sel = Sel(0x40);
const SERVER_EC: Sel = Sel(0x41);
const PORTAL: Sel = Sel(0x42);
const SEMAPHORE: Sel = Sel(0x43);
/// Where the server keeps its copy of the semaphore.
const SERVER_SEMAPHORE: Sel = Sel(0x10);
const SERVER_UTCB: u64 = 0x1000_0000;
/// The 4 MiB in which the linker script puts this program.
const IMAGE: Crd = Crd::memory(0x40_0000, 10, Rights::RWX);

static SERVER_STACK: Stack<8192> = Stack::new();

fn main() {
    let version = hip().api_version;
    println!("root:   Hello from a roottask on Hedron API {}.{}.", version / 1000, version % 1000);
    start_server().expect("cannot start the server");
    println!("root:   I made a second protection domain. Server, what is 6 times 7?");

    let utcb = root_utcb();
    utcb.set_message(&[6, 7], &[]);
    hypercall::call(PORTAL).expect("the server did not answer");
    println!("root:   The reply says {}. Goodbye.", utcb.words[0].get());
}

fn start_server() -> Result {
    hypercall::create_pd(SERVER_PD, Sel::ROOT_PD, Crd::NULL)?;
    hypercall::create_sm(SEMAPHORE, Sel::ROOT_PD, 1)?;
    let up_only = Crd::objects(SEMAPHORE, 0, Rights::SM_UP);
    for (range, window) in
        [(IMAGE, IMAGE), (console::PORTS, console::PORTS), (up_only, Crd::object(SERVER_SEMAPHORE))]
    {
        hypercall::delegate(Sel::ROOT_PD, SERVER_PD, Item::delegate(range), window)?;
    }
    let server = EcConfig {
        flags: EcFlags::LOCAL,
        pd: SERVER_PD,
        cpu: 0,
        utcb: SERVER_UTCB,
        stack: SERVER_STACK.top(),
        event_base: Sel(0x100),
    };
    hypercall::create_ec(SERVER_EC, server)?;
    hypercall::create_pt(PORTAL, Sel::ROOT_PD, SERVER_EC, Mtd::NONE, portal_entry!(multiply))
}

extern "C" fn multiply(_portal_id: u64) {
    #[allow(unsafe_code)]
    // SAFETY: `create_ec` mapped this EC's UTCB there.
    let utcb = unsafe { Utcb::at(SERVER_UTCB) };
    let (left, right) = (utcb.words[0].get(), utcb.words[1].get());
    println!("server: {left} and {right} came through my portal.");

    println!("server: I may only signal root's semaphore, but I will try to wait on it.");
    match hypercall::down(SERVER_SEMAPHORE) {
        Ok(()) => println!("server: That worked, and it should not have."),
        Err(refusal) => println!("server: Refused with {refusal}. `hedrun demo --trace` says why."),
    }
    utcb.set_message(&[left * right], &[]);
}

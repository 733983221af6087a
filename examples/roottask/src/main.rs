//! A roottask to start from.

#![no_std]
#![no_main]

use hedron_rt::{Sel, hip, hypercall, println};

hedron_rt::roottask!(main);

const SEMAPHORE: Sel = Sel(0x40);

fn main() {
    println!("Hello from Hedron API {}", hip().api_version);
    hypercall::create_sm(SEMAPHORE, Sel::ROOT_PD, 0).expect("the selector is free");
    hypercall::up(SEMAPHORE).expect("it holds a semaphore");

    // `cargo run -- --trace=errors` says why this is refused.
    println!("Calling a semaphore gives {:?}", hypercall::call(SEMAPHORE));
}

//! The smallest roottask: print and exit.

#![no_std]
#![no_main]

hedron_rt::roottask!(main);

fn main() {
    hedron_rt::println!("hello: world");
}

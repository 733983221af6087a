//! Each test is a roottask on a machine of its own.

#![no_std]
#![no_main]

use hedron_rt::{Error, Sel, hip, hypercall};

const SEMAPHORE: Sel = Sel(0x40);

hedron_rt::tests! {
    fn a_down_takes_what_an_up_has_given() {
        hypercall::create_sm(SEMAPHORE, Sel::ROOT_PD, 0).unwrap();
        hypercall::up(SEMAPHORE).unwrap();
        assert_eq!(hypercall::down(SEMAPHORE), Ok(()));
        assert_eq!(hypercall::down_until(SEMAPHORE, 1), Err(Error::Timeout));
    }

    #[should_panic]
    fn an_empty_selector_is_no_semaphore() {
        hypercall::up(SEMAPHORE).unwrap();
    }

    #[options = "--cpus 2"]
    fn the_machine_has_the_cpus_that_it_asks_for() {
        assert_eq!(hip().cpus().filter(|cpu| cpu.flags & 1 != 0).count(), 2);
    }
}

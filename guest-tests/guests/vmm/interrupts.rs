//! Brings the devices' interrupts to the vCPU. Hedron has no queue for them: the VMM injects one
//! only when the guest can take it, and otherwise asks for an exit at that moment.

use hedron_rt::{Error, Mtd, hypercall::down_until, vcpu::*};

use crate::NEVER_UP;
use crate::devices::{Devices, now};

const RFLAGS_IF: u64 = 1 << 9;
/// In the interruptibility state: the instruction before was `sti` or a load of SS.
const SHADOW: u32 = 3;
/// In TSC ticks. With the shortest, the guest advances however fast its timer is.
const SHORTEST_RUN: u64 = 20_000;
const LONGEST_RUN: u64 = u32::MAX as u64;

/// `hlt`. Ends the run if no interrupt can come.
pub fn wait(state: &VcpuState, devices: &mut Devices) {
    if state.rflags.get() & RFLAGS_IF == 0 {
        hedron_rt::exit(0);
    }
    devices.advance();
    while !devices.pic.has_interrupt() {
        let Some(deadline) = devices.next_deadline() else { hedron_rt::exit(0) };
        assert_eq!(down_until(NEVER_UP, deadline), Err(Error::Timeout));
        devices.advance();
    }
}

/// Chooses the event to inject, and sets the timeout to the devices' next deadline.
pub fn prepare_entry(exit: u64, state: &VcpuState, devices: &mut Devices) -> Mtd {
    const VECTOR_TYPE_AND_VALIDITY: u32 = inject::VALID | 0xfff;
    // An event that the guest has yet to get. After most exits it is the one that they cut short.
    let mut event = match exit {
        exit::STARTUP | exit::RECALL => state.event.get(),
        _ => {
            state.event_error.set(state.vectoring_error.get());
            state.vectoring.get()
        }
    } & VECTOR_TYPE_AND_VALIDITY;

    devices.advance();
    let is_open = state.rflags.get() & RFLAGS_IF != 0 && state.blocking.get() & SHADOW == 0;
    if event & inject::VALID == 0 && is_open {
        event = devices.pic.acknowledge().map_or(0, |vector| inject::INTERRUPT | u32::from(vector));
    }
    if devices.pic.has_interrupt() {
        event |= inject::WANT_INTERRUPT_WINDOW;
    }
    state.event.set(event);

    let left = devices.next_deadline().map_or(u64::MAX, |deadline| deadline.saturating_sub(now()));
    state.timeout.set(left.clamp(SHORTEST_RUN, LONGEST_RUN));
    // With RIP goes the length of the instruction, which a software interrupt needs.
    Mtd::EVENTS | Mtd::TIMEOUT | Mtd::RIP
}

//! Hypercalls that do not leave the guest.
//!
//! While hypercalls come thick, `syscall` goes to a stub that posts the registers in a
//! mailbox and spins. A second host thread, the [poller](poller), runs the kernel and
//! answers with the registers to go on with, even those of another EC in another PD. Whatever the
//! stub cannot do, or whenever no answer comes, it leaves KVM as usual.
//!
//! User code can read, write and jump to all of this, so nothing relies on the stub's having run:
//!
//! - Each PD has its own mailbox for each CPU, which only ever holds the state of its own ECs.
//! - A forged request counts as a hypercall of an EC of that same PD.
//! - Only the kernel's choice of PD can be switched to, and the way in overwrites every register.
//! - A PD that ignores an answer is kicked out, and [the lane](lane) believes no register that comes
//!   out of the wrong address space.

mod lane;
mod pace;
mod poller;

pub use lane::Lane;
pub use poller::{Line, Poller};

//! What the devices want from the machine around them.

use std::collections::VecDeque;
use std::io;

use crate::interrupt::{BlockedInterrupt, Interrupt};
use crate::pci::BlockedDma;
use crate::vfio;

/// A request or a report from the devices.
#[derive(Debug)]
pub enum Event {
    Shutdown(Shutdown),
    /// The host refused a byte of guest output.
    OutputFailed {
        output: Output,
        error: io::Error,
    },
    /// [`Pc::console_input`](crate::Pc::console_input) or the keyboard left input over earlier and has room now.
    ConsoleHasRoom,
    /// An interrupt has reached a CPU that exists.
    Interrupt(Interrupt),
    InterruptBlocked(BlockedInterrupt),
    DmaBlocked(BlockedDma),
    /// The machine is in S3. No CPU may run until [`Event::Wake`].
    Sleep,
    Wake,
    /// [`Pc::direct_windows`](crate::Pc::direct_windows) has changed.
    WindowsMoved,
    PassthroughFailed(Box<vfio::Error>),
}

/// How the guest has asked for its machine to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shutdown {
    /// It wrote this status to port 0xf4.
    Exit(u8),
    /// It entered S5, or S4.
    PowerOff,
    /// It asked the chipset or the keyboard controller to reset the machine.
    Reset,
}

/// One of the two writers that a [`Pc`](crate::Pc) is given.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Output {
    /// COM1.
    Console,
    /// Port 0xe9.
    Debugcon,
}

/// Holds events until the owner takes them.
#[derive(Default)]
pub(crate) struct EventQueue(VecDeque<Event>);

impl EventQueue {
    /// Far more than one call into the devices produces, so an owner that drains loses nothing.
    const CAPACITY: usize = 4096;

    pub fn push(&mut self, event: Event) {
        if self.0.len() < Self::CAPACITY {
            self.0.push_back(event);
        }
    }

    pub fn pop(&mut self) -> Option<Event> {
        self.0.pop_front()
    }
}

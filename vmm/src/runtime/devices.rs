//! The PC's devices, with the host timer that drives them and the console input that feeds them.

use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use hedrun_devices::{Event, Pc, Snapshot};
use vmm_sys_util::timerfd::TimerFd;

use super::pause::Pause;
use crate::console::Input;
use crate::error::{Context, Error};
use crate::screen::keystroke;

/// Notes each change of a device, so that [`Self::update_timer`] costs nothing without one.
pub struct Devices {
    pc: Pc,
    /// The next deadline may have moved.
    has_changed: bool,
    timer: TimerFd,
    /// The uptime that the timer is set for.
    deadline: Option<Duration>,
    /// More console input may come. Assumed until the event loop has looked.
    pub input_is_open: bool,
    /// Otherwise it goes to COM1.
    input_is_keys: bool,
    /// Whoever runs the CPUs then also looks for deadlines and input, and the event loop does not.
    pub(super) is_deterministic: bool,
}

pub struct SavedDevices {
    pc: Snapshot,
    has_changed: bool,
    deadline: Option<Duration>,
    input_is_open: bool,
}

impl Devices {
    pub fn new(pc: Pc, is_deterministic: bool) -> Result<Self, Error> {
        let timer = TimerFd::new().cannot("create a timer")?;
        Ok(Self {
            pc,
            has_changed: false,
            timer,
            deadline: None,
            input_is_open: true,
            input_is_keys: false,
            is_deterministic,
        })
    }

    pub fn save(&self) -> SavedDevices {
        let Self { has_changed, deadline, input_is_open, .. } = *self;
        let pc = self.pc.snapshot().expect("a deterministic run has no device of the host");
        SavedDevices { pc, has_changed, deadline, input_is_open }
    }

    pub fn restore(&mut self, saved: &SavedDevices) {
        self.pc.restore(&saved.pc);
        (self.has_changed, self.deadline, self.input_is_open) =
            (saved.has_changed, saved.deadline, saved.input_is_open);
    }

    pub fn send_input_to_keyboard(&mut self) {
        self.input_is_keys = true;
    }

    pub fn pc(&self) -> &Pc {
        &self.pc
    }

    pub fn pc_mut(&mut self) -> &mut Pc {
        self.has_changed = true;
        &mut self.pc
    }

    pub fn next_event(&mut self) -> Option<Event> {
        self.pc.next_event()
    }

    /// Whether a device may yet interrupt without a CPU's doing.
    pub fn can_interrupt(&self) -> bool {
        self.pc.can_interrupt(self.input_is_open && !self.input_is_keys)
            || self.input_is_open && self.input_is_keys && self.pc.interrupts_on_key()
    }

    /// Sets the timer for the next deadline. A timer that is set for earlier stays. During a pause
    /// this waits for the first call after it.
    pub fn update_timer<Cpu: Copy + Eq>(&mut self, pause: &Pause<Cpu>) -> Result<(), Error> {
        if pause.is_active() && !self.is_deterministic || !std::mem::take(&mut self.has_changed) {
            return Ok(());
        }
        let is_earlier = |next: &Duration| self.deadline.is_none_or(|set| *next < set);
        let Some(deadline) = self.pc.next_deadline().filter(is_earlier) else { return Ok(()) };
        self.deadline = Some(deadline);
        if self.is_deterministic {
            return Ok(());
        }
        // A delay of zero would switch the timer off.
        let delay = deadline.saturating_sub(pause.uptime()).max(Duration::from_nanos(1));
        self.timer.reset(delay, None).cannot("set the devices' timer")
    }

    /// In uptime.
    pub fn deadline(&self) -> Option<Duration> {
        self.deadline
    }

    /// In a deterministic run, whether they must be advanced now.
    pub fn take_due(&mut self, now: Duration) -> bool {
        let is_due = self.deadline.take_if(|deadline| *deadline <= now).is_some();
        self.has_changed |= is_due;
        is_due
    }

    pub(super) fn timer_fd(&self) -> RawFd {
        self.timer.as_raw_fd()
    }

    pub(super) fn timer_expired(&mut self) -> Result<(), Error> {
        (self.deadline, self.has_changed) = (None, true);
        // Unlike a read, this cannot block if a CPU has just set the timer anew.
        self.timer.clear().cannot("clear the devices' timer")
    }

    /// Returns how many of the bytes the keyboard has taken.
    fn type_keys(&mut self, bytes: &[u8]) -> usize {
        let mut taken = 0;
        while let (events, length @ 1..) = keystroke(&bytes[taken..])
            && self.pc_mut().keyboard_input(&events)
        {
            taken += length;
        }
        taken
    }

    /// Returns how many of the bytes COM1 or the keyboard has taken.
    pub fn offer_input(&mut self, bytes: &[u8]) -> usize {
        match self.input_is_keys {
            true => self.type_keys(bytes),
            false => self.pc_mut().console_input(bytes),
        }
    }

    /// Returns what they have taken.
    pub fn pump(&mut self, mut input: Option<&mut Input>) -> Vec<u8> {
        let mut taken = Vec::new();
        if let Some(input) = &mut input {
            input.pump(|bytes| {
                let count = self.offer_input(bytes);
                taken.extend(&bytes[..count]);
                count
            });
        }
        self.input_is_open = input.is_some_and(|input| !input.has_ended());
        taken
    }
}

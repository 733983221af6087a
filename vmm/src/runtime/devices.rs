//! The PC's devices, with the host timer that drives them and the console input that feeds them.

use std::os::fd::{AsRawFd, RawFd};
use std::time::Duration;

use hedrun_devices::{Event, Pc};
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
    input_is_open: bool,
    /// Otherwise it goes to COM1.
    input_is_keys: bool,
}

impl Devices {
    pub fn new(pc: Pc) -> Result<Self, Error> {
        let timer = TimerFd::new().cannot("create a timer")?;
        Ok(Self {
            pc,
            has_changed: false,
            timer,
            deadline: None,
            input_is_open: true,
            input_is_keys: false,
        })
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
        if pause.is_active() || !std::mem::take(&mut self.has_changed) {
            return Ok(());
        }
        let is_earlier = |next: &Duration| self.deadline.is_none_or(|set| *next < set);
        let Some(deadline) = self.pc.next_deadline().filter(is_earlier) else { return Ok(()) };
        self.deadline = Some(deadline);
        // A delay of zero would switch the timer off.
        let delay = deadline.saturating_sub(pause.uptime()).max(Duration::from_nanos(1));
        self.timer.reset(delay, None).cannot("set the devices' timer")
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

    pub(super) fn feed_console(&mut self, mut input: Option<&mut Input>) {
        if let Some(input) = &mut input {
            input.pump(|bytes| match self.input_is_keys {
                true => self.type_keys(bytes),
                false => self.pc_mut().console_input(bytes),
            });
        }
        self.input_is_open = input.is_some_and(|input| !input.has_ended());
    }
}

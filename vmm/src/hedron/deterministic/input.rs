//! What comes from outside: taken from the host, or from the log.

use std::time::{Duration, Instant};

use super::{Runner, Work};
use crate::console::Input;
use crate::ending::Ending;
use crate::error::Error;
use crate::hedron::control::{self, Request};
use crate::hedron::state::State;
use crate::message::say;
use crate::recording::{Event, Text};
use crate::runtime::MachineState;
use crate::screen::shows;

/// In ticks, so that input from a file arrives at the same moments in every run.
const INPUT_PERIOD: u64 = 1_000_000;
const SCREEN_PERIOD: u64 = 40_000_000;
/// A recording that is cut off loses about this much.
const CHECK_PERIOD: Duration = Duration::from_millis(50);

pub struct Outside {
    input: Option<Input>,
    until: Option<String>,
    input_due: u64,
    screen_due: u64,
    last_check: Instant,
}

impl Outside {
    pub fn new(input: Option<Input>, until: Option<String>) -> Self {
        Self { input, until, input_due: 0, screen_due: 0, last_check: Instant::now() }
    }
}

/// Whether the time has come. It then sets the next.
fn is_due(due: &mut u64, now: u64, period: u64) -> bool {
    let is_due = now >= *due;
    *due = if is_due { now + period } else { *due };
    is_due
}

impl Runner<'_> {
    fn check(&self) -> u32 {
        (self.progress.hash >> 32) as u32
    }

    /// Returns whether the machine has changed.
    pub(super) fn look_outside(&mut self, state: &mut State, work: &Work) -> Result<bool, Error> {
        let (now, hash, outside) = (self.clock.now(), self.check(), &mut self.outside);
        let deadline = state.devices().deadline().map(|uptime| self.machine.tsc.at(uptime));
        let is_stalled =
            matches!(work, Work::Wait) && state.timeline().turns.next_event(deadline).is_none();
        if let Some(text) = &outside.until
            && (is_due(&mut outside.screen_due, now, SCREEN_PERIOD) || is_stalled)
            && state.text_screen().is_some_and(|screen| shows(&screen, text))
        {
            self.machine.runtime.finish.end(Ok(Ending::TextSeen));
            return Ok(true);
        }
        if !state.timeline().is_live()
            || !is_due(&mut outside.input_due, now, INPUT_PERIOD) && !is_stalled
        {
            return Ok(false);
        }
        // A machine that waits for input would add one each time.
        if outside.last_check.elapsed() > CHECK_PERIOD && state.timeline().last_tick < now {
            outside.last_check = Instant::now();
            state.timeline().add(Event::Check { hash })?;
        }
        let was_open = state.devices().input_is_open;
        let taken = state.devices().pump(outside.input.as_mut());
        if !taken.is_empty() {
            state.apply_pending(&self.machine.runtime, None)?;
            state.timeline().add(Event::Input { bytes: Text::new(&taken) })?;
        }
        if was_open && !state.devices().input_is_open {
            state.timeline().add(Event::EndOfInput)?;
        }
        Ok(!taken.is_empty())
    }

    /// Lets the next entry happen if it is due. Returns whether it has.
    pub(super) fn follow_log(&mut self, state: &mut State) -> Result<bool, Error> {
        let timeline = state.timeline();
        let event = match timeline.upcoming() {
            None if timeline.is_replay() => {
                let text = "the recording is cut off here";
                return Ok(self.end_replay(state, Ending::Timeout, text));
            }
            Some(entry) if entry.at == timeline.now() => entry.event.clone(),
            Some(entry) if entry.at < timeline.now() => {
                return Err(timeline.departure(&format!("does not stop at {}", entry.at)));
            }
            _ => return Ok(false),
        };
        let problem = match &event {
            Event::Input { bytes } => (state.devices().offer_input(bytes.bytes())
                < bytes.bytes().len())
            .then(|| "has no room for its input".into()),
            Event::EndOfInput => {
                state.devices().input_is_open = false;
                None
            }
            Event::Control { request } => match Request::from_json(request) {
                Ok(Request::Action(action)) => control::affect_guest(state, &action).err(),
                _ => Some("it is no input".into()),
            }
            .map(|why| format!("cannot follow a request: {why}")),
            Event::Check { hash } => {
                (*hash != self.check()).then(|| "has taken another path".into())
            }
            Event::End { status } => {
                let ending = Ending::from_status(*status);
                return Ok(self.end_replay(state, ending, "the recording ends here"));
            }
        };
        if let Some(problem) = problem {
            return Err(state.timeline().departure(&problem));
        }
        state.apply_pending(&self.machine.runtime, None)?;
        state.timeline().pass(&event);
        Ok(true)
    }

    fn end_replay(&self, state: &mut State, ending: Ending, text: &str) -> bool {
        if !state.debugging().is_some_and(|(debugger, target)| debugger.show_end(target, text)) {
            if ending != Ending::Stuck {
                say!("{text}");
            }
            self.machine.runtime.finish.end(Ok(ending));
        }
        true
    }
}

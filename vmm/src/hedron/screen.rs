//! The thread that looks at the text screen, for `--until` and `--screen`. A guest writes there without
//! an exit, so there is no event to wait for.

use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::event::{PollFd, PollFlags, Timespec, poll};

use super::machine::Machine;
use crate::ending::Ending;
use crate::error::Error;
use crate::screen::{LiveScreen, shows};

const PERIOD: Timespec = Timespec { tv_sec: 0, tv_nsec: 40_000_000 };

/// Returns once the run has ended.
#[expect(unsafe_code, reason = "EventFd offers only a raw descriptor")]
pub fn watch(
    machine: &Machine,
    until: Option<&str>,
    mut live: Option<LiveScreen>,
) -> Result<(), Error> {
    let finish = &machine.runtime.finish;
    // SAFETY: the machine keeps the descriptor open for longer than this call.
    let end = unsafe { BorrowedFd::borrow_raw(finish.event.as_raw_fd()) };
    loop {
        let is_last = finish.is_reached();
        let screen = machine.state.lock().text_screen();
        live.iter_mut().for_each(|live| live.draw(screen.as_ref()));
        if screen.zip(until).is_some_and(|(screen, text)| shows(&screen, text)) {
            finish.end(Ok(Ending::TextSeen));
        }
        if is_last {
            return Ok(());
        }
        // A signal only makes it look earlier.
        let _ = poll(&mut [PollFd::new(&end, PollFlags::IN)], Some(&PERIOD));
    }
}

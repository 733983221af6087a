//! Making a terminal behave like the far end of a serial line.

use std::io::{self, IsTerminal};

use rustix::process::getpgrp;
use rustix::termios::{
    InputModes, LocalModes, OptionalActions, SpecialCodeIndex, Termios, tcgetattr, tcgetpgrp,
    tcsetattr,
};

/// While this lives, each key goes to the guest at once and without echo. Ctrl-C stays ours.
pub struct RawTerminal {
    original: Termios,
}

impl RawTerminal {
    /// Touching the terminal from the background would stop the process.
    pub fn is_in_background() -> bool {
        tcgetpgrp(io::stdin()).is_ok_and(|foreground| foreground != getpgrp())
    }

    /// None unless standard input is a terminal that is ours to use.
    pub fn enter() -> io::Result<Option<Self>> {
        if !io::stdin().is_terminal() || Self::is_in_background() {
            return Ok(None);
        }
        let original = tcgetattr(io::stdin())?;
        let mut raw = original.clone();
        raw.local_modes -= LocalModes::ICANON | LocalModes::ECHO | LocalModes::IEXTEN;
        raw.input_modes -= InputModes::ICRNL | InputModes::IXON;
        raw.special_codes[SpecialCodeIndex::VMIN] = 1;
        raw.special_codes[SpecialCodeIndex::VTIME] = 0;
        // These two would leave the terminal raw.
        raw.special_codes[SpecialCodeIndex::VSUSP] = libc::_POSIX_VDISABLE;
        raw.special_codes[SpecialCodeIndex::VQUIT] = libc::_POSIX_VDISABLE;
        tcsetattr(io::stdin(), OptionalActions::Now, &raw)?;
        Ok(Some(Self { original }))
    }
}

impl Drop for RawTerminal {
    fn drop(&mut self) {
        // It fails only if the terminal is gone.
        let _ = tcsetattr(io::stdin(), OptionalActions::Now, &self.original);
    }
}

//! How a CPU has got from its SC to the EC that runs.

use super::EcId;

/// An EC that would be the hundredth helper is killed, which ends any cycle of calls.
const HELP_LIMIT: u32 = 100;

/// Each pass through the scheduler starts it anew.
#[derive(Clone, Copy, Default)]
pub struct Helping {
    helps: u32,
    /// The calls between the EC that was last helped, or else the SC's own, and the one that runs.
    depth: u32,
    returns_to: Option<EcId>,
}

impl Helping {
    /// False if the helper must die. A kill does not reset the count.
    pub fn help(&mut self) -> bool {
        self.helps = self.helps.saturating_add(1);
        let may_help = self.helps < HELP_LIMIT;
        if may_help {
            self.depth = 0;
        }
        may_help
    }

    pub fn follow_call(&mut self) {
        self.depth += 1;
    }

    /// Once the helped EC has replied, the SC goes back to its own.
    pub fn end_call(&mut self, caller: EcId) {
        self.returns_to = (self.depth > 0).then_some(caller);
        self.depth = self.depth.saturating_sub(1);
    }

    pub fn is_at_top(&self) -> bool {
        self.returns_to.is_none()
    }

    /// The caller that goes on, if a call has just ended.
    pub fn take_caller(&mut self) -> Option<EcId> {
        self.returns_to.take()
    }

    pub fn start_at_top(&mut self) {
        self.depth = 0;
    }
}

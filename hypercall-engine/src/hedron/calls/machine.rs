//! Suspending the machine, and its microcode.

use super::{Caller, Progress};
use crate::hedron::{CpuId, Effect, Kernel, Output, Refusal, Remark};

const HIGHEST_SLEEP_TYPE: u8 = 7;
const LARGEST_MICROCODE: u64 = 2 << 20;

impl Kernel {
    pub(super) fn suspend(
        &mut self,
        caller: Caller,
        type_a: u8,
        type_b: u8,
    ) -> Result<Progress, Refusal> {
        let sleep_type = type_a.max(type_b);
        if sleep_type > HIGHEST_SLEEP_TYPE {
            return Err(Refusal::BadSleepType { sleep_type });
        }
        if let Some((ec, _)) = self.suspended_by {
            return Err(Refusal::SuspendUnderWay { ec });
        }
        self.suspended_by = Some((caller.ec, self.host.now()));
        self.kick_all();
        // The machine has no second PM1 block, so `type_b` goes nowhere.
        self.effects.push_back(Effect::Sleep { sleep_type: type_a });
        Ok(Progress::Waiting)
    }

    /// Ends a sleep. The suspending EC gets the FACS's waking vector.
    pub fn wake(&mut self, waking_vector: u32) {
        if let Some((ec, since)) = self.suspended_by.take() {
            self.skip_time(since..self.host.now());
            let vector = self.rules.waking_vector.then_some(Output::Value(waking_vector.into()));
            self.finish(ec, Ok(vector.unwrap_or(Output::Nothing)));
            self.kick_all();
        }
    }

    pub(super) fn update_microcode(&mut self, caller: Caller, size: u64) -> Result<(), Refusal> {
        if size > LARGEST_MICROCODE {
            return Err(Refusal::MicrocodeTooLarge { size });
        }
        self.remark(caller.ec, Remark::MicrocodeIgnored);
        Ok(())
    }

    fn kick_all(&mut self) {
        self.effects.extend((0..self.cpus.len() as u16).map(|cpu| Effect::Kick(CpuId(cpu))));
    }
}

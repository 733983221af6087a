//! What a debugger changes in the tables.

use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights};
use hypercall_engine::hedron::{Kernel, PdId};

use super::{PageTables, View};
use crate::error::Error;
use crate::hedron::guards::Guards;

impl PageTables {
    /// Also ends all substitutions.
    pub fn set_guards(&mut self, kernel: &Kernel, guards: Guards) -> Result<(), Error> {
        let old = std::mem::replace(&mut self.guards, guards);
        self.substitutes.clear();
        for &(pd, _) in self.spaces.keys().filter(|(_, view)| *view == View::Normal) {
            for &page in old.pages.keys().chain(self.guards.pages.keys()) {
                self.rewrite(kernel, pd, page..page + 1)?;
            }
        }
        Ok(())
    }

    pub fn lost_rights(&self, pd: PdId, page: u64) -> Rights {
        self.guards.lost_rights(pd, page)
    }

    /// Maps this content in place of a guarded, read-only page, until its mapping changes.
    pub fn substitute(
        &mut self,
        kernel: &Kernel,
        pd: PdId,
        page: u64,
        content: &[u8],
    ) -> Result<(), Error> {
        self.reserve(1)?;
        let frame = self.take_frame();
        self.ram.write(frame * PAGE_SIZE, content);
        self.substitutes.insert((pd, page), frame);
        self.rewrite(kernel, pd, page..page + 1)
    }

    pub fn has_substitute(&self, pd: PdId, page: u64) -> bool {
        self.substitutes.contains_key(&(pd, page))
    }
}

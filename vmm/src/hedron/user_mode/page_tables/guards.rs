//! What a debugger changes in the tables.

use std::collections::BTreeMap;

use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights};
use hypercall_engine::hedron::{Kernel, PdId};

use super::{PageTables, View};
use crate::error::Error;

/// The rights that a debugger takes from some pages, so as to see their use.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Guards {
    pub pages: BTreeMap<u64, Rights>,
    pub only_pd: Option<PdId>,
}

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
        let applies = self.guards.only_pd.is_none_or(|only| only == pd);
        self.guards.pages.get(&page).copied().filter(|_| applies).unwrap_or(Rights::NONE)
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

//! The rights that a debugger takes from some pages, so as to see their use.

use std::collections::BTreeMap;

use hypercall_engine::hedron::PdId;
use hypercall_engine::hedron::abi::Rights;

#[derive(Clone, Default, PartialEq, Eq)]
pub struct Guards {
    pub pages: BTreeMap<u64, Rights>,
    /// The software CPU stops at these, and so needs no guard against execution.
    pub breakpoints: Vec<u64>,
    pub only_pd: Option<PdId>,
}

impl Guards {
    pub fn lost_rights(&self, pd: PdId, page: u64) -> Rights {
        let applies = self.only_pd.is_none_or(|only| only == pd);
        self.pages.get(&page).copied().filter(|_| applies).unwrap_or(Rights::NONE)
    }
}

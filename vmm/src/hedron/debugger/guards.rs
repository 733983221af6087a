//! Breakpoints and watchpoints, as rights that pages lose.
//!
//! On KVM, code in a page with a breakpoint is stepped, which is slow. So a read-only page is replaced by a
//! copy with `int3` in it, if its symbols show that this cuts no instruction in two.

use std::collections::BTreeMap;

use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights, USER_END};
use hypercall_engine::hedron::{PdId, Table};

use super::{Debugger, Target};
use crate::debug::gdb::{BreakpointKind, Points, WatchKind, Watchpoint};
use crate::debug::{Memory, Symbols, instruction};
use crate::error::Error;
use crate::hedron::address_space::AddressSpace;
use crate::hedron::guards::Guards;
use crate::hedron::user_mode::PageTables;

const INT3: u8 = 0xcc;
/// How far into a function an instruction's start is looked for.
const LONGEST_FUNCTION: u64 = 1 << 20;

impl Debugger {
    /// It may be meant for another program.
    pub fn breakpoint(&self, pd: PdId, address: u64) -> Option<BreakpointKind> {
        self.points.breakpoints.get(&address).copied().filter(|_| self.covers(pd))
    }

    /// For an address with a breakpoint.
    pub fn is_meant_for(&self, space: AddressSpace<'_>, symbols: &Symbols, address: u64) -> bool {
        self.points.is_meant_for(address, || {
            let mut programs = self.programs.borrow_mut();
            *programs.entry((space.pd, address)).or_insert_with(|| symbols.program_in(&space))
        })
    }

    pub fn has_watchpoints(&self) -> bool {
        !self.points.watchpoints.is_empty()
    }

    pub fn has_points(&self) -> bool {
        self.has_watchpoints() || !self.points.breakpoints.is_empty()
    }

    pub fn watchpoints(&self, pd: PdId) -> &[Watchpoint] {
        if self.covers(pd) { &self.points.watchpoints } else { &[] }
    }

    fn covers(&self, pd: PdId) -> bool {
        self.settings.only_pd.is_none_or(|only| only == pd)
    }

    pub(super) fn new_guards(&self) -> Guards {
        let Points { breakpoints, watchpoints, .. } = &self.points;
        let code = breakpoints
            .keys()
            .map(|address| (*address..address.saturating_add(1), Rights::EXECUTE));
        let data = watchpoints.iter().map(|Watchpoint { addresses, kind }| {
            let lost = if *kind == WatchKind::Write { Rights::WRITE } else { Rights::READ };
            (addresses.clone(), lost)
        });
        let mut pages = BTreeMap::new();
        for (addresses, lost) in code.chain(data) {
            for page in addresses.start / PAGE_SIZE..addresses.end.min(USER_END).div_ceil(PAGE_SIZE)
            {
                pages
                    .entry(page)
                    .and_modify(|all: &mut Rights| *all = all.with(lost))
                    .or_insert(lost);
            }
        }
        Guards {
            pages,
            breakpoints: breakpoints.keys().copied().collect(),
            only_pd: self.settings.only_pd,
        }
    }

    /// Whether code in this page can run without being stepped. Makes a copy if that takes one.
    pub(super) fn let_run_freely(
        &self,
        target: &mut Target<'_>,
        pd: PdId,
        page: u64,
    ) -> Result<bool, Error> {
        let lost = self.guards.lost_rights(pd, page);
        if lost.contains(Rights::READ) {
            return Ok(false);
        }
        let needs_copy = |tables: &PageTables| {
            lost.contains(Rights::EXECUTE) && !tables.has_substitute(pd, page)
        };
        if !target.page_tables.as_deref().is_some_and(needs_copy) {
            return Ok(true);
        }
        let Some(copy) = self.copy_with_breakpoints(target, pd, page) else { return Ok(false) };
        if let Some(tables) = &mut target.page_tables {
            tables.substitute(target.kernel, pd, page, &copy)?;
        }
        Ok(true)
    }

    fn copy_with_breakpoints(&self, target: &Target<'_>, pd: PdId, page: u64) -> Option<Vec<u8>> {
        let rights = target.kernel.mapping(pd, Table::Host, page)?.rights;
        let start = page * PAGE_SIZE;
        let mut breakpoints = self.points.breakpoints.range(start..start + PAGE_SIZE);
        let can_patch = |(address, kind): (&u64, &BreakpointKind)| {
            *kind == BreakpointKind::Software && starts_instruction(target, pd, *address)
        };
        let mut copy = vec![0; PAGE_SIZE as usize];
        let is_fit = rights.contains(Rights::EXECUTE)
            && !rights.contains(Rights::WRITE)
            && breakpoints.clone().all(can_patch)
            && target.address_space(pd).read(start, &mut copy) == copy.len();
        is_fit.then(|| {
            breakpoints.by_ref().for_each(|(address, _)| copy[(address - start) as usize] = INT3);
            copy
        })
    }
}

fn starts_instruction(target: &Target<'_>, pd: PdId, address: u64) -> bool {
    let space = target.address_space(pd);
    let place = target.symbols.locate(address, &space);
    let start = place
        .and_then(|place| place.function_start)
        .filter(|start| address.wrapping_sub(*start) < LONGEST_FUNCTION);
    let next = |at: &u64| instruction::decode(&space, *at).map(|decoded| decoded.next_ip());
    std::iter::successors(start, next).find(|at| *at >= address) == Some(address)
}

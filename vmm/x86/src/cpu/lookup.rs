//! Finds the block at RIP, translates it if need be, and drops code whose memory has changed.

use std::collections::BTreeSet;
use std::ops::Bound;

use hedrun_memory::{Claim, Revoked};

use super::Writers;
use crate::cache::{CodeCache, PageKey, Protection};
use crate::context::Caches;
use crate::decode::{MAX_LENGTH, Undecodable};
use crate::interpreter::Interpreter;
use crate::mode::Mode;
use crate::paging::{PAGE_SIZE, within_page};
use crate::tlb::Tlb;
use crate::translator::{MAX_BLOCK_SOURCE, Source, SourcePage};

/// A page that loses its claim this often, each time within so many instructions, goes without one.
const MOST_LOSSES: u8 = 8;
const SHORT_CLAIM: u64 = 100_000;
/// After this many instructions such pages get another chance.
const UNCLAIMED_LIFETIME: u64 = 50_000_000;

pub struct Code {
    pub cache: CodeCache,
    pub writers: Writers,
    /// No block includes the instruction at one of these, except as its first. Such a block is never
    /// made for a thread.
    pub breakpoints: BTreeSet<u64>,
    /// The budget that the CPU has used up so far.
    pub clock: u64,
    unclaimed_pages: Vec<u32>,
    unclaimed_since: u64,
}

impl Code {
    pub fn new(cache: CodeCache, writers: Writers) -> Self {
        Self {
            cache,
            writers,
            breakpoints: BTreeSet::new(),
            clock: 0,
            unclaimed_pages: Vec::new(),
            unclaimed_since: 0,
        }
    }

    pub fn clear(&mut self) {
        self.cache.clear();
        self.unclaimed_pages.clear();
    }

    /// Returns whether all code had to go for that.
    pub fn make_room(&mut self, tlb: &mut Tlb) -> bool {
        let is_full = self.cache.is_full();
        if is_full {
            tlb.remove_all_code();
            self.clear();
        }
        is_full
    }

    pub fn expire_unclaimed_pages(&mut self, tlb: &mut Tlb) {
        if !self.unclaimed_pages.is_empty()
            && self.clock - self.unclaimed_since > UNCLAIMED_LIFETIME
        {
            std::mem::take(&mut self.unclaimed_pages)
                .into_iter()
                .for_each(|id| self.remove_page(id, tlb));
        }
    }

    fn remove_page(&mut self, id: u32, tlb: &mut Tlb) {
        let PageKey { linear, mode, .. } = self.cache.page(id).key;
        tlb.remove_code_page(linear, mode.privilege);
        self.cache.remove_page(id);
    }

    /// Gives up what rests on claims that the CPU has lost. Returns whether there were any.
    #[inline]
    pub fn catch_up(&mut self, interpreter: &mut Interpreter<'_>) -> bool {
        match interpreter.bus.ram.take_revoked() {
            None => return false,
            Some(Revoked::All) => self.lose(None, interpreter.tlb),
            Some(Revoked::Frames(frames)) => {
                frames.into_iter().for_each(|frame| self.lose(Some(frame), interpreter.tlb));
            }
        }
        true
    }

    fn lose(&mut self, frame: Option<u64>, tlb: &mut Tlb) {
        tlb.remove_writes(frame);
        self.suspend_pages(frame, tlb);
    }

    /// None stands for all frames.
    pub fn suspend_pages(&mut self, frame: Option<u64>, tlb: &mut Tlb) {
        for id in self.cache.pages_of(frame) {
            let page = self.cache.page(id);
            if page.protection == Protection::Claimed {
                page.protection = Protection::Lost;
                tlb.remove_code_page(page.key.linear, page.key.mode.privilege);
            }
        }
    }

    /// Returns the number of a block that may run now. None if the interpreter has to fetch the
    /// instruction: that faults, it is undefined, or it lies outside RAM.
    pub fn find_block(&mut self, interpreter: &mut Interpreter<'_>) -> Option<u32> {
        let (mode, rip) = (Mode::of(interpreter.cpu), interpreter.cpu.rip);
        let first = self.open_page(interpreter, mode, rip)?;
        let known = self.cache.block_at(first.id, rip);
        let block = match known.map(|block| (block, self.cache.block(block).pages[1])) {
            Some((block, 0)) => block,
            Some(_) => self.find_across_pages(interpreter, mode, first, known)?,
            None => {
                let mut bytes = [0; MAX_BLOCK_SOURCE];
                let length = within_page(mode.linear(rip), room(mode, rip).min(bytes.len()));
                self.read(interpreter, first, mode.linear(rip), &mut bytes[..length])?;
                let after = (Bound::Excluded(rip), Bound::Unbounded);
                let end = self.breakpoints.range(after).next().copied().unwrap_or(u64::MAX);
                let source = Source {
                    mode,
                    rip,
                    end,
                    bytes: &bytes[..length],
                    first,
                    second: None,
                    is_on_clock: interpreter.clock.is_some(),
                };
                match self.cache.translate(&source) {
                    Err(Undecodable::CutShort) => {
                        self.find_across_pages(interpreter, mode, first, None)?
                    }
                    translated => translated.ok()?,
                }
            }
        };
        let caches = &mut interpreter.tlb.context().caches[mode.privilege as usize];
        caches.jumps[Caches::jump_slot(rip)] = self.cache.block(block).entries.indirect;
        (!self.catch_up(interpreter)).then_some(block)
    }

    /// For an instruction that reaches into the next page.
    fn find_across_pages(
        &mut self,
        interpreter: &mut Interpreter<'_>,
        mode: Mode,
        first: SourcePage,
        known: Option<u32>,
    ) -> Option<u32> {
        let rip = interpreter.cpu.rip;
        let length = room(mode, rip).min(MAX_LENGTH);
        let head = Some(within_page(mode.linear(rip), length)).filter(|head| *head < length)?;
        let second = self.open_page(interpreter, mode, rip.wrapping_add(head as u64))?;
        let key = self.cache.page(first.id).key;
        if self.cache.page(first.id).protection == Protection::Lost
            || self.cache.page_id(&key) != Some(first.id)
        {
            return None;
        }
        match known {
            Some(block) if self.cache.block(block).pages[1] == second.id => return known,
            Some(block) => self.cache.remove_block(block),
            None => {}
        }
        let mut bytes = [0; MAX_LENGTH];
        self.read(interpreter, first, mode.linear(rip), &mut bytes[..head])?;
        self.read(interpreter, second, 0, &mut bytes[head..length])?;
        let source = Source {
            mode,
            rip,
            end: rip,
            bytes: &bytes[..length],
            first,
            second: Some(second),
            is_on_clock: interpreter.clock.is_some(),
        };
        self.cache.translate(&source).ok()
    }

    fn read(
        &mut self,
        interpreter: &Interpreter<'_>,
        page: SourcePage,
        linear: u64,
        bytes: &mut [u8],
    ) -> Option<()> {
        interpreter.bus.ram.try_read(self.cache.page(page.id).key.frame + linear % PAGE_SIZE, bytes)
    }

    /// Makes sure that the code of the page at `rip` is current, and lets it run.
    fn open_page(
        &mut self,
        interpreter: &mut Interpreter<'_>,
        mode: Mode,
        rip: u64,
    ) -> Option<SourcePage> {
        let linear = mode.reaches(rip).then(|| mode.linear(rip))?;
        let offset = linear % PAGE_SIZE;
        let frame = interpreter.code_address(linear)? - offset;
        let host = interpreter.bus.ram.frame_pointer(frame)?.wrapping_add(offset as usize);
        let key = PageKey { linear: linear - offset, frame, mode };
        let known = self.cache.page_id(&key);
        let id = match known.filter(|id| self.cache.page(*id).protection != Protection::Lost) {
            Some(id) => id,
            None => self.claim_page(interpreter, key, known)?,
        };
        interpreter.tlb.insert_code_page(linear, mode, id);
        let is_written = self.cache.page(id).protection == Protection::Unclaimed;
        let needs_check = is_written || self.writers == Writers::Untracked;
        Some(SourcePage { id, host, needs_check, is_written })
    }

    #[cold]
    fn claim_page(
        &mut self,
        interpreter: &mut Interpreter<'_>,
        key: PageKey,
        lost: Option<u32>,
    ) -> Option<u32> {
        let now = self.clock;
        let losses =
            lost.map(|id| self.cache.page(id)).filter(|page| now - page.claimed_at < SHORT_CLAIM);
        let losses = losses.map_or(0, |page| page.losses + 1);
        let protection =
            if losses < MOST_LOSSES { Protection::Claimed } else { Protection::Unclaimed };
        if protection == Protection::Claimed {
            let ram = interpreter.bus.ram;
            ram.claim(key.frame, Claim::Execute);
            self.catch_up(interpreter);
            ram.has_claim(key.frame, Claim::Execute).then_some(())?;
            if let Some(id) = lost {
                let mut frame = [0; PAGE_SIZE as usize];
                ram.try_read(key.frame, &mut frame)?;
                let page = self.cache.page(id);
                if page.is_unchanged(&frame) {
                    (page.protection, page.losses, page.claimed_at) = (protection, losses, now);
                    return lost;
                }
            }
        }
        if let Some(id) = lost.or_else(|| self.cache.surplus_page(key.frame)) {
            self.remove_page(id, interpreter.tlb);
        }
        let id = self.cache.add_page(key, protection, now);
        self.cache.page(id).losses = losses;
        if protection == Protection::Unclaimed {
            if self.unclaimed_pages.is_empty() {
                self.unclaimed_since = now;
            }
            self.unclaimed_pages.push(id);
        }
        Some(id)
    }
}

/// How many bytes the code segment has from `rip` on, which it must reach.
fn room(mode: Mode, rip: u64) -> usize {
    if mode.is_64_bit() { usize::MAX } else { (u64::from(mode.code_limit) - rip + 1) as usize }
}

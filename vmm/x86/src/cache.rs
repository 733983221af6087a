//! The translated code of one CPU: its blocks, the links between them, and the pages they came from.
//!
//! A block runs only while the context holds the id of its page, so taking that id away stops all of a
//! page's blocks at once, whatever still points to them. Code is never freed piece by piece: when the
//! memory is full, all of it goes.

use std::io;
use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::decode::Undecodable;
use crate::host::CodeMemory;
use crate::mode::Mode;
use crate::paging::within_page;
use crate::translator::exits::Exits;
use crate::translator::{Entries, Jump, MAX_BLOCK_CODE, Source, Translator};

const MAX_PAGES: usize = 1 << 16;
/// Pages of one frame: one for each mode and linear address that it has run at.
const MAX_PAGES_OF_FRAME: usize = 256;
const BLOCK_ALIGNMENT: usize = 16;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct PageKey {
    pub linear: u64,
    /// Host-physical.
    pub frame: u64,
    pub mode: Mode,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Protection {
    /// The CPU has claimed the frame, so it hears of writes.
    Claimed,
    /// It has lost the claim. The page may run again if its sources are unchanged.
    Lost,
    /// The page is written too often for a claim. Its blocks check their sources themselves.
    Unclaimed,
}

pub struct CodePage {
    pub key: PageKey,
    pub protection: Protection,
    /// How often in a row it has lost its claim soon after it got it, and when it last got it.
    pub losses: u8,
    pub claimed_at: u64,
    /// The offset and length of each block's bytes, and those bytes.
    parts: Vec<(u16, u16)>,
    bytes: Vec<u8>,
}

impl CodePage {
    pub fn is_unchanged(&self, frame: &[u8]) -> bool {
        let mut rest = &self.bytes[..];
        self.parts.iter().all(|&(offset, length)| {
            rest.split_off(..length.into())
                .is_some_and(|part| frame[offset.into()..].starts_with(part))
        })
    }
}

pub struct Block {
    pub entries: Entries,
    /// The ids of its page, and of the next one or 0.
    pub pages: [u32; 2],
    rip: u64,
    /// The index of the last link to it.
    last_link: Option<u32>,
}

struct Link {
    jump: Jump,
    /// What the displacement was before.
    to_stub: [u8; 4],
    previous: Option<u32>,
}

pub struct CodeCache {
    memory: CodeMemory,
    translator: Translator,
    preamble_size: usize,
    used: usize,
    pub exits: Exits,
    /// A page's id is its index plus one.
    pages: Vec<CodePage>,
    page_ids: FxHashMap<PageKey, u32>,
    frames: FxHashMap<u64, Vec<u32>>,
    blocks: Vec<Block>,
    /// By the id of the page, and the low bits of RIP.
    block_numbers: FxHashMap<(u32, u16), u32>,
    links: Vec<Link>,
}

impl CodeCache {
    pub fn new(size: usize) -> io::Result<Self> {
        let (mut memory, mut translator) =
            (CodeMemory::new(size.max(2 * MAX_BLOCK_CODE))?, Translator::new());
        let preamble = translator.preamble();
        let preamble_size = preamble.len();
        memory.bytes_mut()[..preamble_size].copy_from_slice(preamble);
        Ok(Self {
            memory,
            translator,
            preamble_size,
            used: preamble_size,
            exits: Exits::default(),
            pages: Vec::new(),
            page_ids: FxHashMap::default(),
            frames: FxHashMap::default(),
            blocks: Vec::new(),
            block_numbers: FxHashMap::default(),
            links: Vec::new(),
        })
    }

    pub fn addresses(&self) -> Range<u64> {
        self.memory.addresses()
    }

    /// The bytes of the host instruction at one of these addresses, and some that follow it.
    pub fn code_at(&mut self, address: u64) -> Vec<u8> {
        let offset = (address - self.addresses().start) as usize;
        self.memory.bytes_mut().iter().skip(offset).take(15).copied().collect()
    }

    /// Whether one more block and its pages might not fit.
    pub fn is_full(&self) -> bool {
        let size = self.addresses().end - self.addresses().start;
        self.used + MAX_BLOCK_CODE > size as usize
            || self.pages.len() >= MAX_PAGES
            || self.links.len() > size as usize / 16
    }

    /// No context may point into the code afterwards.
    pub fn clear(&mut self) {
        self.used = self.preamble_size;
        self.exits.clear();
        self.pages.clear();
        self.page_ids.clear();
        self.frames.clear();
        self.blocks.clear();
        self.block_numbers.clear();
        self.links.clear();
    }

    pub fn page_id(&self, key: &PageKey) -> Option<u32> {
        self.page_ids.get(key).copied()
    }

    pub fn page(&mut self, id: u32) -> &mut CodePage {
        &mut self.pages[id as usize - 1]
    }

    /// None stands for all frames.
    pub fn pages_of(&self, frame: Option<u64>) -> Vec<u32> {
        match frame {
            Some(frame) => self.frames.get(&frame).cloned().unwrap_or_default(),
            None => self.page_ids.values().copied().collect(),
        }
    }

    /// The page that has to go before another of this frame is added.
    pub fn surplus_page(&self, frame: u64) -> Option<u32> {
        self.frames.get(&frame).filter(|ids| ids.len() >= MAX_PAGES_OF_FRAME).map(|ids| ids[0])
    }

    pub fn add_page(&mut self, key: PageKey, protection: Protection, now: u64) -> u32 {
        let (parts, bytes) = (Vec::new(), Vec::new());
        self.pages.push(CodePage { key, protection, losses: 0, claimed_at: now, parts, bytes });
        let id = self.pages.len() as u32;
        self.page_ids.insert(key, id);
        self.frames.entry(key.frame).or_default().push(id);
        id
    }

    /// Its id is not used again, so its blocks never run again once no context has it.
    pub fn remove_page(&mut self, id: u32) {
        let page = self.page(id);
        (page.parts, page.bytes) = (Vec::new(), Vec::new());
        let key = page.key;
        if self.page_id(&key) == Some(id) {
            self.page_ids.remove(&key);
            self.frames.entry(key.frame).or_default().retain(|other| *other != id);
        }
    }

    pub fn block_at(&self, page: u32, rip: u64) -> Option<u32> {
        self.block_numbers.get(&(page, rip as u16)).copied()
    }

    pub fn block(&self, number: u32) -> &Block {
        &self.blocks[number as usize]
    }

    /// The cache must not be full. Returns the block's number.
    pub fn translate(&mut self, source: &Source<'_>) -> Result<u32, Undecodable> {
        let (number, origin) =
            (self.blocks.len() as u32, self.used.next_multiple_of(BLOCK_ALIGNMENT));
        let (entries, length) =
            self.translator.translate(source, (number, origin as u32), &mut self.exits)?;
        let code = self.translator.code();
        self.memory.bytes_mut()[origin..][..code.len()].copy_from_slice(code);
        self.used = origin + code.len();

        let linear = source.mode.linear(source.rip);
        let (head, tail) = source.bytes[..length].split_at(within_page(linear, length));
        let parts = [(Some(source.first), linear as u16 % 4096, head), (source.second, 0, tail)];
        for (page, offset, bytes) in parts {
            if let Some(page) = page.filter(|page| !page.needs_check) {
                let page = self.page(page.id);
                page.parts.push((offset, bytes.len() as u16));
                page.bytes.extend_from_slice(bytes);
            }
        }
        let pages = [source.first.id, source.second.map_or(0, |page| page.id)];
        self.blocks.push(Block { entries, pages, rip: source.rip, last_link: None });
        self.block_numbers.insert((source.first.id, source.rip as u16), number);
        Ok(number)
    }

    /// The next lookup translates it anew.
    pub fn remove_block(&mut self, number: u32) {
        let Block { pages, rip, .. } = *self.block(number);
        if self.block_at(pages[0], rip) == Some(number) {
            self.block_numbers.remove(&(pages[0], rip as u16));
        }
        self.unlink(number);
    }

    /// Makes a jump from a block of page `from` go straight to this block.
    pub fn link(&mut self, jump: Jump, from: u32, number: u32) {
        let block = &mut self.blocks[number as usize];
        let entry = if block.pages[0] == from { block.entries.local } else { block.entries.remote };
        let previous = block.last_link.replace(self.links.len() as u32);
        let to_stub = self.patch(jump, jump.displacement_to(entry));
        self.links.push(Link { jump, to_stub, previous });
    }

    /// Makes every jump to this block look for its target again.
    pub fn unlink(&mut self, number: u32) {
        let mut next = self.blocks[number as usize].last_link.take();
        while let Some(index) = next {
            let Link { jump, to_stub, previous } = self.links[index as usize];
            self.patch(jump, to_stub);
            next = previous;
        }
    }

    fn patch(&mut self, jump: Jump, displacement: [u8; 4]) -> [u8; 4] {
        let place = self.memory.bytes_mut()[jump.0 as usize..].first_chunk_mut();
        std::mem::replace(place.expect("the jump lies in the code"), displacement)
    }
}

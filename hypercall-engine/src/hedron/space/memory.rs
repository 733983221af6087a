//! Address spaces as runs of pages, so that a delegation costs the same whatever its size.

use std::fmt;
use std::ops::Range;

use rangemap::RangeMap;

use crate::hedron::abi::Rights;

/// One of a PD's three address spaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Table {
    /// For its threads.
    Host,
    /// For the DMA of its devices.
    Device,
    /// For its vCPUs.
    Guest,
}

impl Table {
    pub const ALL: [Self; 3] = [Self::Host, Self::Device, Self::Guest];
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Host => "host",
            Self::Device => "device",
            Self::Guest => "guest",
        })
    }
}

/// Consecutive pages that map to consecutive frames.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mapping {
    pub pages: Range<u64>,
    pub first_frame: u64,
    /// Always includes reading.
    pub rights: Rights,
    /// False for UTCBs and kernel pages.
    pub delegable: bool,
}

/// Equal for all pages of a mapping, which lets neighbours merge.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Run {
    frame_minus_page: u64,
    rights: Rights,
    delegable: bool,
}

impl Run {
    fn over(self, pages: Range<u64>) -> Mapping {
        let first_frame = pages.start.wrapping_add(self.frame_minus_page);
        Mapping { first_frame, pages, rights: self.rights, delegable: self.delegable }
    }
}

#[derive(Clone, Default)]
pub struct AddressSpace(RangeMap<u64, Run>);

impl AddressSpace {
    pub fn runs(&self) -> u64 {
        self.0.len() as u64
    }

    /// The mappings within `pages`, cut to fit, in ascending order.
    pub fn within(&self, pages: Range<u64>) -> impl Iterator<Item = Mapping> {
        let (start, end) = (pages.start, pages.end);
        self.0
            .overlapping(pages)
            .filter(move |_| start < end)
            .map(move |(pages, run)| run.over(pages.start.max(start)..pages.end.min(end)))
    }

    /// The whole run that this page lies in.
    pub fn around(&self, page: u64) -> Option<Mapping> {
        self.0.get_key_value(&page).map(|(pages, run)| run.over(pages.clone()))
    }

    /// Whether unmapping these pages would cut one run into two.
    pub fn splits(&self, pages: &Range<u64>) -> bool {
        let around = self.0.get_key_value(&pages.start);
        around.is_some_and(|(run, _)| run.start < pages.start && pages.end < run.end)
    }

    /// Makes `pages` hold the mappings, which lie within them, and nothing else.
    pub fn replace(&mut self, pages: Range<u64>, mappings: &[Mapping]) {
        if pages.is_empty() {
            return;
        }
        self.0.remove(pages);
        for mapping in mappings {
            let run = Run {
                frame_minus_page: mapping.first_frame.wrapping_sub(mapping.pages.start),
                rights: mapping.rights.with(Rights::READ),
                delegable: mapping.delegable,
            };
            self.0.insert(mapping.pages.clone(), run);
        }
    }
}

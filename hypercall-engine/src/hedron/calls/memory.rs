//! Changes to address spaces. Memory delegation copies mappings and keeps no history.

use std::ops::Range;

use super::Caller;
use super::delegate::Move;
use crate::hedron::abi::{Block, Crd, ItemFlags, PAGE_SIZE, Rights, USER_PAGES};
use crate::hedron::heap::cost;
use crate::hedron::objects::PageIn;
use crate::hedron::{Effect, Kernel, Mapping, PdId, Quirk, Refusal, Remark, Table};

fn user_pages(block: Block) -> Range<u64> {
    block.base().min(USER_PAGES)..block.range().end.min(USER_PAGES)
}

fn length(pages: &Range<u64>) -> u64 {
    pages.end - pages.start
}

fn selects(flags: ItemFlags, table: Table) -> bool {
    match table {
        Table::Host => !flags.has(ItemFlags::NOT_HOST),
        Table::Device => flags.has(ItemFlags::DEVICE),
        Table::Guest => flags.has(ItemFlags::GUEST),
    }
}

impl Kernel {
    /// Makes `pages` hold the mappings and nothing else.
    pub(in crate::hedron) fn remap(
        &mut self,
        pd: PdId,
        table: Table,
        pages: Range<u64>,
        mappings: &[Mapping],
    ) {
        let Some(state) = self.pds.get_mut(pd) else { return };
        let space = &mut state.tables[table as usize];
        if mappings.is_empty() && space.within(pages.clone()).next().is_none() {
            return;
        }
        self.mapping_count -= space.runs();
        space.replace(pages.clone(), mappings);
        self.mapping_count += space.runs();
        self.effects.push_back(Effect::MappingsChanged { pd, table, pages });
    }

    /// Maps a UTCB or a kernel page.
    pub(super) fn map_kernel_frame(
        &mut self,
        PageIn { pd, page }: PageIn,
        first_frame: u64,
        rights: Rights,
    ) {
        let pages = page..page + 1;
        let mapping = Mapping { pages, first_frame, rights, delegable: false };
        self.remap(pd, Table::Host, mapping.pages.clone(), &[mapping]);
    }

    /// Removes whatever is there now, which need not be the frame that the kernel put there.
    pub(in crate::hedron) fn unmap_page(&mut self, PageIn { pd, page }: PageIn) {
        self.remap(pd, Table::Host, page..page + 1, &[]);
    }

    pub(super) fn remark_on_replacing(&mut self, caller: Caller, PageIn { pd, page }: PageIn) {
        if self.mapping(pd, Table::Host, page).is_some() {
            self.remark(caller.ec, Remark::PageReplaced { pd, address: page * PAGE_SIZE });
        }
    }

    /// Even unmapping takes memory when it cuts a run in two.
    fn reserve_for_remap(
        &mut self,
        pd: PdId,
        tables: &[Table],
        pages: &Range<u64>,
        new_runs: usize,
    ) -> Result<(), Refusal> {
        let splits = |table: &Table| self.pds[pd].tables[*table as usize].splits(pages);
        match tables.iter().map(|table| new_runs as u64 + u64::from(splits(table))).sum::<u64>() {
            0 => Ok(()),
            runs => self.reserve(runs * cost::MAPPING),
        }
    }

    /// Makes the target an image of the source, holes included.
    pub(super) fn delegate_memory(&mut self, transfer: Move) -> Result<(), Refusal> {
        let Move { parties, source, target, flags, .. } = transfer;
        let sender = parties.sender;
        if let Some(outside) = [source, target].iter().find(|block| block.base() >= USER_PAGES) {
            self.remark(sender, Remark::NotUserAddress { address: outside.base() * PAGE_SIZE });
            self.quirk(sender, Quirk::InvalidAddressAccepted);
            return Ok(());
        }
        let tables: Vec<_> = Table::ALL.into_iter().filter(|t| selects(flags, *t)).collect();
        match (selects(flags, Table::Device), selects(flags, Table::Guest)) {
            (true, false) => self.quirk(sender, Quirk::SwappedTableFlags(Table::Device)),
            (false, true) => self.quirk(sender, Quirk::SwappedTableFlags(Table::Guest)),
            _ => {}
        }

        let mut pages = user_pages(target);
        let rights = transfer.rights & Rights::READ_WRITE_EXECUTE;
        let mut image = if rights.is_empty() { Vec::new() } else { self.image_of(transfer) };
        let holes =
            length(&pages) - image.iter().map(|mapping| length(&mapping.pages)).sum::<u64>();
        if tables.is_empty() {
            self.remark(sender, Remark::NoTable);
        } else if rights.is_empty() {
            self.remark(sender, Remark::UnmappedByRights);
        } else if image.is_empty()
            || holes > 0 && self.loses_pages(parties.to, &tables, &pages, &image)
        {
            self.remark(sender, Remark::UnmappedByHoles { pd: parties.from, pages: holes });
        }
        if !image.is_empty() && !rights.contains(Rights::READ) {
            self.quirk(sender, Quirk::ReadableWithoutRight);
        }

        let refusal = self.cut_to_physical_addresses(&mut pages, &mut image);
        self.reserve_for_remap(parties.to, &tables, &pages, image.len())?;
        for table in tables {
            self.remap(parties.to, table, pages.clone(), &image);
        }
        refusal.map_or(Ok(()), Err)
    }

    /// Where the dialect checks, a delegation stops at the first frame that cannot exist.
    fn cut_to_physical_addresses(
        &self,
        pages: &mut Range<u64>,
        image: &mut Vec<Mapping>,
    ) -> Option<Refusal> {
        let bits = self
            .rules
            .checks_physical_addresses
            .then(|| self.host.features().physical_address_bits)?;
        let room =
            |mapping: &Mapping| ((1 << bits) / PAGE_SIZE).saturating_sub(mapping.first_frame);
        let index = image.iter().position(|mapping| length(&mapping.pages) > room(mapping))?;
        pages.end = image[index].pages.start + room(&image[index]);
        image[index].pages.end = pages.end;
        image.retain(|mapping| mapping.pages.start < pages.end);
        Some(Refusal::BeyondPhysicalAddresses { bits })
    }

    /// Whether a hole in `image` falls on a mapping. Other holes come from rounding a range up.
    fn loses_pages(
        &self,
        pd: PdId,
        tables: &[Table],
        pages: &Range<u64>,
        image: &[Mapping],
    ) -> bool {
        let starts = [pages.start].into_iter().chain(image.iter().map(|mapping| mapping.pages.end));
        let ends = image.iter().map(|mapping| mapping.pages.start).chain([pages.end]);
        starts.zip(ends).filter(|(start, end)| start < end).any(|(start, end)| {
            tables.iter().any(|table| self.mappings(pd, *table, start..end).next().is_some())
        })
    }

    /// The source's mappings as they will be in the target.
    fn image_of(&self, Move { parties, source, target, rights, .. }: Move) -> Vec<Mapping> {
        let pages = source.base()..source.base() + length(&user_pages(target));
        let moved = |page: u64| page - source.base() + target.base();
        self.mappings(parties.from, Table::Host, pages)
            .filter(|mapping| mapping.delegable)
            .map(|mapping| Mapping {
                pages: moved(mapping.pages.start)..moved(mapping.pages.end),
                rights: mapping.rights & rights,
                ..mapping
            })
            .collect()
    }

    /// Touches only this PD, whatever rights the range names.
    pub(super) fn revoke_memory(
        &mut self,
        caller: Caller,
        pd: PdId,
        range: Crd,
    ) -> Result<(), Refusal> {
        if !range.is_aligned() {
            self.remark(caller.ec, Remark::UnalignedMemoryKept { range });
            return Ok(());
        }
        let pages = user_pages(range.block());
        if Table::ALL.iter().all(|table| self.mappings(pd, *table, pages.clone()).next().is_none())
        {
            self.remark(caller.ec, Remark::NothingToRevoke { pd, range });
            return Ok(());
        }
        self.reserve_for_remap(pd, &Table::ALL, &pages, 0)?;
        for table in Table::ALL {
            self.remap(pd, table, pages.clone(), &[]);
        }
        Ok(())
    }
}

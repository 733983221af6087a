//! Changes to address spaces. Memory delegation copies mappings and keeps no history.

use std::ops::Range;

use super::Caller;
use super::delegate::{Move, Parties};
use crate::hedron::abi::{Block, Crd, ItemFlags, PAGE_SIZE, Rights, USER_PAGES};
use crate::hedron::objects::PageIn;
use crate::hedron::space::PageTable;
use crate::hedron::{Activity, Effect, Kernel, Mapping, PdId, Quirk, Refusal, Remark, Table};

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
        self.map_single_page(pd, Table::Host, mapping);
    }

    pub(in crate::hedron) fn map_single_page(&mut self, pd: PdId, table: Table, mapping: Mapping) {
        let pages = mapping.pages.clone();
        self.remap(pd, table, pages.clone(), &[mapping]);
        self.change_page_tables(pd, table, &pages, PageTable::above(&pages));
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

    /// Makes an aligned block of each table hold the image. `inner` are the page tables within the block.
    /// Even unmapping takes memory when it cuts a large page.
    fn replace_block(
        &mut self,
        pd: PdId,
        tables: &[Table],
        pages: &Range<u64>,
        image: &[Mapping],
        inner: &[PageTable],
    ) -> Result<(), Refusal> {
        let needed = |kernel: &Self, table: Table| {
            let is_used = |above: &PageTable| {
                let covered = above.pages();
                image.iter().any(|it| it.pages.start < covered.end && covered.start < it.pages.end)
                    || length(&covered) > length(pages)
                        && kernel.mapping(pd, table, pages.start).is_some()
            };
            PageTable::above(pages).filter(is_used).chain(inner.iter().copied()).collect::<Vec<_>>()
        };
        let needed: Vec<_> = tables.iter().map(|table| (*table, needed(self, *table))).collect();
        let (mut runs, mut missing) = (0, 0);
        for (table, needed) in &needed {
            let (state, index) = (&self.pds[pd], *table as usize);
            runs += image.len() as u64 + u64::from(state.tables[index].splits(pages));
            missing += needed.iter().filter(|it| !state.page_tables[index].has(it)).count() as u64;
        }
        if runs + missing > 0 {
            self.reserve(missing * PAGE_SIZE)?;
            self.check_room_for_runs(runs)?;
        }
        for (table, needed) in needed {
            self.remap(pd, table, pages.clone(), image);
            self.change_page_tables(pd, table, pages, needed);
        }
        Ok(())
    }

    /// The real kernel flushes the TLB of the PD that is current by a pass through its scheduler.
    fn flush_tlb(&mut self, Parties { sender, to, .. }: Parties, tables: &[Table]) {
        let ec = &self.ecs[sender];
        let is_sending = matches!(ec.activity, Activity::Sending(_));
        let (cpu, current) = (ec.cpu, if is_sending { to } else { ec.pd });
        let target = &mut self.pds[to];
        // Only the run of a vCPU would clear it.
        target.has_stale_guest_tlb |= tables.contains(&Table::Guest) && target.holders > 1;
        let is_stale =
            current == to && tables.contains(&Table::Host) || self.pds[current].has_stale_guest_tlb;
        self.cpus[cpu.index()].starts_over |= is_stale && self.rules.time_slices;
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
        // Even the two bits that mean nothing for memory make it readable.
        let rights = transfer.rights;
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
        // Large pages stay large, and small ones small.
        let is_used = |table: &PageTable| {
            let next = image.partition_point(|mapping| mapping.pages.end <= table.pages().start);
            image.get(next).is_some_and(|mapping| mapping.pages.start < table.pages().end)
        };
        let source_pages = source.range();
        let inner = self.pds[parties.from].page_tables[Table::Host as usize].within(&source_pages);
        let inner: Vec<_> =
            inner.map(|table| table.moved(source.base(), target.base())).filter(is_used).collect();
        let replaces = |table: &Table| {
            *table == Table::Device
                || self.mappings(parties.to, *table, pages.clone()).next().is_some()
        };
        let needs_flush = tables.iter().any(replaces);
        self.replace_block(parties.to, &tables, &pages, &image, &inner)?;
        if needs_flush {
            self.flush_tlb(parties, &tables);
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
    fn image_of(&mut self, Move { parties, source, target, rights, .. }: Move) -> Vec<Mapping> {
        let pages = source.base()..source.base() + length(&user_pages(target));
        let moved = |page: u64| page - source.base() + target.base();
        let (mut image, mut hole_end, mut lost) = (Vec::new(), 0, None);
        for Mapping { pages, first_frame, rights: held, delegable } in
            self.mappings(parties.from, Table::Host, pages)
        {
            let start = pages.start.max(hole_end).min(pages.end);
            if !delegable {
                // A page of the kernel's takes with it the largest aligned block that starts there.
                hole_end = hole_end.max(start);
                while hole_end < pages.end {
                    hole_end += 1 << hole_end.trailing_zeros().min(source.order().into());
                }
                continue;
            }
            lost = lost.or((start > pages.start).then_some(pages.start * PAGE_SIZE));
            image.extend((start < pages.end).then(|| Mapping {
                pages: moved(start)..moved(pages.end),
                first_frame: first_frame + (start - pages.start),
                rights: held & rights,
                delegable,
            }));
        }
        if let Some(address) = lost {
            self.remark(parties.sender, Remark::HoleAfterKernelPage { address });
        }
        image
    }

    /// Touches only this PD, whatever rights the range names.
    pub(super) fn revoke_memory(
        &mut self,
        caller: Caller,
        pd: PdId,
        range: Crd,
    ) -> Result<(), Refusal> {
        if !range.is_aligned() {
            self.quirk(caller.ec, Quirk::UnalignedRange(range));
            self.remark(caller.ec, Remark::UnalignedMemoryKept { range });
            return Ok(());
        }
        let pages = user_pages(range.block());
        self.flush_tlb(Parties { sender: caller.ec, from: pd, to: pd }, &Table::ALL);
        if Table::ALL.iter().all(|table| self.mappings(pd, *table, pages.clone()).next().is_none())
        {
            self.remark(caller.ec, Remark::NothingToRevoke { pd, range });
        }
        self.replace_block(pd, &Table::ALL, &pages, &[], &[])
    }
}

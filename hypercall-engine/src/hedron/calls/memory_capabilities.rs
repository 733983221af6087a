//! Memory as NOVA kept it: capabilities with a history, of which the page tables are a copy.

use std::ops::Range;

use crate::hedron::abi::{Block, PAGE_SIZE, Rights};
use crate::hedron::objects::PageIn;
use crate::hedron::space::{Entry, EntryKey, Grant, PageTable};
use crate::hedron::{Kernel, Mapping, PdId, Table};

/// The fewest blocks that make up `pages`, each aligned in the frames too.
fn blocks(mut pages: Range<u64>, mut frame: u64) -> impl Iterator<Item = (Block, u64)> {
    std::iter::from_fn(move || {
        let fitting = pages.end.checked_sub(pages.start)?.checked_ilog2()?;
        let order = fitting.min((pages.start | frame).trailing_zeros());
        let found = (Block::around(pages.start, order as u8), frame);
        (pages.start, frame) = (pages.start + (1 << order), frame + (1 << order));
        Some(found)
    })
}

impl Kernel {
    /// Gives a PD memory at boot. Pages that it holds already stay as they are.
    pub(in crate::hedron) fn add_memory_capabilities(&mut self, pd: PdId, mapping: &Mapping) {
        for (block, first_frame) in blocks(mapping.pages.clone(), mapping.first_frame) {
            if self.pds[pd].memory.overlapping(block).next().is_none() {
                let grant = Grant::Memory { first_frame, device: false, guest: false };
                self.add_entry(Entry { pd, block, rights: mapping.rights, grant, parent: None });
            }
        }
    }

    /// Makes the page tables show what is left of the entry.
    pub(super) fn mirror_memory(&mut self, Entry { pd, block, rights, grant, .. }: Entry) {
        let Grant::Memory { first_frame, .. } = grant else { return };
        let pages = block.range();
        if pages.end > self.rules.user_end / PAGE_SIZE {
            return;
        }
        let is_genode = self.rules.has_genode_extensions;
        for table in grant.tables() {
            // The first NOVA did not use the no-execute bit for threads.
            let extra =
                if table == Table::Host && !is_genode { Rights::EXECUTE } else { Rights::NONE };
            let mapping = (!rights.is_empty()).then(|| Mapping {
                pages: pages.clone(),
                first_frame,
                rights: rights.with(extra) & Rights::READ_WRITE_EXECUTE,
                delegable: true,
            });
            self.remap(pd, table, pages.clone(), mapping.as_slice());
            if is_genode && mapping.is_some() && pd != PdId::HYPERVISOR {
                self.change_page_tables(pd, table, &(0..0), PageTable::above(&pages));
            }
        }
    }

    /// Genode's roottask can delegate its UTCBs.
    pub(super) fn add_utcb_capability(&mut self, PageIn { pd, page }: PageIn, first_frame: u64) {
        let (pages, rights) = (page..page + 1, Rights::READ_WRITE);
        self.add_memory_capabilities(pd, &Mapping { pages, first_frame, rights, delegable: true });
    }

    /// Takes away such a capability and its copies.
    pub(in crate::hedron) fn revoke_utcb(&mut self, PageIn { pd, page }: PageIn, frame: u64) {
        let is_it = |key: &EntryKey| {
            let entry = self.derivations[*key];
            entry.parent.is_none()
                && matches!(entry.grant, Grant::Memory { first_frame, .. } if first_frame == frame)
        };
        let entry = self.pds.get(pd).and_then(|pd| pd.memory.covering(page)).filter(is_it);
        self.strip_rights(entry.into_iter().collect(), Rights::ALL);
    }

    /// The real kernel flushes a TLB by a pass through its scheduler.
    pub(super) fn shoot_down(&mut self, pd: PdId, guest: bool) {
        self.pds[pd].has_stale_guest_tlb |= guest;
        for cpu in &mut self.cpus {
            let running = cpu.running.and_then(|ec| self.ecs.get(ec));
            cpu.starts_over |= running.is_some_and(|ec| ec.pd == pd);
        }
    }

    /// Keeps other memory off a UTCB, with an entry that has no rights.
    pub(super) fn reserve_utcb_page(&mut self, PageIn { pd, page }: PageIn) {
        let (block, rights) = (Block::around(page, 0), Rights::NONE);
        self.add_entry(Entry { pd, block, rights, grant: Grant::Utcb, parent: None });
    }

    /// Any revocation frees a UTCB's address, although the page stays until it is replaced.
    pub(super) fn drop_utcb_reservations(&mut self, entries: &mut Vec<EntryKey>) -> bool {
        let before = entries.len();
        entries.retain(|key| {
            let entry = self.derivations[*key];
            if entry.grant == Grant::Utcb {
                self.derivations.remove(*key);
                self.pds[entry.pd].memory.remove(entry.block);
            }
            entry.grant != Grant::Utcb
        });
        entries.len() < before
    }
}

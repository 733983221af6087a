//! The end of the kernel's memory.

use crate::support::*;

const START: u64 = 1 << 44;

fn into_every_table(pd: Sel, range: Crd, address: u64) -> Result {
    let item = Item::delegate(range).with(Transfer::GUEST | Transfer::DEVICE);
    delegate(SELF, pd, item, Crd::memory(address, range.order(), Rights::RW)).map(drop)
}

/// Each page needs page tables of its own, which is what Hedron pays for.
fn map_pages_far_apart(pd: Sel) -> Result {
    (0..12_000).try_for_each(|index| into_every_table(pd, page(START, Rights::RW), index << 30))
}

/// A million runs of pages, which is what hedrun pays for.
fn map_one_page_many_times(pd: Sel) -> Result {
    const ORDER: u8 = 20;
    let copies = |order| Crd::memory(START, order, Rights::RW);
    for order in 0..ORDER {
        lend(SELF, copies(order), START + (PAGE_SIZE << order))?;
    }
    into_every_table(pd, copies(ORDER), START)
}

pub fn full_heap() {
    let pd = new_pd();
    alias(new_pages(&[7]), Rights::RW, START);
    say("delegating ever more", map_pages_far_apart(pd).and_then(|()| map_one_page_many_times(pd)));
    say("an earlier mapping", at(START).get());
}

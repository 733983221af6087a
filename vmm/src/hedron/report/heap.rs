//! Who has filled the kernel's heap.

use std::cmp::Reverse;

use hypercall_engine::hedron::{Completion, Holdings, Kernel, PdId, Refusal, Remark};

use super::section;
use crate::size::Size;

const PDS_SHOWN: usize = 5;

/// None unless the hypercall has failed, or lost an item, for want of heap.
pub fn full_heap(kernel: &Kernel, completion: &Completion) -> Option<String> {
    let of_items = completion.remarks.iter().filter_map(|remark| match remark {
        Remark::ItemFailed(refusal) => Some(refusal),
        _ => None,
    });
    let mut refusals = completion.result.as_ref().err().into_iter().chain(of_items);
    let refusal = refusals.find(|refusal| matches!(refusal, Refusal::HeapFull { .. }))?;
    let mut holders: Vec<_> = kernel.holdings().filter(|(_, held)| held.bytes > 0).collect();
    holders.sort_by_key(|(_, held)| Reverse(held.bytes));
    let rest = holders.split_off(holders.len().min(PDS_SHOWN));
    let bytes = Size(rest.iter().map(|(_, held)| held.bytes).sum());
    let rest = (!rest.is_empty()).then(|| format!("{} more PDs hold {bytes}", rest.len()));
    let heading = format!("{} gets OOM from {}: {refusal}", completion.ec, completion.call.name());
    Some(section(&heading, holders.into_iter().map(describe).chain(rest)).join("\n"))
}

fn describe((pd, held): (PdId, Holdings)) -> String {
    let kinds = [
        ("PDs", held.pds),
        ("ECs", held.ecs),
        ("other objects", held.other_objects),
        ("copied capabilities", held.capabilities),
        ("page tables", held.page_tables),
    ];
    let counts =
        kinds.iter().filter(|kind| kind.1 > 0).map(|(name, count)| format!("{name}: {count}"));
    format!("{pd} holds {} ({})", Size(held.bytes), counts.collect::<Vec<_>>().join(", "))
}

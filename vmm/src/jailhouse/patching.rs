//! Writing images to memory, for KVM with traps in place of their hypercall instructions.

use std::ops::Range;

use hedrun_memory::{GuestPhysical, HostPhysical};
use hypercall_engine::jailhouse::config::MemoryRegion;

use super::load::Placed;
use super::state::State;
use super::{hypercall_scan, trace};
use crate::error::{Context, Error};

/// How much of a region is searched for hypercalls at once.
const CHUNK: u64 = 1 << 20;
/// Bounds the time that an image can make the search take.
const MOST_SITES: usize = 10_000;

pub fn load(state: &mut State, item: Placed) -> Result<(), Error> {
    state.board.memory.write(item.physical, &item.bytes).cannot("load an image")?;
    if item.may_be_code && state.spaces.uses_kvm() {
        patch(state, &item, 0..item.bytes.len(), &mut 0)?;
    }
    Ok(())
}

/// For memory that a root cell has filled.
pub fn patch_regions(state: &mut State, regions: &[MemoryRegion]) -> Result<(), Error> {
    let (margin, mut seen) = (hypercall_scan::CONTEXT as u64, 0);
    for region in regions {
        let whole = region.physical_range();
        let mut next = whole.start;
        while let Some(touched) = state.board.memory.first_touched(next..whole.end) {
            next = touched.end.min(touched.start + CHUNK);
            let first = touched.start.saturating_sub(margin).max(whole.start);
            let mut bytes = vec![0; ((next + margin).min(whole.end) - first) as usize];
            let physical = HostPhysical(first);
            state.board.memory.read(physical, &mut bytes).cannot("read a cell's memory")?;
            let address = GuestPhysical(region.address) + (first - whole.start);
            let own = (touched.start - first) as usize..(next - first) as usize;
            patch(state, &Placed { address, physical, bytes, may_be_code: true }, own, &mut seen)?;
            if seen > MOST_SITES {
                return Ok(());
            }
        }
    }
    Ok(())
}

/// `seen` counts the places that look like a hypercall.
fn patch(
    state: &mut State,
    code: &Placed,
    offsets: Range<usize>,
    seen: &mut usize,
) -> Result<(), Error> {
    for (offset, is_call) in
        hypercall_scan::find(&code.bytes).filter(|(at, _)| offsets.contains(at))
    {
        let address = code.address + offset as u64;
        *seen += 1;
        if *seen > MOST_SITES {
            state.warn(format_args!(
                "the search for hypercalls ends at {address:#x}, after {MOST_SITES} of them. \
                     Use --hypercalls step"
            ));
            break;
        }
        trace::site(&state.view(), address.0, is_call);
        if is_call {
            let written = state
                .board
                .memory
                .write(code.physical + offset as u64, &hypercall_scan::TRAP_PREFIX);
            written.cannot("put a trap in an image")?;
        }
    }
    Ok(())
}

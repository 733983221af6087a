//! Walking the stack of 64-bit x86 code, by unwind tables or else by frame pointers.

use std::iter;
use std::sync::Arc;

use super::symbols::{Base, Place, Unwind};
use super::{Frame, Memory, Symbols};

/// How many calls are followed, and how many lines are shown of them.
const DEEPEST: usize = 100_000;
const MOST_LINES: usize = 24;
/// How many functions a hypercall library may have between its user and the instruction.
const DEEPEST_WRAPPER: usize = 5;

/// Where a thread is. `rip` may be any byte of the instruction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StackTop {
    pub rip: u64,
    pub rsp: u64,
    pub rbp: u64,
}

/// One function that was really called, with those inlined into it.
struct Activation {
    top: StackTop,
    place: Option<Arc<Place>>,
}

impl Activation {
    fn frames(&self) -> Vec<Frame> {
        self.place.as_ref().map_or_else(|| vec![Frame::unknown(self.top.rip)], |p| p.frames.clone())
    }

    fn caller(&self, symbols: &Symbols, memory: &dyn Memory) -> Option<Self> {
        let StackTop { rip, rsp, rbp } = self.top;
        let is_mapped = |address| memory.read(address, &mut [0]) == 1;
        let rule = match &self.place {
            Some(place) => place.unwind.unwrap_or(Unwind::FRAME_POINTER),
            None if is_mapped(rip) => Unwind::FRAME_POINTER,
            None => Unwind::JUST_CALLED,
        };
        let base = if rule.base == Base::Rsp { rsp } else { rbp };
        let caller_rsp = base.checked_add_signed(rule.offset).filter(|above| *above > rsp)?;
        let saved = |offset| memory.read_u64(caller_rsp.checked_add_signed(offset)?);
        // One byte back is within the call, which may be the last instruction of its line.
        let rip = saved(rule.return_address?)?.checked_sub(1)?;
        let top = StackTop { rip, rsp: caller_rsp, rbp: rule.rbp.and_then(saved).unwrap_or(rbp) };
        let place = symbols.locate(rip, memory);
        // Past a thread's first function there is only junk.
        (place.is_some() || self.place.is_none() && is_mapped(rip)).then_some(Self { top, place })
    }
}

fn walk<'a>(
    top: StackTop,
    symbols: &'a Symbols,
    memory: &'a dyn Memory,
) -> impl Iterator<Item = Activation> + 'a {
    let first = Activation { top, place: symbols.locate(top.rip, memory) };
    iter::successors(Some(first), |callee| callee.caller(symbols, memory))
}

/// The line that made a hypercall. Its instruction is mostly in a library, so this is the first
/// caller in another source file, or failing that the function that has the instruction.
pub fn call_site(top: StackTop, symbols: &Symbols, memory: &dyn Memory) -> Frame {
    let Some(place) = symbols.locate(top.rip, memory) else { return Frame::unknown(top.rip) };
    let outside = place.frames[0].source.as_ref().and_then(|(library, _)| {
        let first_outside = |place: &Place| {
            let is_outside =
                |frame: &&Frame| frame.source.as_ref().is_some_and(|(file, _)| file != library);
            place.frames.iter().find(is_outside).cloned()
        };
        first_outside(&place).or_else(|| {
            let callers = walk(top, symbols, memory).skip(1).take(DEEPEST_WRAPPER);
            callers.map_while(|caller| caller.place).find_map(|place| first_outside(&place))
        })
    });
    outside.unwrap_or_else(|| place.frames[place.frames.len() - 1].clone())
}

/// A line for each function, innermost first.
pub struct Backtrace(pub Vec<String>);

impl Backtrace {
    pub fn take(top: StackTop, symbols: &Symbols, memory: &dyn Memory) -> Self {
        let mut lines = Vec::new();
        let mut stack = walk(top, symbols, memory).take(DEEPEST).peekable();
        while let Some(activation) = stack.next() {
            if lines.len() >= MOST_LINES {
                lines.push(format!("from {} more calls", 1 + stack.count()));
                break;
            }
            for frame in activation.frames() {
                lines.push(format!("{} {frame}", if lines.is_empty() { "in" } else { "from" }));
            }
            let repeats =
                iter::from_fn(|| stack.next_if(|next| next.top.rip == activation.top.rip));
            lines.extend(match repeats.count() {
                0 => None,
                count => Some(format!("from the same call {count} more times")),
            });
        }
        Self(lines)
    }
}

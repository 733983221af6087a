//! Walking the stack of 64-bit x86 code, by unwind tables or else by frame pointers.

use std::iter;
use std::path::Path;
use std::sync::Arc;

use super::symbols::{Base, Place, Unwind};
use super::{Frame, Memory, Symbols};

/// How many calls are followed, and how many lines are shown of them.
const DEEPEST: usize = 100_000;
const MOST_LINES: usize = 24;
/// How many functions a hypercall library may have between its user and the instruction.
const DEEPEST_WRAPPER: usize = 5;
const MOST_SITES: usize = 4;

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
    /// It has called nothing: whoever made the stack has put it there as the place to return to.
    is_last: bool,
}

impl Activation {
    fn frames(&self) -> Vec<Frame> {
        self.place.as_ref().map_or_else(|| vec![Frame::unknown(self.top.rip)], |p| p.frames.clone())
    }

    fn caller(&self, symbols: &Symbols, memory: &dyn Memory) -> Option<Self> {
        let StackTop { rip, rsp, rbp } = (!self.is_last).then_some(self.top)?;
        let is_mapped = |address| memory.read(address, &mut [0]) == 1;
        let rule = match &self.place {
            Some(place) => place.unwind.unwrap_or(Unwind::FRAME_POINTER),
            None if is_mapped(rip) => Unwind::FRAME_POINTER,
            None => Unwind::JUST_CALLED,
        };
        let base = if rule.base == Base::Rsp { rsp } else { rbp };
        let caller_rsp = base.checked_add_signed(rule.offset).filter(|above| *above > rsp)?;
        let saved = |offset| memory.read_u64(caller_rsp.checked_add_signed(offset)?);
        let returns_to = saved(rule.return_address?)?;
        let is_last = !follows_a_call(returns_to, memory);
        // One byte back is within the call, which may be the last instruction of its line.
        let rip = returns_to - u64::from(!is_last);
        let top = StackTop { rip, rsp: caller_rsp, rbp: rule.rbp.and_then(saved).unwrap_or(rbp) };
        let place = symbols.locate(rip, memory);
        // Past a thread's first function there is only junk.
        (place.is_some() || self.place.is_none() && is_mapped(rip)).then_some(Self {
            top,
            place,
            is_last,
        })
    }
}

fn follows_a_call(address: u64, memory: &dyn Memory) -> bool {
    const DIRECT: u8 = 0xe8;
    const INDIRECT: u8 = 0xff;
    // Without its prefixes, a call has up to seven bytes.
    (2..=7).filter_map(|length| address.checked_sub(length)).any(|start| {
        let mut code = [0; 2];
        memory.read(start, &mut code);
        match code {
            [DIRECT, _] => address - start == 5,
            [opcode, operands] => opcode == INDIRECT && operands >> 3 & 7 == 2,
        }
    })
}

fn walk<'a>(
    top: StackTop,
    symbols: &'a Symbols,
    memory: &'a dyn Memory,
) -> impl Iterator<Item = Activation> + 'a {
    let first = Activation { top, place: symbols.locate(top.rip, memory), is_last: false };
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

/// The [`call_site`], and after it the first caller in each further source file: a library may have
/// several layers. It ends at a file that has been seen, or back in the directory of the instruction.
pub fn call_sites(top: StackTop, symbols: &Symbols, memory: &dyn Memory) -> Vec<Frame> {
    let mut sites = vec![call_site(top, symbols, memory)];
    let frames = walk(top, symbols, memory).take(2 * DEEPEST_WRAPPER).flat_map(|it| it.frames());
    let mut files: Vec<Arc<str>> = Vec::new();
    let directory = |file: &str| Path::new(file).parent().map(Path::to_owned);
    for frame in frames {
        let Some((file, _)) = &frame.source else { break };
        if files.last() == Some(file) {
            continue;
        }
        let is_home =
            |file: &str| files.first().is_some_and(|first| directory(first) == directory(file));
        let is_back = is_home(file) && files.last().is_some_and(|last| !is_home(last));
        if files.contains(file) || is_back || sites.len() == MOST_SITES {
            break;
        }
        files.push(Arc::clone(file));
        sites.extend((files.len() > 2).then_some(frame));
    }
    sites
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

//! What the instruction and the address space tell of the exception that killed an EC.

use std::collections::VecDeque;

use hypercall_engine::hedron::abi::{PAGE_SIZE, Registers, USER_PAGES};
use hypercall_engine::hedron::{Death, Ec, Event, Mapping, Table};
use hypercall_engine::x86::vector::{GP, SS};

use super::{protection, section};
use crate::debug::instruction;
use crate::hedron::state_view::StateView;

/// How many mappings are shown on each side of a fault.
const NEIGHBOURS: usize = 2;
/// A function may use this much below its stack pointer.
const RED_ZONE: u64 = 128;

pub fn explain(state: &StateView<'_>, ec: &Ec, death: Death) -> Vec<String> {
    let registers = ec.user_registers();
    let decoded = instruction::decode(&state.address_space(ec.pd), registers.rip);
    let mut lines = Vec::from_iter(decoded.map(|decoded| {
        format!("instruction at {:#x}: {}", registers.rip, instruction::text(&decoded))
    }));
    match death.event() {
        Some(Event::Exception { vector: GP | SS, .. }) => {
            lines.extend(protection::cause(decoded, ec, &state.address_space(ec.pd)));
        }
        Some(Event::Exception { vector: Event::PAGE_FAULT, address, .. }) => {
            lines.extend(stack_hint(&registers, address));
            let heading = format!("mappings of {} around {address:#x}:", ec.pd);
            lines.extend(section(&heading, mappings_around(state, ec, address / PAGE_SIZE)));
        }
        Some(Event::Startup) => {
            lines.push(
                "a global EC gets its first rip from the handler of its startup event".into(),
            );
        }
        _ => {}
    }
    lines
}

fn stack_hint(registers: &Registers, address: u64) -> Option<String> {
    let near_stack =
        registers.rsp.saturating_sub(RED_ZONE)..registers.rsp.saturating_add(PAGE_SIZE);
    (near_stack.contains(&address) && address != registers.rip).then(|| {
        format!(
            "the address is at rsp ({:#x}): a stack overflow, or no stack at all",
            registers.rsp
        )
    })
}

fn mappings_around(state: &StateView<'_>, ec: &Ec, page: u64) -> Vec<String> {
    let mut mappings = state.kernel.mappings(ec.pd, Table::Host, 0..USER_PAGES).peekable();
    let mut below = VecDeque::new();
    while let Some(mapping) = mappings.next_if(|mapping| mapping.pages.end <= page) {
        below.truncate(NEIGHBOURS - 1);
        below.push_front(mapping);
    }
    let line = |mapping: Mapping| {
        let [start, end, physical] = [mapping.pages.start, mapping.pages.end, mapping.first_frame]
            .map(|page| page * PAGE_SIZE);
        format!("{start:#014x}-{end:#014x} {} physical {physical:#x}", mapping.rights.letters())
    };
    let here = match mappings.next_if(|mapping| mapping.pages.contains(&page)) {
        Some(mapping) => format!("{}  <- the fault", line(mapping)),
        None => "nothing  <- the fault".into(),
    };
    let above = mappings.take(NEIGHBOURS).map(line);
    below.into_iter().rev().map(line).chain([here]).chain(above).collect()
}

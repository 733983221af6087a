//! The kernel's objects as rows of JSON, and as a graph.

use std::collections::BTreeSet;

use hypercall_engine::hedron::abi::{PAGE_SIZE, USER_PAGES};
use hypercall_engine::hedron::{Capability, CpuId, Kernel, Object, PdId, Table};
use serde_json::{Value, json};

use super::report;
use super::state_view::StateView;
use crate::debug::call_site;

const MOST_ROWS: usize = 100_000;

fn rows(mut all: impl Iterator<Item = Value>) -> Value {
    let mut rows: Vec<_> = all.by_ref().take(MOST_ROWS).collect();
    rows.extend(all.next().map(|_| json!({"truncated": "further rows are left out"})));
    rows.into()
}

fn hex(value: u64) -> String {
    format!("{value:#x}")
}

pub fn pds(kernel: &Kernel) -> Value {
    rows(kernel.pds().map(|(pd, passthrough)| {
        let mappings = kernel.mappings(pd, Table::Host, 0..USER_PAGES);
        json!({
            "pd": pd.0,
            "passthrough": passthrough,
            "capabilities": kernel.capabilities(pd).count(),
            "pages": mappings.map(|mapping| mapping.pages.end - mapping.pages.start).sum::<u64>(),
        })
    }))
}

pub fn ecs(state: &StateView<'_>) -> Value {
    rows(state.kernel.ecs().map(|(id, ec)| {
        let site = call_site(report::stack_top(ec), state.symbols, &state.address_space(ec.pd));
        json!({
            "ec": id.0,
            "kind": report::role(id, ec),
            "pd": ec.pd.0,
            "cpu": ec.cpu.0,
            "state": report::doing(state.kernel, id, ec),
            "at": site.to_string(),
        })
    }))
}

fn rights(kernel: &Kernel, capability: &Capability) -> String {
    capability
        .object
        .map_or("access".into(), |object| kernel.name_rights(object.kind(), capability.rights))
}

pub fn capabilities(kernel: &Kernel, pds: &[PdId]) -> Value {
    rows(pds.iter().flat_map(|pd| {
        kernel.capabilities(*pd).map(|capability| {
            let range = capability.block.range();
            json!({
                "pd": pd.0,
                "space": if capability.object.is_some() { "objects" } else { "ports" },
                "base": hex(range.start),
                "count": range.end - range.start,
                "object": capability.object.map(|object| object.to_string()),
                "rights": rights(kernel, &capability),
                "from_pd": capability.parent.map(|(pd, _)| pd.0),
                "from_base": capability.parent.map(|(_, base)| hex(base)),
            })
        })
    }))
}

pub fn mappings(kernel: &Kernel, pds: &[PdId]) -> Value {
    let spaces = pds.iter().flat_map(|pd| Table::ALL.map(|table| (*pd, table)));
    rows(spaces.flat_map(|(pd, table)| {
        kernel.mappings(pd, table, 0..USER_PAGES).map(move |mapping| {
            json!({
                "pd": pd.0,
                "table": table.to_string(),
                "start": hex(mapping.pages.start * PAGE_SIZE),
                "end": hex(mapping.pages.end * PAGE_SIZE),
                "rights": mapping.rights.letters(),
                "physical": hex(mapping.first_frame * PAGE_SIZE),
            })
        })
    }))
}

pub fn semaphores(kernel: &Kernel) -> Value {
    rows(kernel.sms().map(|(id, sm)| {
        json!({
            "sm": id.0,
            "pd": sm.origin.0.0,
            "selector": hex(sm.origin.1.0),
            "count": sm.count,
            "waiters": sm.waiters.iter().map(|ec| ec.0).collect::<Vec<_>>(),
        })
    }))
}

pub fn queues(kernel: &Kernel) -> Value {
    rows((0..kernel.config().cpus as u16).flat_map(|cpu| {
        let view = kernel.cpu(CpuId(cpu));
        [view.current].into_iter().chain(view.ready).filter_map(move |id| {
            let sc = kernel.sc(id)?;
            Some(json!({
                "cpu": cpu,
                "sc": id.0,
                "current": id == view.current,
                "priority": sc.priority,
                "ec": sc.ec.map(|ec| ec.0),
            }))
        })
    }))
}

/// Solid arrows are capabilities, and dashed ones say what an object is bound to. No text in it
/// comes from the guest.
pub fn graph(kernel: &Kernel) -> String {
    let mut objects: BTreeSet<_> = kernel.pds().map(|(pd, _)| Object::Pd(pd)).collect();
    let mut lines = vec!["digraph capabilities {".into(), "  rankdir=LR;".into()];
    let held = kernel.pds().flat_map(|(pd, _)| kernel.capabilities(pd).map(move |c| (pd, c)));
    for (count, (pd, capability)) in held.enumerate() {
        let Some(object) = capability.object else { continue };
        if count >= MOST_ROWS {
            lines.push(r#"  label="further capabilities are left out";"#.into());
            break;
        }
        objects.insert(object);
        let label = format!("{:#x} {}", capability.block.base(), rights(kernel, &capability));
        lines.push(format!(r#"  "{pd}" -> "{object}" [label="{label}"];"#));
    }
    for object in objects {
        let (shape, bound_to) = match object {
            Object::Pd(_) => ("box", None),
            Object::Ec(ec) => ("ellipse", kernel.ec(ec).map(|ec| Object::Pd(ec.pd))),
            Object::Sc(sc) => ("hexagon", kernel.sc(sc).and_then(|sc| sc.ec).map(Object::Ec)),
            Object::Pt(pt) => ("cds", kernel.portal_handler(pt).map(Object::Ec)),
            Object::Sm(_) => ("diamond", None),
            Object::Kp(_) => ("note", None),
            Object::Vcpu(id) => ("octagon", kernel.ec(id.ec()).map(|ec| Object::Pd(ec.pd))),
        };
        lines.push(format!(r#"  "{object}" [shape={shape}];"#));
        lines.extend(bound_to.map(|other| format!(r#"  "{object}" -> "{other}" [style=dashed];"#)));
    }
    lines.join("\n") + "\n}"
}

//! What an EC waits for.

use std::collections::BTreeSet;

use hypercall_engine::hedron::{Activity, Ec, EcId, EcKind, Hypercall, Kernel, Request, SmId};

const LONGEST_CHAIN: usize = 32;

/// Follows the EC's name in a sentence.
pub fn doing(kernel: &Kernel, id: EcId, ec: &Ec) -> String {
    let message = |request| match request {
        Request::Call { portal, .. } => format!("its call through portal {portal}"),
        Request::OutOfMemory(_) => "its call for more quota".into(),
        Request::Event(event) => format!("its event {}, {event}", event.number()),
    };
    let has_sc = || kernel.scs().any(|(_, sc)| sc.ec == Some(id));
    match ec.activity {
        Activity::Dead(death) => format!("is dead: {death}"),
        Activity::Ready if kernel.cpu(ec.cpu).running == Some(id) => "is running".into(),
        Activity::Ready | Activity::Sending(_) if ec.kind == EcKind::Global && !has_sc() => {
            "has no SC to run on".into()
        }
        Activity::Ready => "is ready to run".into(),
        Activity::Receiving if ec.kind == EcKind::Local => "waits for a call".into(),
        Activity::Receiving => "has made a reply, which blocks a global EC for good".into(),
        Activity::Sending(request) => match kernel.awaited_handler(id) {
            Some(handler) => format!("waits for {handler} to take {}", message(request)),
            None => format!("is about to send {}", message(request)),
        },
        Activity::AwaitingReply { handler, .. }
            if matches!(ec.hypercall(), Some(Hypercall::RunVcpu { .. })) =>
        {
            format!("waits for an exit of its vCPU, {handler}")
        }
        Activity::AwaitingReply { handler, request } => {
            format!("waits for {handler} to reply to {}", message(request))
        }
        Activity::Down { sm, deadline, .. } => {
            let limit = if deadline.is_some() { "with a deadline" } else { "without a deadline" };
            format!("waits on {} {limit}", semaphore(kernel, sm))
        }
    }
}

fn semaphore(kernel: &Kernel, id: SmId) -> String {
    let origin = kernel.sm(id).map(|sm| format!(" (selector {} of {})", sm.origin.1, sm.origin.0));
    let vector = kernel.vectors().find(|(_, sm)| *sm == id);
    let interrupt = vector.map(|(vector, _)| format!(" for an interrupt on {vector}"));
    format!("semaphore {id}{}{}", origin.unwrap_or_default(), interrupt.unwrap_or_default())
}

/// The EC that this one waits for, and the words that lead to it. A semaphore that was taken and
/// not yet given back counts as a lock.
fn next_link(kernel: &Kernel, id: EcId) -> Option<(EcId, String)> {
    let next = match kernel.ec(id)?.activity {
        Activity::Down { sm, .. } => {
            let taker = kernel.sm(sm)?.taken_by?;
            (taker, format!(" -> {sm}, last taken by {taker}"))
        }
        _ => kernel.awaited_handler(id).map(|handler| (handler, format!(" -> {handler}")))?,
    };
    Some(next)
}

/// A line for each chain of ECs that wait for one another.
pub fn chains(kernel: &Kernel, ecs: impl Iterator<Item = EcId>) -> Vec<String> {
    let mut shown = BTreeSet::new();
    let chain = |start: EcId| {
        let (mut line, mut members) = (start.to_string(), vec![start]);
        let mut link = Some(next_link(kernel, start).filter(|_| shown.insert(start))?);
        while let Some((next, words)) = link.take().filter(|_| members.len() < LONGEST_CHAIN) {
            line += &words;
            if members.contains(&next) {
                // An EC that waits again on a semaphore that it took is mostly just being signalled.
                return (members.len() > 1).then(|| line + ", which closes a cycle");
            }
            members.push(next);
            shown.insert(next);
            link = next_link(kernel, next);
        }
        if let Some(Activity::Down { sm, .. }) = kernel.ec(*members.last()?).map(|ec| ec.activity) {
            line += &format!(" -> {sm}");
        }
        Some(line)
    };
    ecs.filter_map(chain).collect()
}

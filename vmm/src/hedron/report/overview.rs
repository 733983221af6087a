//! What all ECs are doing, with the likely culprits first.

use std::collections::HashMap;
use std::mem::discriminant;

use hypercall_engine::hedron::{Activity, Ec, EcId, EcKind};

use super::{backtrace, doing, failures, last_hypercalls, name, repeated_event, section, waiting};
use crate::hedron::state_view::StateView;

/// How many ECs are shown with their details, and how many are looked at.
const MOST_SHOWN: usize = 32;
const MOST_EXAMINED: usize = 1024;
/// Two ECs in one place are more often the problem than a pool of workers.
const FEWEST_FOLDED: usize = 3;
const MOST_NAMED: usize = 8;

fn rank(state: &StateView<'_>, id: EcId, ec: &Ec) -> u8 {
    match ec.activity {
        _ if repeated_event(state, id, ec).is_some() => 0,
        Activity::Ready if state.kernel.cpu(ec.cpu).running == Some(id) => 1,
        Activity::Dead(_) => 2,
        Activity::Ready => 3,
        Activity::Sending(_) | Activity::AwaitingReply { .. } => 4,
        Activity::Receiving | Activity::Down { .. } => 5,
    }
}

/// ECs that do the same with the same calls on their stacks.
struct Group<'a> {
    first: (EcId, &'a Ec),
    place: Vec<String>,
    others: Vec<(EcId, &'a Ec)>,
}

fn groups<'a>(state: &StateView<'_>, ecs: &[(EcId, &'a Ec)]) -> Vec<Group<'a>> {
    let (mut groups, mut known) = (Vec::<Group<'a>>::new(), HashMap::new());
    for &(id, ec) in ecs {
        let place = backtrace(state, ec);
        let key = (rank(state, id, ec), discriminant(&ec.activity), place.clone());
        let index = *known.entry(key).or_insert(groups.len());
        match groups.get_mut(index) {
            Some(group) => group.others.push((id, ec)),
            None => groups.push(Group { first: (id, ec), place, others: Vec::new() }),
        }
    }
    let unfold = |mut group: Group<'a>| {
        let few = if group.others.len() + 1 < FEWEST_FOLDED {
            std::mem::take(&mut group.others)
        } else {
            Vec::new()
        };
        let place = group.place.clone();
        let singles = few.into_iter().map(move |first| Group {
            first,
            place: place.clone(),
            others: Vec::new(),
        });
        [group].into_iter().chain(singles)
    };
    groups.into_iter().flat_map(unfold).collect()
}

fn describe(state: &StateView<'_>, group: Group<'_>, has_suspects: bool) -> Vec<String> {
    let Group { first: (id, ec), place, others } = group;
    let heading = format!("{} {}", name(state, id, ec), doing(state.kernel, id, ec));
    let mut details = Vec::from_iter(repeated_event(state, id, ec));
    match ec.activity {
        // It has had its report.
        Activity::Dead(_) => {}
        Activity::Receiving | Activity::Down { .. } if has_suspects => details.extend(place),
        _ => details.extend(place.into_iter().chain(last_hypercalls(state, id))),
    }
    if !others.is_empty() {
        let named =
            others.iter().take(MOST_NAMED).map(|(id, ec)| format!("{id} ({}, {})", ec.pd, ec.cpu));
        let more = if others.len() > MOST_NAMED { ", ..." } else { "" };
        let named = named.collect::<Vec<_>>().join(", ");
        details.push(format!("{} more ECs are in the same state: {named}{more}", others.len()));
    }
    [heading].into_iter().chain(details.iter().map(|line| format!("  {line}"))).collect()
}

/// Leaves out the handlers that merely wait for a call.
pub fn overview(state: &StateView<'_>) -> Vec<String> {
    let is_idle = |ec: &Ec| ec.kind == EcKind::Local && ec.activity == Activity::Receiving;
    let ecs = state
        .kernel
        .ecs()
        .filter(|(_, ec)| !matches!(ec.activity, Activity::Dead(death) if death.is_intended()));
    let (idle, mut listed): (Vec<_>, Vec<_>) = ecs.partition(|(_, ec)| is_idle(ec));
    listed.sort_by_cached_key(|(id, ec)| rank(state, *id, ec));
    let mut shown = groups(state, &listed[..listed.len().min(MOST_EXAMINED)]);
    shown.truncate(MOST_SHOWN);

    let starts = shown.iter().map(|group| group.first.0);
    let mut lines = section("who waits for whom:", waiting::chains(state.kernel, starts));
    let left_out = listed.len() - shown.iter().map(|group| 1 + group.others.len()).sum::<usize>();
    // If some run or have died, the others mostly wait because of them.
    let is_suspect = |(id, ec): &&(EcId, &Ec)| rank(state, *id, ec) <= 2;
    let suspects: Vec<_> =
        listed.iter().take_while(is_suspect).take(MOST_SHOWN).map(|it| it.0).collect();
    lines.extend(shown.into_iter().flat_map(|group| describe(state, group, !suspects.is_empty())));
    if left_out > 0 {
        lines.push(format!("{left_out} more ECs are not listed"));
    }
    match idle.len() {
        0 if listed.is_empty() => lines.push("no EC is left".into()),
        0 => {}
        1 => lines.push("1 local EC waits for a call".into()),
        count => lines.push(format!("{count} local ECs wait for calls")),
    }
    if listed.iter().any(|(_, ec)| !matches!(ec.activity, Activity::Dead(_))) {
        lines.extend(failures(state, &suspects));
    }
    lines
}

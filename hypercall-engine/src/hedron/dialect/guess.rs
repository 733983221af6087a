//! Which dialect a roottask was written for, going by its first hypercalls.

use super::{Api, Rules};
use crate::hedron::abi::{Block, ROOT_EC, ROOT_PD, ROOT_SC, Registers, SELECTORS, Selector, Space};
use crate::hedron::hypercall::{AssignGsi, CreateEc, CreateVcpu, GenodeCall};
use crate::hedron::{Hypercall, Kernel};

const REMEMBERED: usize = 32;

/// The dialects with public roottasks come first.
const BY_LIKELIHOOD: [Api; 11] = [
    Api::V7_0,
    Api::V4_3,
    Api::V2_0,
    Api::Nre,
    Api::Genode,
    Api::V13_2,
    Api::V8_4,
    Api::V6_0,
    Api::V5_6,
    Api::HedronProposal,
    Api::NovaProposal,
];
const _: () = assert!(BY_LIKELIHOOD.len() == Api::ALL.len());

/// The registers of the root PD's first hypercalls.
#[derive(Clone, Default)]
pub struct FirstCalls(Vec<Registers>);

impl FirstCalls {
    pub fn add(&mut self, registers: &Registers) {
        if self.0.len() < REMEMBERED {
            self.0.push(*registers);
        }
    }

    /// How many in a row make sense: each exists, sets no bit that it does not use, and names only
    /// selectors that the calls before it can have filled.
    fn understood_by(&self, rules: &Rules) -> usize {
        let single = |selector: Selector| Block::around(selector.0, 0);
        let mut filled = [ROOT_PD, ROOT_EC, ROOT_SC].map(single).to_vec();
        if rules.has_genode_extensions {
            // Its roottask finds its PD's selector in the HIP, where Hedron has the number of selectors.
            filled.push(single(Selector(SELECTORS)));
        }
        let makes_sense = |registers: &&Registers| {
            let call = rules.decode(registers);
            let is_unused = |bit: u8| {
                let rdi = registers.rdi & !(1 << bit);
                rdi != registers.rdi && rules.decode(&Registers { rdi, ..**registers }) == call
            };
            let Some((new, named)) = selectors(call) else { return false };
            let is_filled =
                |selector| filled.iter().any(|block| block.overlap(single(selector)).is_some());
            let valid = !(0..64).any(is_unused) && named.into_iter().all(is_filled);
            filled.extend(new.map(single));
            if let Hypercall::Delegate { window, .. } = call
                && window.space() == Some(Space::Objects)
            {
                filled.push(window.block());
            }
            valid
        };
        self.0.iter().take_while(makes_sense).count()
    }
}

/// The selector that a call fills, and those that must hold something. None if there is no such call.
fn selectors(call: Hypercall) -> Option<(Option<Selector>, Vec<Selector>)> {
    use Hypercall::*;
    let makes = |new, named: &[Selector]| Some((Some(new), named.to_vec()));
    let uses = |named: &[Selector]| Some((None, named.to_vec()));
    match call {
        Unknown { .. } | UnknownOperation { .. } | Withdrawn(_) => None,
        CreatePd { new, parent: owner, .. }
        | CreateSm { new, owner, .. }
        | CreateKp { new, owner } => makes(new, &[owner]),
        CreateEc(self::CreateEc { new, pd, user_kp, xsave_kp, .. }) => {
            makes(new, &[&[pd], user_kp.as_slice(), xsave_kp.as_slice()].concat())
        }
        CreateSc { new, owner, ec: other, .. }
        | CreatePt { new, owner, ec: other, .. }
        | CreateSignal { new, owner, bound_to: other, .. } => makes(new, &[owner, other]),
        CreateVcpu(self::CreateVcpu { new, parent, state_kp, .. }) => {
            makes(new, &[parent, state_kp])
        }
        Reply { semaphore: named } | Revoke { remote: named, .. } => uses(named.as_slice()),
        Delegate { from, to, .. } | Genode(GenodeCall::DelegateItems { from, to, .. }) => {
            uses(&[from, to])
        }
        MapKp { kp, pd, .. } | MapKpInWindow { kp, pd, .. } => uses(&[kp, pd]),
        Call { portal: object, .. }
        | SetPortalId { portal: object, .. }
        | Recall { ec: object }
        | Help { ec: object, .. }
        | ScTime { sc: object }
        | Up { sm: object }
        | Down { sm: object, .. }
        | AssignGsi(self::AssignGsi { sm: object, .. })
        | AssignPci { pd: object, .. }
        | NamePd { pd: object, .. }
        | UnmapKp { kp: object }
        | RunVcpu { vcpu: object, .. }
        | PokeVcpu { vcpu: object } => uses(&[object]),
        _ => uses(&[]),
    }
}

impl Kernel {
    /// The dialects in which the roottask's first hypercalls make more sense than in this one, the
    /// most likely first.
    pub fn likelier_dialects(&self) -> Vec<Api> {
        let scores = BY_LIKELIHOOD.map(|api| (api, self.first_calls.understood_by(api.rules())));
        let own = self.first_calls.understood_by(self.rules);
        let best = scores.iter().map(|(_, score)| *score).max().filter(|best| *best > own);
        scores.into_iter().filter(|(_, score)| Some(*score) == best).map(|(api, _)| api).collect()
    }
}

//! KVM answers CPUID itself, from a table that is fixed before its guest first runs. So hedrun asks
//! the VMM for each leaf beforehand.

use hedrun_kvm::CpuidLeaf;
use hypercall_engine::x86::cpuid::{features_ecx, leaf};

/// The first leaf of each range, whose EAX names the last, and the most leaves that are asked for.
const RANGES: [(u32, u32); 3] =
    [(leaf::VENDOR, 0x25), (leaf::HYPERVISOR_FIRST, 0x11), (leaf::EXTENDED_FIRST, 0x29)];

fn subleaves(leaf: u32) -> u32 {
    match leaf {
        leaf::XSAVE => 10,
        leaf::CACHES | leaf::TOPOLOGY_V2 | leaf::AMD_CACHES => 6,
        leaf::STRUCTURED_FEATURES
        | leaf::TOPOLOGY
        | leaf::RDT_MONITORING
        | leaf::RDT_ALLOCATION
        | leaf::SGX
        | leaf::PROCESSOR_TRACE
        | leaf::SOC_VENDOR
        | leaf::TLBS => 4,
        _ => 1,
    }
}

/// The VMM's answers so far.
#[derive(Default)]
pub struct CpuidTable {
    answers: Vec<CpuidLeaf>,
    /// Without a portal for CPUID, a question would kill the vCPU.
    has_no_one_to_ask: bool,
}

impl CpuidTable {
    /// The next leaf and subleaf. None once all are known.
    pub fn question(&self) -> Option<(u32, u32)> {
        let Some(last) = self.answers.last() else {
            return (!self.has_no_one_to_ask).then_some((0, 0));
        };
        let next_subleaf = last.subleaf.map_or(1, |subleaf| subleaf + 1);
        let range = RANGES.iter().rposition(|(first, _)| *first <= last.leaf)?;
        let (first, most) = RANGES[range];
        let highest = self.answers.iter().find(|answer| answer.leaf == first)?.registers[0];
        if self.has_no_one_to_ask {
            None
        } else if next_subleaf < subleaves(last.leaf) {
            Some((last.leaf, next_subleaf))
        } else if last.leaf < highest.min(first + most - 1) {
            Some((last.leaf + 1, 0))
        } else {
            RANGES.get(range + 1).map(|(first, _)| (*first, 0))
        }
    }

    pub fn resume(&mut self, answer: Option<[u32; 4]>, vmm_takes_cpuid: bool) {
        if let (Some((leaf, subleaf)), Some(registers)) = (self.question(), answer) {
            let subleaf = (subleaves(leaf) > 1).then_some(subleaf);
            self.answers.push(CpuidLeaf { leaf, subleaf, registers });
        }
        self.has_no_one_to_ask = !vmm_takes_cpuid;
    }

    /// A VMM that has given no answers may offer anything.
    pub fn may_offer_tsc_deadline(&self) -> bool {
        let features = self.answers.iter().find(|answer| answer.leaf == leaf::FEATURES);
        features.is_none_or(|answer| answer.registers[2] & features_ecx::TSC_DEADLINE != 0)
    }

    /// Empty if the VMM has given none.
    pub fn answers(&self) -> &[CpuidLeaf] {
        &self.answers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn asked(highest: impl Fn(u32) -> u32) -> Vec<(u32, u32)> {
        let mut table = CpuidTable::default();
        let next = || {
            let question = table.question()?;
            table.resume(Some([highest(question.0), 0, 0, 0]), true);
            Some(question)
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn each_range_is_asked_for_up_to_its_highest_leaf() {
        let questions = asked(|leaf| if leaf == 0 { 4 } else { 0 });
        let leaves: Vec<_> = questions.iter().map(|(leaf, _)| *leaf).collect();
        assert_eq!(leaves, [0, 1, 2, 3, 4, 4, 4, 4, 4, 4, 0x4000_0000, 0x8000_0000]);
        assert_eq!(questions[9], (4, 5));
    }

    #[test]
    fn no_vmm_can_overfill_the_table_of_kvm() {
        assert_eq!(asked(|_| u32::MAX).len(), 143);
    }
}

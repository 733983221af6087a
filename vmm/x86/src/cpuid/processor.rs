//! The processor that guests see, as a value that another host can take on.

use super::*;

pub(super) static ASSUMED: OnceLock<Processor> = OnceLock::new();

/// The leaf, subleaf and register of each set of features.
const FEATURE_SETS: [(u32, u32, usize, FeatureSet); 8] = [
    (1, 0, 2, LEAF_1_ECX),
    (1, 0, 3, LEAF_1_EDX),
    (7, 0, 1, LEAF_7_EBX),
    (7, 0, 2, LEAF_7_ECX),
    (7, 0, 3, LEAF_7_EDX),
    (7, 1, 0, LEAF_7_1_EAX),
    (XSAVE_LEAF, 1, 0, XSAVE_VARIANTS),
    (0x8000_0001, 0, 2, EXTENDED_1_ECX),
];

/// Each leaf and subleaf of CPUID that is not all zeroes, followed by its four registers.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Processor(pub Vec<[u32; 6]>);

impl Processor {
    pub fn present() -> Self {
        let table = cpuid_table(Identity { apic_id: 0, cr4: 0, xcr0: host_features().xcr0 });
        let rows = table.filter(|(.., registers)| *registers != [0; 4]);
        Self(
            rows.map(|(leaf, subleaf, [a, b, c, d])| [leaf, subleaf.unwrap_or(0), a, b, c, d])
                .collect(),
        )
    }

    pub(super) fn answer(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        let row = self.0.iter().find(|row| row[..2] == [leaf, subleaf]);
        row.map_or([0; 4], |&[_, _, a, b, c, d]| [a, b, c, d])
    }

    pub(super) fn features(&self) -> Features {
        Features {
            xcr0: u64::from(self.answer(XSAVE_LEAF, 0)[0]) | xcr0::X87 | xcr0::SSE,
            physical_address_bits: (self.answer(LAST_EXTENDED_LEAF, 0)[0] & 0xff).clamp(32, 52),
        }
    }

    /// The names of what it has and `other` lacks.
    fn beyond(&self, other: &Self) -> Vec<&'static str> {
        let missing = FEATURE_SETS.iter().flat_map(|&(leaf, subleaf, register, set)| {
            let bits =
                self.answer(leaf, subleaf)[register] & !other.answer(leaf, subleaf)[register];
            set.0.iter().filter(move |(_, bit)| bits >> bit & 1 != 0).map(|(name, _)| *name)
        });
        let [own, others] = [self, other].map(|it| it.features().xcr0);
        let differs = |number: u32| {
            own >> number & 1 != 0
                && self.answer(XSAVE_LEAF, number)[..2] != other.answer(XSAVE_LEAF, number)[..2]
        };
        let has_other_state = own & !others != 0 || (2..SUBLEAVES as u32).any(differs);
        missing.chain(has_other_state.then_some("the same XSAVE area")).collect()
    }

    /// Shows it to all guests of this process from now on, unless one has been assumed before. The error
    /// names what the host lacks for that.
    pub fn assume(self) -> Result<(), Vec<&'static str>> {
        let missing = self.beyond(&Self::present());
        missing.is_empty().then(|| _ = ASSUMED.set(self)).ok_or(missing)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_feature_is_named_only_if_the_host_lacks_it() {
        let with = |ecx| Processor(vec![[1, 0, 0, 0, ecx, 0]]);
        assert_eq!(with(1 << 28 | 1 << 12 | 1).beyond(&with(1 | 1 << 25)), ["FMA", "AVX"]);
        assert_eq!(Processor::present().beyond(&Processor::present()), [""; 0]);
    }
}

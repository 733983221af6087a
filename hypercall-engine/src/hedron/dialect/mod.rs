//! The versions of the interface. Each is a row of [`Rules`], which the codec and the handlers read.

mod codec;
mod genode_codec;
mod guess;
mod rules;

use std::fmt;

pub(super) use guess::FirstCalls;
pub(super) use rules::{GsiMode, Interrupts, KernelPages, Rules};

use super::abi::Registers;

/// A dialect of the hypercall interface.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Api {
    V2_0,
    V4_3,
    V5_6,
    V6_0,
    #[default]
    V7_0,
    V8_4,
    V13_2,
    /// 2.0 with the changes that were proposed in 2020.
    NovaProposal,
    /// 7.0 with the changes that were proposed in 2021.
    HedronProposal,
    /// The patched NOVA of the NOVA Runtime Environment.
    Nre,
    /// The NOVA of Genode 24.08.
    Genode,
}

impl Api {
    pub const ALL: &[Self] = &[
        Self::V2_0,
        Self::V4_3,
        Self::V5_6,
        Self::V6_0,
        Self::V7_0,
        Self::V8_4,
        Self::V13_2,
        Self::NovaProposal,
        Self::HedronProposal,
        Self::Nre,
        Self::Genode,
    ];

    pub(super) fn rules(self) -> &'static Rules {
        match self {
            Self::V2_0 => &rules::V2_0,
            Self::V4_3 => &rules::V4_3,
            Self::V5_6 => &rules::V5_6,
            Self::V6_0 => &rules::V6_0,
            Self::V7_0 => &rules::V7_0,
            Self::V8_4 => &rules::V8_4,
            Self::V13_2 => &rules::V13_2,
            Self::NovaProposal => &rules::NOVA_PROPOSAL,
            Self::HedronProposal => &rules::HEDRON_PROPOSAL,
            Self::Nre => &rules::NRE,
            Self::Genode => &rules::GENODE,
        }
    }

    pub fn name(self) -> &'static str {
        self.rules().name
    }

    /// One line on what sets it apart.
    pub fn summary(self) -> &'static str {
        self.rules().summary
    }

    /// The version as the HIP has it.
    pub fn number(self) -> u32 {
        self.rules().version
    }

    /// In bytes, on a machine with so much RAM.
    pub fn heap_size(self, ram: u64) -> u64 {
        let rules = self.rules();
        rules.heap_size.max(if rules.has_genode_extensions {
            rules::GENODE_STATIC_HEAP + ram / 100
        } else {
            0
        })
    }

    pub fn max_cpus(self) -> usize {
        self.rules().hip.cpu_slots
    }

    /// The [name](super::Hypercall::name) of all that a number and four flags can ask for.
    pub fn hypercall_names(self) -> Vec<&'static str> {
        let bits = self.rules().number_bits;
        let requests =
            (0..1 << bits).flat_map(|number| (0..16).map(move |flags| flags << bits | number));
        let mut names = Vec::new();
        for rdi in requests {
            let name = self.rules().decode(&Registers { rdi, ..Registers::default() }).name();
            if !names.contains(&name) {
                names.push(name);
            }
        }
        names
    }

    /// Whether the kernel would use an IOMMU.
    pub fn drives_iommu(self) -> bool {
        self.rules().assigns_devices
    }
}

impl fmt::Display for Api {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

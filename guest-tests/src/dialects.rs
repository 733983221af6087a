//! The runs of the `dialects` guest.

use crate::Case;

macro_rules! runs {
    ($($case:tt $options:tt: $($api:literal $($proposal:ident)?),*;)*) => {
        &[$($(runs!(@one $case $options $api $($proposal)?),)*)*]
    };
    (@one ($case:literal $(, $argument:literal)*) [$($option:literal),*] $api:literal $($proposal:ident)?) => {
        Case {
            name: concat!($api, "/", $case),
            options: &["--api", $api, $($option),*],
            args: &[$case, $($argument,)* $(stringify!($proposal))?],
            expected: include_str!(concat!("../expected/dialects/", $api, "/", $case, ".txt")),
            ..Case::PLAIN
        }
    };
}

/// What [`DIALECTS`](crate::DIALECTS) prints in each dialect. The lines of [`Case::expected`] that
/// start with `#` say where it comes from.
pub static DIALECT_CASES: &[Case] = runs! {
    ("calls") []:
        "2.0", "4.3", "5.6", "6.0", "7.0", "8.4", "13.2", "nre", "genode",
        "nova-proposal" proposal, "hedron-proposal" proposal;
    ("devices") ["--iommu", "--device", "edu,addr=4"]:
        "2.0", "4.3", "5.6", "6.0", "7.0", "8.4", "nre", "genode";
    ("extensions") []: "genode";
    ("other_cpus") ["--cpus", "2"]: "genode";
    ("passthrough") []: "4.3", "7.0", "nova-proposal" proposal, "hedron-proposal" proposal;
    ("quota") []: "genode";
    ("random", "1", "5000") []: "2.0", "4.3", "5.6", "6.0", "7.0", "8.4", "13.2", "nre", "genode";
    ("suspend") []: "nova-proposal" proposal, "genode";
    ("vcpu") []: "2.0", "4.3", "8.4", "13.2", "nre", "genode", "hedron-proposal" proposal;
};

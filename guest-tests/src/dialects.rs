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
        "2.0", "4.3", "5.6", "6.0", "7.0", "8.4", "13.2", "nre",
        "nova-proposal" proposal, "hedron-proposal" proposal;
    ("devices") ["--iommu", "--device", "edu,addr=4"]:
        "2.0", "4.3", "5.6", "6.0", "7.0", "8.4", "nre";
    ("passthrough") []: "4.3", "7.0", "nova-proposal" proposal, "hedron-proposal" proposal;
    ("random", "1", "5000") []: "2.0", "4.3", "5.6", "6.0", "7.0", "8.4", "13.2", "nre";
    ("suspend") []: "nova-proposal" proposal;
    ("vcpu") []: "2.0", "4.3", "8.4", "13.2", "nre", "hedron-proposal" proposal;
};

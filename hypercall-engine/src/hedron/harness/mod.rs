//! What the tests and the fuzzer share: a fake host, random guests and the kernel's invariants.

mod calls;
pub mod dialect_guest;
pub mod invariants;
mod machine;
pub mod random_guest;
pub mod random_vcpu;

/// What every test file needs.
pub(super) mod prelude {
    pub use super::{calls::*, machine::*};
    pub use crate::hedron::{abi::*, *};
}

/// A roottask starts with no frame but its HIP, its UTCB and those of its `file`.
#[cfg(feature = "fuzzing")]
pub fn boot_in_each_dialect(roottask: &super::Roottask, file: std::ops::Range<u64>) {
    use prelude::*;
    for &api in Api::ALL {
        let mut machine = Machine::booting(roottask, |config| {
            (config.api, config.kernel_frames.end) = (api, config.kernel_frames.start + 1);
        });
        invariants::check(&machine.kernel);
        let utcb = machine.kernel.ecs[ROOT].utcb_mapping.expect("the root has a UTCB");
        for run in machine.kernel.mappings(PdId::ROOT, Table::Host, 0..utcb.page) {
            let end = run.first_frame + (run.pages.end - run.pages.start);
            assert!(file.start <= run.first_frame && end <= file.end, "{run:?}");
        }
        assert!(machine.next(CPU0).is_none_or(|run| run.registers.rip == roottask.entry));
    }
}

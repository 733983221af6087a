//! `--chaos`: preemptions that a timer could have caused, at hypercalls that a seed picks.

use hypercall_engine::hedron::CpuId;

/// One hypercall in this many ends its SC's quantum.
const ODDS: u32 = 4;

/// Each CPU draws its own numbers, so that its choices do not depend on the others' timing.
pub struct Chaos(fastrand::Rng);

impl Chaos {
    pub fn new(seed: u64, cpu: CpuId) -> Self {
        Self(fastrand::Rng::with_seed(seed ^ u64::from(cpu.0) << 48))
    }

    pub fn preempts(&mut self) -> bool {
        self.0.u32(..ODDS) == 0
    }
}

//! `--chaos`: preemptions that a timer could have caused, at hypercalls that a seed picks.

use hypercall_engine::hedron::CpuId;

/// One hypercall in this many ends its SC's quantum.
const ODDS: u32 = 4;

/// Each CPU draws its own numbers, so that its choices do not depend on the others' timing.
#[derive(Clone)]
pub struct Chaos(Vec<fastrand::Rng>);

impl Chaos {
    /// Without a seed it never preempts.
    pub fn new(seed: Option<u64>, cpus: u8) -> Self {
        let generator = |cpu: u8| Some(fastrand::Rng::with_seed(seed? ^ u64::from(cpu) << 48));
        Self((0..cpus).map_while(generator).collect())
    }

    pub fn preempts(&mut self, cpu: CpuId) -> bool {
        self.0.get_mut(cpu.index()).is_some_and(|generator| generator.u32(..ODDS) == 0)
    }
}

//! Whose translations a space of the software CPU's TLB holds.

use hypercall_engine::hedron::{EcId, Kernel, PdId};

const THREADS: u64 = 1 << 63;
const GUARDED: u64 = 1 << 62;

#[derive(Clone, Copy)]
pub enum SpaceOwner {
    /// A debugger's guards make it another space.
    Threads {
        pd: PdId,
        is_guarded: bool,
    },
    Guest(EcId),
}

impl SpaceOwner {
    /// For [`SpaceTag::id`](hedrun_x86::SpaceTag::id).
    pub fn id(self) -> u64 {
        match self {
            Self::Threads { pd, is_guarded } => {
                THREADS | if is_guarded { GUARDED } else { 0 } | pd.0
            }
            Self::Guest(ec) => ec.0,
        }
    }

    /// Whether the owner with this [`id`](Self::id) has been freed.
    pub fn is_gone(id: u64, kernel: &Kernel) -> bool {
        match id & THREADS {
            0 => kernel.ec(EcId(id)).is_none(),
            _ => !kernel.has_pd(PdId(id & !(THREADS | GUARDED))),
        }
    }
}

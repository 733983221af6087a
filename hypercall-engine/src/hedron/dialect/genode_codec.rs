//! The hypercalls that Genode's kernel has added, or reads in another way.

use super::codec::Arguments;
use crate::hedron::abi::{Crd, Mtd, PAGE_SIZE, Selector};
use crate::hedron::hypercall::{AssignGsi, Family, GenodeCall, NewQuota, TimeKind};
use crate::hedron::{CpuId, Hypercall, PinMode};

impl Arguments<'_> {
    /// `common` is what the other dialects make of the registers.
    pub(super) fn decode_for_genode(&self, common: Hypercall) -> Hypercall {
        use GenodeCall::*;
        let &Self { flags, value, arg2, arg3, arg4, .. } = self;
        let [first, second, third] = [value, arg2, arg3].map(Selector);
        let unknown = |family| Hypercall::UnknownOperation { family, operation: flags };
        Hypercall::Genode(match (self.number, flags) {
            (8, 0) | (9, 1..=3) => return common,
            (8, 1) => DelegateItems { from: first, to: third, window: Crd(arg2) },
            (8, 2) => Suspend { authority: first, type_a: arg2 as u8, type_b: arg3 as u8 },
            (8, _) => return unknown(Family::Pd),
            (9, 0) if arg2 != 1 => return common,
            (9, 0) => RecallWithState { ec: first },
            (9, 4) => Migrate { ec: first, cpu: CpuId((arg2 % PAGE_SIZE) as u16), copy: Crd(arg3) },
            (9, 5) => EcTime { ec: first },
            (9, 6) => GetVcpuState { vcpu: first, mtd: Mtd::from_bits_retain(arg2) },
            (9, 7) => SetVcpuState { vcpu: first, keeps_recall: arg2 == 1 },
            (9, 8) => AccessMsrs { authority: first },
            (9, _) => return unknown(Family::Ec),
            (10, _) => {
                let kinds = [TimeKind::Own, TimeKind::CrossCpu, TimeKind::Ended];
                let kind = kinds.get(usize::from(flags & 3)).copied();
                ScTime { sc: first, kind: kind.unwrap_or(TimeKind::WithEc(second)) }
            }
            (15, _) if self.flag(1) => ReadQuota { pd: first },
            (15, _) => TransferQuota { from: first, to: second, pages: arg3 },
            _ => return self.with_genode_arguments(common, arg4),
        })
    }

    fn with_genode_arguments(&self, mut call: Hypercall, arg4: u64) -> Hypercall {
        match &mut call {
            Hypercall::CreatePd { passthrough, quota, .. } => {
                *passthrough = false;
                *quota = Some(NewQuota { reserved: arg4 as u32, limit: (arg4 >> 32) as u32 });
            }
            Hypercall::Revoke { keeps_copies, .. } => *keeps_copies = self.flag(2),
            Hypercall::AssignGsi(AssignGsi { mode, .. }) => {
                let given = PinMode { level_triggered: self.flag(1), active_low: self.flag(0) };
                *mode = self.flag(2).then_some(given);
            }
            _ => {}
        }
        call
    }
}

//! The fields of a vCPU's message that Genode's kernel has added, or has put into groups of their own.

use crate::hedron::abi::Mtd;
use crate::hedron::{EcId, Kernel};
use crate::x86::vmx::{Reason, apic};
use crate::x86::xcr0;

const TPR_GROUP: Mtd = Mtd::from_bits_retain(1 << 24);
const TSC_AUX_GROUP: Mtd = Mtd::from_bits_retain(1 << 25);
const XSAVE_GROUP: Mtd = Mtd::from_bits_retain(1 << 26);

const XCR0: u64 = 0x108;
const XSS: u64 = 0x110;
const CSTAR: u64 = 0x158;
/// The threshold is the upper half.
const TPR: u64 = 0x170;
const TSC_AUX: u64 = 0x248;
const EXIT_REASON: u64 = 0x250;

const AVX_512: u64 = 0xe0;

/// The nearest value that `xsetbv` takes.
fn valid_xcr0(mut value: u64, offered: u64) -> u64 {
    for (component, needed) in [(AVX_512, AVX_512 | xcr0::AVX), (xcr0::AVX, xcr0::SSE)] {
        value |= if value & component != 0 { needed } else { 0 };
    }
    (value | xcr0::X87) & offered
}

impl Kernel {
    /// The vCPU's own UTCB is its virtual APIC page.
    pub(super) fn send_genode_fields(&self, id: EcId, to: EcId, reason: Reason, mtd: Mtd) {
        let Some(vcpu) = self.vcpu_state(id) else { return };
        let tpr = self.read_utcb(id, apic::TPR.into()) & 0xffff_ffff;
        for (group, offset, value) in [
            (XSAVE_GROUP, XCR0, vcpu.vmcs.cpu.xcr0),
            (XSAVE_GROUP, XSS, 0),
            (Mtd::SYSCALL, CSTAR, vcpu.cstar),
            (TPR_GROUP, TPR, tpr | u64::from(vcpu.vmcs.controls.tpr_threshold) << 32),
            (TSC_AUX_GROUP, TSC_AUX, vcpu.vmcs.cpu.msrs.tsc_aux),
            (Mtd::empty(), EXIT_REASON, reason as u64),
        ] {
            if mtd.contains(group) {
                self.write_utcb(to, offset, value);
            }
        }
    }

    pub(super) fn take_genode_fields(&mut self, from: EcId, id: EcId, mtd: Mtd) {
        let field = |group, offset| mtd.contains(group).then(|| self.read_utcb(from, offset));
        let (xcr0, cstar) = (field(XSAVE_GROUP, XCR0), field(Mtd::SYSCALL, CSTAR));
        let (tpr, tsc_aux) = (field(TPR_GROUP, TPR), field(TSC_AUX_GROUP, TSC_AUX));
        if let Some(tpr) = tpr {
            self.write_utcb(id, apic::TPR.into(), tpr & 0xffff_ffff);
        }
        let Some(vcpu) = &mut self.ecs[id].vcpu else { return };
        let vmcs = &mut vcpu.vmcs;
        vmcs.cpu.xcr0 = xcr0.map_or(vmcs.cpu.xcr0, |it| valid_xcr0(it, vmcs.features.xcr0));
        vmcs.cpu.msrs.tsc_aux = tsc_aux.map_or(vmcs.cpu.msrs.tsc_aux, |it| it & 0xffff_ffff);
        vmcs.controls.tpr_threshold =
            tpr.map_or(vmcs.controls.tpr_threshold, |it| (it >> 32) as u32);
        (vcpu.cstar, vcpu.unanswered) = (cstar.unwrap_or(vcpu.cstar), Reason::Recall);
    }
}

//! A vCPU's state in the UTCB of its handler.

use std::mem::offset_of;
use std::ops::Range;

use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::{LONGEST_TIMEOUT, SharedByCpu, TIMER_UNIT, Vcpu};
use crate::hedron::abi::{Mtd, utcb};
use crate::hedron::{EcId, Kernel};
use crate::x86::sreg::{CS, DS, ES, FS, GS, SS};
use crate::x86::vmx::apic::InterruptStatus;
use crate::x86::vmx::{Primary, Reason, Vmcs};
use crate::x86::{DescriptorTable, Segment, cr0, efer, gpr};

/// In the event word of a reply.
const WANTS_INTERRUPT_WINDOW: u32 = 1 << 12;
const WANTS_NMI_WINDOW: u32 = 1 << 13;

const GPR_GROUPS: [(Mtd, Range<usize>); 4] = [
    (Mtd::GPR_ACDB, gpr::RAX..gpr::RSP),
    (Mtd::RSP, gpr::RSP..gpr::RBP),
    (Mtd::GPR_BSD, gpr::RBP..8),
    (Mtd::GPR_R8_R15, 8..16),
];
const SEGMENT_GROUPS: [(Mtd, [usize; 2]); 3] =
    [(Mtd::DS_ES, [DS, ES]), (Mtd::FS_GS, [FS, GS]), (Mtd::CS_SS, [CS, SS])];

/// The words of the UTCB.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Message {
    mtd: u64,
    length: u64,
    rip: u64,
    rflags: u64,
    blocking: u32,
    activity: u32,
    /// Each is an event word and an error code.
    event: [u32; 2],
    vectoring: [u32; 2],
    gpr: [u64; 16],
    qualification: u64,
    address: u64,
    controls: [u32; 2],
    xcr0: u64,
    cr0: u64,
    cr2: u64,
    cr3: u64,
    cr4: u64,
    pdptes: [u64; 4],
    cr8: u64,
    efer: u64,
    pat: u64,
    syscall: [u64; 4],
    dr7: u64,
    sysenter: [u64; 3],
    segments: [SegmentField; 6],
    ldtr: SegmentField,
    tr: SegmentField,
    gdtr: SegmentField,
    idtr: SegmentField,
    tsc: u64,
    tsc_offset: u64,
    tsc_aux: u32,
    exceptions: u32,
    tpr_threshold: u32,
    padding: u32,
    eoi_exits: [u64; 4],
    interrupt_status: [u8; 2],
    more_padding: [u8; 6],
    watched: [u64; 2],
    spec_ctrl: u64,
    timeout: u64,
}

const _: () = {
    const START: usize = utcb::WORDS as usize;
    assert!(size_of::<Message>() == 8 * utcb::EVENT_WORDS as usize);
    assert!(START + offset_of!(Message, gpr) == 88 && START + offset_of!(Message, efer) == 320);
    assert!(START + offset_of!(Message, segments) == 400);
    assert!(START + offset_of!(Message, interrupt_status) == 624);
};

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct SegmentField {
    selector: u16,
    attributes: u16,
    limit: u32,
    base: u64,
}

impl From<Segment> for SegmentField {
    fn from(Segment { selector, attributes, limit, base }: Segment) -> Self {
        Self { selector, attributes, limit, base }
    }
}

impl From<DescriptorTable> for SegmentField {
    fn from(DescriptorTable { base, limit }: DescriptorTable) -> Self {
        Self { selector: 0, attributes: 0, limit, base }
    }
}

impl From<SegmentField> for Segment {
    fn from(SegmentField { selector, attributes, limit, base }: SegmentField) -> Self {
        Self { selector, attributes: attributes & 0x1fff, limit, base }
    }
}

impl From<SegmentField> for DescriptorTable {
    fn from(SegmentField { limit, base, .. }: SegmentField) -> Self {
        Self { base, limit }
    }
}

/// Makes the assignments of each group that the MTD names.
macro_rules! transfer {
    ($mtd:expr, $($group:ident => $assignments:expr,)*) => {
        $(if $mtd.contains(Mtd::$group) {
            $assignments;
        })*
    };
}

impl Message {
    fn fill(&mut self, vcpu: &Vcpu, reason: Reason, mtd: Mtd, now: u64) {
        let Vmcs { cpu, controls, injection, interrupt_status: status, .. } = &vcpu.vmcs;
        let (exit, msrs) = (&vcpu.last_exit, &cpu.msrs);
        // The real kernel looks at the word that is there already, not at the portal's.
        if self.mtd & Mtd::TSC_TIMEOUT.bits() != 0 {
            self.timeout = vcpu.vmcs.timer / TIMER_UNIT * TIMER_UNIT;
        }
        self.mtd = mtd.bits();
        for (_, range) in GPR_GROUPS.into_iter().filter(|(group, _)| mtd.contains(*group)) {
            self.gpr[range.clone()].copy_from_slice(&cpu.gpr[range]);
        }
        for (_, pair) in SEGMENT_GROUPS.into_iter().filter(|(group, _)| mtd.contains(*group)) {
            pair.into_iter().for_each(|index| self.segments[index] = cpu.segments[index].into());
        }
        transfer! { mtd,
            RIP => (self.rip, self.length) = (cpu.rip, exit.length.into()),
            RFLAGS => self.rflags = cpu.rflags,
            TR => self.tr = cpu.tr.into(),
            LDTR => self.ldtr = cpu.ldtr.into(),
            GDTR => self.gdtr = cpu.gdtr.into(),
            IDTR => self.idtr = cpu.idtr.into(),
            CONTROL_REGISTERS => {
                [self.cr0, self.cr4] = vcpu.control_registers();
                (self.cr2, self.cr3) = (cpu.cr2, cpu.cr3);
                (self.xcr0, self.spec_ctrl) = (cpu.xcr0, msrs.spec_ctrl);
            },
            DR7 => self.dr7 = vcpu.dr7,
            SYSENTER => self.sysenter = [msrs.sysenter_cs, msrs.sysenter_esp, msrs.sysenter_eip],
            QUALIFICATION => (self.qualification, self.address) = (exit.qualification, exit.address),
            EVENTS => if matches!(reason, Reason::InvalidState | Reason::Recall) {
                self.event = [injection.word, injection.error_code];
            } else {
                self.event = [exit.event.word, exit.event.error_code];
                self.vectoring = [exit.vectoring.word, exit.vectoring.error_code];
            },
            INTERRUPTIBILITY => (self.blocking, self.activity) = (cpu.blocking, vcpu.vmcs.activity),
            TSC => {
                (self.tsc, self.tsc_offset) = (now, controls.tsc_offset);
                self.tsc_aux = msrs.tsc_aux as u32;
            },
            EFER_PAT => (self.efer, self.pat) = (cpu.efer, msrs.pat),
            PDPTES => self.pdptes = cpu.pdptes,
            SYSCALL => self.syscall = [msrs.star, msrs.lstar, msrs.fmask, msrs.kernel_gs_base],
            VIRTUAL_INTERRUPTS => self.interrupt_status = [status.requested, status.in_service],
            EOI_EXITS => self.eoi_exits = controls.eoi_exits,
            TPR_THRESHOLD => self.tpr_threshold = controls.tpr_threshold,
        }
    }

    fn apply(&self, vcpu: &mut Vcpu, shared: &mut SharedByCpu) {
        let mtd = Mtd::from_bits_retain(self.mtd);
        transfer! { mtd,
            CONTROL_REGISTERS => vcpu.set_control_registers(self.cr0, self.cr4),
            CONTROLS => {
                shared.watched = self.watched;
                vcpu.set_controls(self.controls, self.exceptions, self.watched);
            },
            DR7 => vcpu.dr7 = self.dr7,
            TLB => vcpu.vmcs.flush_tlb = true,
        }
        vcpu.checked = false;

        let Vmcs { cpu, controls, injection, activity, timer, interrupt_status, .. } =
            &mut vcpu.vmcs;
        let msrs = &mut cpu.msrs;
        for (_, range) in GPR_GROUPS.into_iter().filter(|(group, _)| mtd.contains(*group)) {
            cpu.gpr[range.clone()].copy_from_slice(&self.gpr[range]);
        }
        for (_, pair) in SEGMENT_GROUPS.into_iter().filter(|(group, _)| mtd.contains(*group)) {
            pair.into_iter().for_each(|index| cpu.segments[index] = self.segments[index].into());
        }
        transfer! { mtd,
            RIP => (cpu.rip, injection.length) = (self.rip, self.length as u32),
            RFLAGS => cpu.rflags = self.rflags,
            TR => cpu.tr = self.tr.into(),
            LDTR => cpu.ldtr = self.ldtr.into(),
            GDTR => cpu.gdtr = self.gdtr.into(),
            IDTR => cpu.idtr = self.idtr.into(),
            CONTROL_REGISTERS => {
                (cpu.cr2, cpu.cr3) = (self.cr2, self.cr3);
                (cpu.xcr0, msrs.spec_ctrl) = (self.xcr0, self.spec_ctrl);
            },
            SYSENTER => {
                [msrs.sysenter_cs, msrs.sysenter_esp, msrs.sysenter_eip] = self.sysenter;
                msrs.sysenter_cs &= 0xffff_ffff;
            },
            EVENTS => {
                let [word, error_code] = self.event;
                controls.primary.set(Primary::INTERRUPT_WINDOW, word & WANTS_INTERRUPT_WINDOW != 0);
                controls.primary.set(Primary::NMI_WINDOW, word & WANTS_NMI_WINDOW != 0);
                injection.word = word & !(WANTS_INTERRUPT_WINDOW | WANTS_NMI_WINDOW);
                injection.error_code = error_code;
            },
            INTERRUPTIBILITY => (cpu.blocking, *activity) = (self.blocking, self.activity),
            TSC => (controls.tsc_offset, msrs.tsc_aux) = (self.tsc_offset, self.tsc_aux.into()),
            EFER_PAT => (cpu.efer, msrs.pat) = (self.efer, self.pat),
            PDPTES => cpu.pdptes = self.pdptes,
            SYSCALL => [msrs.star, msrs.lstar, msrs.fmask, msrs.kernel_gs_base] = self.syscall,
            TSC_TIMEOUT => *timer = self.timeout.min(LONGEST_TIMEOUT).next_multiple_of(TIMER_UNIT),
            VIRTUAL_INTERRUPTS => {
                let [requested, in_service] = self.interrupt_status;
                *interrupt_status = InterruptStatus { requested, in_service };
            },
            EOI_EXITS => controls.eoi_exits = self.eoi_exits,
            TPR_THRESHOLD => controls.tpr_threshold = self.tpr_threshold,
        }
    }
}

impl Kernel {
    /// The dialect's parts of a [`Message`]: where each is in the page, and in the message.
    fn message_parts(&self) -> impl Iterator<Item = (u64, Range<usize>)> {
        let index = |offset: u64| ((offset - utcb::WORDS) as usize).min(size_of::<Message>());
        let spans = self.rules.utcb.event_spans.iter();
        spans.map(move |(span, start)| (*start, index(span.start)..index(span.end)))
    }

    fn message_at(&self, page: u64) -> Message {
        let mut message = Message::new_zeroed();
        for (offset, part) in self.message_parts() {
            self.host.read(page + offset, &mut message.as_mut_bytes()[part]);
        }
        message
    }

    pub(super) fn store_vcpu_state(&self, id: EcId, page: u64, reason: Reason, mtd: Mtd) {
        let mut message = self.message_at(page);
        let ec = &self.ecs[id];
        let Some(vcpu) = &ec.vcpu else { return };
        if ec.kernel_pages.state.is_some() {
            message.mtd = mtd.bits();
        }
        message.fill(vcpu, reason, mtd & self.rules.utcb.groups, self.host.now());
        message.mtd = mtd.bits();
        let is_exit = !matches!(reason, Reason::InvalidState | Reason::Recall);
        if self.rules.has_nova_vcpus && is_exit && mtd.contains(Mtd::EVENTS) {
            // NOVA has one field, for the event whose delivery the exit has cut short.
            message.event = message.vectoring;
        }
        for (offset, part) in self.message_parts() {
            self.host.write(page + offset, &message.as_bytes()[part]);
        }
    }

    /// Takes the given groups, or else those that the page names. Returns them.
    pub(super) fn load_vcpu_state(&mut self, id: EcId, page: u64, mtd: Option<Mtd>) -> Mtd {
        let mut message = self.message_at(page);
        let mtd = mtd.unwrap_or(Mtd::from_bits_retain(message.mtd)) & self.rules.utcb.groups;
        message.mtd = mtd.bits();
        let ec = &mut self.ecs[id];
        let Some(vcpu) = &mut ec.vcpu else { return mtd };
        if self.rules.has_nova_vcpus {
            // NOVA adds to the offset, and has no field for the rest.
            let Vmcs { cpu, controls, .. } = &vcpu.vmcs;
            message.tsc_offset = message.tsc_offset.wrapping_add(controls.tsc_offset);
            (message.xcr0, message.pat) = (cpu.xcr0, cpu.msrs.pat);
            message.tsc_aux = cpu.msrs.tsc_aux as u32;
        }
        let had_paging = vcpu.vmcs.cpu.cr0 & cr0::PG != 0;
        message.apply(vcpu, &mut self.cpus[ec.cpu.index()].vcpus);
        if self.rules.emulates_control_registers {
            let Vmcs { cpu, controls, .. } = &mut vcpu.vmcs;
            controls.primary -= Primary::INVLPG | Primary::CR3_LOAD | Primary::CR3_STORE;
            if mtd.contains(Mtd::CONTROL_REGISTERS) && had_paging != (cpu.cr0 & cr0::PG != 0) {
                let is_long = !had_paging && cpu.efer & efer::LME != 0;
                cpu.efer = cpu.efer & !efer::LMA | if is_long { efer::LMA } else { 0 };
            }
        }
        vcpu.take_answer();
        mtd
    }

    pub(in crate::hedron) fn send_vcpu_state(
        &mut self,
        sender: EcId,
        handler: EcId,
        reason: Reason,
        mtd: Mtd,
    ) {
        self.begin_event_message(handler);
        self.store_vcpu_state(sender, self.ecs[handler].utcb(0), reason, mtd);
        if self.rules.has_genode_extensions {
            self.send_genode_fields(sender, handler, reason, mtd);
        }
        self.send_fpu(sender, handler, mtd);
    }

    pub(in crate::hedron) fn take_vcpu_state(&mut self, handler: EcId, sender: EcId) {
        let mtd = self.load_vcpu_state(sender, self.ecs[handler].utcb(0), None);
        if self.rules.has_genode_extensions {
            let named = Mtd::from_bits_retain(self.read_utcb(handler, utcb::MTD));
            self.take_genode_fields(handler, sender, named);
        }
        self.take_fpu(handler, sender, mtd);
    }
}

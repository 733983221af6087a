//! Between a [`CpuState`] and KVM's structures.

use hypercall_engine::x86::sreg::{CS, DS, ES, FS, GS, SS};
use hypercall_engine::x86::vmx::{EventKind, Interruption};
use hypercall_engine::x86::{CpuState, DescriptorTable, Segment, blocking, rflags};
use kvm_bindings::{
    KVM_VCPUEVENT_VALID_NMI_PENDING, KVM_VCPUEVENT_VALID_SHADOW, KVM_X86_SHADOW_INT_MOV_SS,
    KVM_X86_SHADOW_INT_STI, kvm_dtable, kvm_regs, kvm_segment, kvm_sregs, kvm_vcpu_events,
};

pub fn to_regs(cpu: &CpuState) -> kvm_regs {
    let [rax, rcx, rdx, rbx, rsp, rbp, rsi, rdi, r8, r9, r10, r11, r12, r13, r14, r15] = cpu.gpr;
    let (rip, rflags) = (cpu.rip, cpu.rflags);
    #[rustfmt::skip]
    let regs = kvm_regs {
        rax, rbx, rcx, rdx, rsi, rdi, rsp, rbp, r8, r9, r10, r11, r12, r13, r14, r15, rip, rflags,
    };
    regs
}

pub fn from_regs(r: &kvm_regs, cpu: &mut CpuState) {
    cpu.gpr = [
        r.rax, r.rcx, r.rdx, r.rbx, r.rsp, r.rbp, r.rsi, r.rdi, r.r8, r.r9, r.r10, r.r11, r.r12,
        r.r13, r.r14, r.r15,
    ];
    (cpu.rip, cpu.rflags) = (r.rip, r.rflags);
}

fn to_segment(segment: Segment) -> kvm_segment {
    let bit = |number: u8| (segment.attributes >> number & 1) as u8;
    kvm_segment {
        base: segment.base,
        limit: segment.limit,
        selector: segment.selector,
        type_: segment.kind() & 15,
        s: bit(4),
        dpl: segment.dpl(),
        present: bit(7),
        avl: bit(8),
        l: bit(9),
        db: bit(10),
        g: bit(11),
        unusable: bit(12),
        padding: 0,
    }
}

fn from_segment(s: &kvm_segment) -> Segment {
    let low = s.type_ | s.s << 4 | s.dpl << 5 | s.present << 7;
    let high = s.avl | s.l << 1 | s.db << 2 | s.g << 3 | (s.unusable | s.present ^ 1) << 4;
    let attributes = u16::from_le_bytes([low, high]);
    Segment { selector: s.selector, attributes, limit: s.limit, base: s.base }
}

/// `held` gives the fields that a [`CpuState`] lacks.
pub fn to_sregs(cpu: &CpuState, held: &kvm_sregs, is_intel: bool) -> kvm_sregs {
    let [es, cs, ss, ds, fs, gs] = cpu.segments.map(to_segment);
    let table =
        |DescriptorTable { base, limit }| kvm_dtable { base, limit: limit as u16, padding: [0; 3] };
    let (ldt, mut tr) = (to_segment(cpu.ldtr), to_segment(cpu.tr));
    // AMD does not mark the loaded TSS as busy, and QEMU's denies all ports if it is.
    if !is_intel {
        tr.type_ &= !2;
    }
    let CpuState { cr0, cr2, cr3, cr4, efer, .. } = *cpu;
    let (gdt, idt, interrupt_bitmap) = (table(cpu.gdtr), table(cpu.idtr), [0; 4]);
    #[rustfmt::skip]
    let sregs = kvm_sregs {
        es, cs, ss, ds, fs, gs, ldt, tr, gdt, idt, cr0, cr2, cr3, cr4, efer, interrupt_bitmap,
        ..*held
    };
    sregs
}

pub fn from_sregs(s: &kvm_sregs, cpu: &mut CpuState) {
    for (index, segment) in [(ES, s.es), (CS, s.cs), (SS, s.ss), (DS, s.ds), (FS, s.fs), (GS, s.gs)]
    {
        cpu.segments[index] = from_segment(&segment);
    }
    (cpu.ldtr, cpu.tr) = (from_segment(&s.ldt), from_segment(&s.tr));
    cpu.tr.attributes |= 2;
    let table = |table: kvm_dtable| DescriptorTable { base: table.base, limit: table.limit.into() };
    (cpu.gdtr, cpu.idtr) = (table(s.gdt), table(s.idt));
    (cpu.cr0, cpu.cr2, cpu.cr3, cpu.cr4, cpu.efer) = (s.cr0, s.cr2, s.cr3, s.cr4, s.efer);
}

/// What blocks events, and no event to deliver.
pub fn to_events(cpu: &CpuState) -> kvm_vcpu_events {
    let mut events = kvm_vcpu_events {
        flags: KVM_VCPUEVENT_VALID_SHADOW | KVM_VCPUEVENT_VALID_NMI_PENDING,
        ..Default::default()
    };
    events.nmi.masked = (cpu.blocking & blocking::NMI != 0).into();
    events.interrupt.shadow = match cpu.blocking & blocking::SHADOW {
        0 => 0,
        blocking::STI => KVM_X86_SHADOW_INT_STI as u8,
        _ => KVM_X86_SHADOW_INT_MOV_SS as u8,
    };
    events
}

/// Sets what blocks events, by RFLAGS as `cpu` has them. Returns the event that KVM is to deliver.
pub fn from_events(events: &kvm_vcpu_events, cpu: &mut CpuState) -> Interruption {
    let kvm_vcpu_events { exception, interrupt, nmi, .. } = *events;
    cpu.blocking = match u32::from(interrupt.shadow) {
        0 => 0,
        KVM_X86_SHADOW_INT_MOV_SS => blocking::MOV_SS,
        // AMD does not tell the two apart.
        _ if cpu.rflags & rflags::IF == 0 => blocking::MOV_SS,
        _ => blocking::STI,
    } | if nmi.masked != 0 { blocking::NMI } else { 0 };
    let error_code = (exception.has_error_code != 0).then_some(exception.error_code);
    match (exception.injected | exception.pending, interrupt.injected) {
        (0, 0) => Interruption::NONE,
        (0, _) => Interruption::new(EventKind::Interrupt, interrupt.nr, None),
        _ => Interruption::new(EventKind::Exception, exception.nr, error_code),
    }
}

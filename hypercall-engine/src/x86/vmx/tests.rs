//! The entry checks and the virtual APIC.

use std::cell::Cell;

use super::apic::{self, EOI, ICR_LOW, IRR, ISR, InterruptStatus, PPR, TPR, VirtualApic};
use super::*;
use crate::x86::sreg::{CS, DS, FS, SS};
use crate::x86::{Segment, blocking, cr0, cr4, efer, rflags, vector};

fn protected_mode() -> Vmcs {
    let mut vmcs = Vmcs::new(Features::BASELINE);
    vmcs.cpu.segments = [Segment::flat(0x10, 0xc93); 6];
    vmcs.cpu.segments[CS] = Segment::flat(8, 0xc9b);
    vmcs.cpu.tr = Segment { selector: 0x20, attributes: 0x8b, limit: 0x67, base: 0 };
    (vmcs.cpu.ldtr, vmcs.cpu.cr0, vmcs.cpu.rflags) = (Segment::NULL, cr0::PE, 2);
    vmcs
}

fn enter_long_mode(vmcs: &mut Vmcs) {
    let cpu = &mut vmcs.cpu;
    (cpu.cr0, cpu.cr4, cpu.efer) = (cr0::PE | cr0::PG, cr4::PAE, efer::LME | efer::LMA);
    cpu.segments[CS].attributes = 0xa9b;
}

fn inject(vmcs: &mut Vmcs, kind: EventKind, vector: u8, error_code: Option<u32>) {
    vmcs.injection = Interruption::new(kind, vector, error_code);
}

type Change = fn(&mut Vmcs);

fn verdict(change: Change) -> String {
    let mut vmcs = protected_mode();
    change(&mut vmcs);
    vmcs.check_entry(0x20).map_or_else(|exit| exit.to_string(), |()| "enters".into())
}

#[test]
fn unusual_states_that_a_processor_enters() {
    let changes: [Change; 6] = [
        enter_long_mode,
        |v| v.cpu.segments[DS] = Segment { attributes: 0x1fff, base: 1 << 40, ..Segment::NULL },
        |v| v.cpu.segments[CS].attributes = 0xc93,
        |v| v.cpu.segments[DS].selector = 0x13,
        |v| (v.cpu.segments, v.cpu.rflags) = ([Segment::virtual_8086(0x1234); 6], 2 | rflags::VM),
        |v| {
            v.cpu.cr0 = 0;
            inject(v, EventKind::Exception, vector::GP, None);
        },
    ];
    assert_eq!(changes.map(verdict), ["enters"; 6]);
}

#[test]
fn a_refused_state_names_its_fault() {
    let cases: [(Change, &str); 12] = [
        (|v| v.cpu.segments[DS].attributes &= !1, "DS is not an accessed code or data segment"),
        (
            |v| v.cpu.segments[DS].limit = 0xffff_0000,
            "DS has a limit that its granularity cannot express",
        ),
        (|v| v.cpu.segments[SS].attributes |= 0x60, "the DPLs of CS and SS differ"),
        (
            |v| v.cpu.segments[FS] = Segment { base: 1 << 50, ..Segment::NULL },
            "FS has a base that is not canonical",
        ),
        (
            |v| v.cpu.rflags |= rflags::VM,
            "ES is not a virtual-8086 segment, though RFLAGS.VM is set",
        ),
        (|v| v.cpu.rip = 1 << 32, "RIP is above 4 GiB outside 64-bit mode"),
        (|v| v.cpu.cr3 = 1 << 40, "CR3 is beyond the physical addresses"),
        (|v| v.cpu.gdtr.limit = 0x1_0000, "GDTR has a limit above 0xffff"),
        (|v| v.cpu.blocking = blocking::STI, "STI blocks interrupts while RFLAGS.IF is clear"),
        (
            |v| {
                enter_long_mode(v);
                v.cpu.tr.attributes = 0x83;
            },
            "TR is not a busy TSS of this mode",
        ),
        (
            |v| {
                v.activity = activity::HALTED;
                inject(v, EventKind::Exception, vector::UD, None);
            },
            "the activity state blocks the injected event",
        ),
        (
            |v| (v.cpu.cr0, v.cpu.cr4, v.cpu.pdptes) = (cr0::PE | cr0::PG, cr4::PAE, [3, 0, 0, 0]),
            "a PDPTE has reserved bits set",
        ),
    ];
    for (change, problem) in cases {
        assert_eq!(verdict(change), format!("invalid guest state ({problem})"));
    }
}

#[test]
fn controls_are_checked_before_the_state() {
    let cases: [(Change, &str); 4] = [
        (|v| (v.injection.word, v.cpu.rflags) = (0x8000_0203, 0), "an NMI must have vector 2"),
        (
            |v| inject(v, EventKind::Exception, vector::PF, None),
            "the injected exception needs an error code",
        ),
        (|v| v.controls.primary = Primary::TPR_SHADOW, "the TPR shadow needs a vLAPIC page"),
        (
            |v| {
                (v.controls.primary, v.controls.tpr_threshold, v.virtual_apic_page) =
                    (Primary::TPR_SHADOW, 3, Some(0))
            },
            "the TPR threshold is above the virtual TPR",
        ),
    ];
    for (change, problem) in cases {
        assert_eq!(verdict(change), format!("invalid controls ({problem})"));
    }
}

#[test]
fn a_masked_bit_reads_from_the_shadow_and_exits_when_it_would_change() {
    let shadow = Shadow { mask: 0b0110, value: 0b0010 };
    assert_eq!(shadow.read(0b1101), 0b1011);
    assert_eq!(shadow.write(0b1101, 0b0010), Some(0b0100));
    assert_eq!(shadow.write(0b1101, 0b0110), None);
}

impl apic::Page for &[Cell<u32>] {
    fn get(&self, offset: u16) -> u32 {
        self[usize::from(offset / 4)].get()
    }

    fn set(&self, offset: u16, value: u32) {
        self[usize::from(offset / 4)].set(value);
    }

    fn set_bit(&self, offset: u16, bit: u8, value: bool) {
        self[usize::from(offset / 4)].update(|word| word & !(1 << bit) | u32::from(value) << bit);
    }
}

fn with_interrupts() -> Controls {
    let secondary = Secondary::APIC_ACCESSES | Secondary::VIRTUAL_INTERRUPTS;
    Controls {
        primary: Primary::TPR_SHADOW,
        secondary,
        eoi_exits: [1 << 0x31, 0, 0, 0],
        ..Controls::default()
    }
}

#[test]
fn virtual_interrupts_nest_by_priority_class() {
    use apic::Page;
    let (words, controls) = (vec![Cell::new(0); 1024], with_interrupts());
    let (page, status) = (&words[..], &mut InterruptStatus::default());
    let mut apic = VirtualApic { page, controls: &controls, status };
    let write = |apic: &mut VirtualApic<'_, _>, offset, value| {
        page.set(offset, value);
        apic.written(offset).map_err(|exit| (exit.reason, exit.qualification))
    };
    write(&mut apic, ICR_LOW, 0x4_0031).unwrap();
    assert_eq!(apic.acknowledge(), 0x31);
    write(&mut apic, ICR_LOW, 0x4_003f).unwrap();
    assert!(!apic.has_interrupt());
    write(&mut apic, ICR_LOW, 0x4_0080).unwrap();
    assert!(apic.has_interrupt());
    assert_eq!(apic.acknowledge(), 0x80);
    assert_eq!(
        [ISR + 0x10, ISR + 0x40, IRR + 0x10, PPR].map(|at| Page::get(&page, at)),
        [1 << 17, 1, 1 << 31, 0x80]
    );

    assert_eq!(write(&mut apic, EOI, 0), Ok(()));
    assert_eq!(write(&mut apic, EOI, 0), Err((Reason::VirtualEoi, 0x31)));
    assert!(apic.has_interrupt());
    write(&mut apic, TPR, 0x1234).unwrap();
    assert_eq!((apic.has_interrupt(), Page::get(&page, TPR)), (false, 0x34));
    // Any other IPI is the VMM's business.
    assert_eq!(write(&mut apic, ICR_LOW, 0x8_0040), Err((Reason::ApicWrite, 0x300)));
}

#[test]
fn the_controls_decide_which_registers_are_virtualized() {
    let mut controls = with_interrupts();
    let passes = |controls: &Controls, write| {
        [0x20, 0x30, TPR, 0x81, EOI, PPR, 0x390]
            .map(|at| u8::from(apic::is_virtualized(controls, at, 1, write)))
    };
    assert_eq!(passes(&controls, false), [0, 0, 1, 0, 0, 0, 0]);
    assert_eq!(passes(&controls, true), [0, 0, 1, 0, 1, 0, 0]);
    controls.secondary |= Secondary::APIC_REGISTERS;
    assert_eq!(passes(&controls, false), [1, 1, 1, 1, 1, 0, 0]);
    assert_eq!(passes(&controls, true), [1, 0, 1, 1, 1, 0, 0]);
    assert!(!apic::is_virtualized(&controls, TPR, 8, false));
}

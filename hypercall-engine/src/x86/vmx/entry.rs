//! The checks of a VM entry, from the chapter "VM Entries" of Intel's manual.

use super::{EventKind, Primary, Reason, Secondary, VmExit, Vmcs, activity};
use crate::x86::sreg::{CS, DS, ES, FS, GS, SS};
use crate::x86::{Segment, blocking, cr0, cr4, efer, is_canonical, rflags, vector};

type Check = Result<(), &'static str>;

fn require(holds: bool, otherwise: &'static str) -> Check {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// A sentence for each of the six segment registers, then for LDTR and TR.
macro_rules! about_each {
    ($text:literal) => {
        about_each!($text, "ES" "CS" "SS" "DS" "FS" "GS" "LDTR" "TR")
    };
    ($text:literal, $($name:literal)*) => {
        [$(concat!($name, $text)),*]
    };
}
const LDTR: usize = 6;
const TR: usize = 7;

impl Vmcs {
    /// The exit with which a processor refuses to enter, if it does.
    pub fn check_entry(&self, virtual_tpr: u8) -> Result<(), VmExit> {
        let refusal = |reason, qualification| {
            move |problem| VmExit { problem: Some(problem), ..VmExit::new(reason, qualification) }
        };
        self.check_apic_controls(virtual_tpr)
            .and_then(|()| self.check_injection())
            .map_err(refusal(Reason::InvalidControls, 0))?;
        self.check_control_registers()
            .and_then(|()| self.check_msrs())
            .and_then(|()| self.check_segments())
            .and_then(|()| self.check_rip_and_rflags())
            .and_then(|()| self.check_interruptibility())
            .map_err(refusal(Reason::InvalidState, 0))?;
        require(
            !self.injects(EventKind::Nmi) || self.cpu.blocking & blocking::STI == 0,
            "an NMI is injected in the shadow of STI",
        )
        .map_err(refusal(Reason::InvalidState, 3))?;
        require(
            !self.cpu.uses_pdptes()
                || self.cpu.pdptes.iter().all(|entry| self.features.allows_pdpte(*entry)),
            "a PDPTE has reserved bits set",
        )
        .map_err(refusal(Reason::InvalidState, 2))
    }

    fn injects(&self, kind: EventKind) -> bool {
        self.injection.is_valid() && self.injection.kind() == kind
    }

    fn check_apic_controls(&self, virtual_tpr: u8) -> Check {
        let (secondary, threshold) = (self.controls.secondary, self.controls.tpr_threshold);
        if !self.controls.has(Primary::TPR_SHADOW) {
            let dependent =
                Secondary::X2APIC | Secondary::APIC_REGISTERS | Secondary::VIRTUAL_INTERRUPTS;
            return require(
                !secondary.intersects(dependent),
                "APIC registers, x2APIC mode and virtual interrupts need the TPR shadow",
            );
        }
        require(self.virtual_apic_page.is_some(), "the TPR shadow needs a vLAPIC page")?;
        require(
            !secondary.contains(Secondary::X2APIC | Secondary::APIC_ACCESSES),
            "x2APIC mode and APIC accesses exclude each other",
        )?;
        if secondary.contains(Secondary::VIRTUAL_INTERRUPTS) {
            return Ok(());
        }
        require(threshold <= 15, "the TPR threshold is above 15")?;
        require(
            secondary.contains(Secondary::APIC_ACCESSES) || threshold <= (virtual_tpr >> 4).into(),
            "the TPR threshold is above the virtual TPR",
        )
    }

    fn check_injection(&self) -> Check {
        let event = self.injection;
        if !event.is_valid() {
            return Ok(());
        }
        match (event.kind(), event.vector()) {
            (EventKind::Reserved, _) => Err("event type 1 is reserved"),
            (EventKind::Nmi, 0 | 1 | 3..) => Err("an NMI must have vector 2"),
            (EventKind::Exception, 32..) => Err("an exception must have a vector below 32"),
            (EventKind::Other, 1..) => Err("event type 7 must have vector 0"),
            _ => Ok(()),
        }?;
        let needs_error_code = !self.cpu.is_real_mode()
            && event.kind() == EventKind::Exception
            && vector::has_error_code(event.vector());
        match (event.pushed_error_code(), needs_error_code) {
            (None, true) => Err("the injected exception needs an error code"),
            (Some(_), false) => Err("the injected event takes no error code in this mode"),
            (Some(0x1_0000..), true) => Err("the injected error code has more than 16 bits"),
            _ => Ok(()),
        }?;
        require(event.word & 0x7fff_f000 == 0, "the event word has reserved bits set")?;
        require(
            !event.is_software() || event.length <= 15,
            "the instruction length of a software event is above 15",
        )
    }

    fn check_control_registers(&self) -> Check {
        let cpu = &self.cpu;
        let paging = cpu.cr0 & cr0::PG != 0;
        require(!paging || !cpu.is_real_mode(), "CR0.PG is set without CR0.PE")?;
        if cpu.is_long_mode() {
            require(paging, "EFER.LMA is set without CR0.PG")?;
            require(cpu.cr4 & cr4::PAE != 0, "EFER.LMA is set without CR4.PAE")?;
        } else {
            require(cpu.cr4 & cr4::PCIDE == 0, "CR4.PCIDE is set without EFER.LMA")?;
        }
        require(
            cpu.cr3 & self.features.beyond_physical() == 0,
            "CR3 is beyond the physical addresses",
        )?;
        require(cpu.efer & !efer::DEFINED == 0, "EFER has reserved bits set")?;
        require(
            !paging || cpu.is_long_mode() == (cpu.efer & efer::LME != 0),
            "EFER.LMA differs from EFER.LME with paging on",
        )
    }

    fn check_msrs(&self) -> Check {
        let msrs = &self.cpu.msrs;
        require(is_canonical(msrs.sysenter_esp), "SYSENTER_ESP is not canonical")?;
        require(is_canonical(msrs.sysenter_eip), "SYSENTER_EIP is not canonical")?;
        require(is_canonical(msrs.lstar), "LSTAR is not canonical")?;
        require(is_canonical(msrs.kernel_gs_base), "KERNEL_GS_BASE is not canonical")?;
        require(
            msrs.pat.to_le_bytes().iter().all(|kind| matches!(kind, 0 | 1 | 4..=7)),
            "the PAT has a reserved memory type",
        )
    }

    fn check_segments(&self) -> Check {
        let cpu = &self.cpu;
        self.check_system_segments()?;
        if cpu.is_virtual_8086() {
            return cpu.segments.iter().enumerate().try_for_each(|(index, segment)| {
                require(
                    *segment == Segment::virtual_8086(segment.selector),
                    about_each!(" is not a virtual-8086 segment, though RFLAGS.VM is set")[index],
                )
            });
        }
        for (index, segment) in cpu.segments.into_iter().enumerate() {
            let is_checked = index == CS || segment.is_usable();
            if matches!(index, FS | GS) {
                check_canonical_base(index, segment)?;
            } else if is_checked {
                require(segment.base >> 32 == 0, about_each!(" has a base above 4 GiB")[index])?;
            }
            if is_checked {
                require(
                    segment.has(Segment::NOT_SYSTEM | Segment::ACCESSED),
                    about_each!(" is not an accessed code or data segment")[index],
                )?;
                check_presence_and_limit(index, segment)?;
            }
        }
        for index in [ES, DS, FS, GS] {
            let segment = cpu.segments[index];
            require(
                !segment.is_usable() || segment.is_readable(),
                about_each!(" is a code segment that cannot be read")[index],
            )?;
        }
        self.check_code_and_stack()
    }

    fn check_code_and_stack(&self) -> Check {
        let (cs, ss) = (self.cpu.segments[CS], self.cpu.segments[SS]);
        require(!ss.is_usable() || ss.is_writable(), "SS is not a writable data segment")?;
        match cs.kind() & 15 {
            3 => require(cs.dpl() | ss.dpl() == 0, "CS is a data segment outside ring 0"),
            9 | 11 => require(cs.dpl() == ss.dpl(), "the DPLs of CS and SS differ"),
            13 | 15 => require(cs.dpl() <= ss.dpl(), "the DPL of CS is above that of SS"),
            _ => Err("CS is not a code segment"),
        }?;
        require(!self.cpu.is_real_mode() || ss.dpl() == 0, "SS has a DPL above 0 in real mode")?;
        require(!(self.cpu.is_64_bit() && cs.has(Segment::BIG)), "CS has both L and D set")
    }

    fn check_system_segments(&self) -> Check {
        let (ldtr, tr) = (self.cpu.ldtr, self.cpu.tr);
        require(tr.is_usable(), "TR is unusable")?;
        require(
            tr.kind() == 11 || tr.kind() == 3 && !self.cpu.is_long_mode(),
            "TR is not a busy TSS of this mode",
        )?;
        require(!ldtr.is_usable() || ldtr.kind() == 2, "LDTR is neither an LDT nor unusable")?;
        for (index, segment) in [(LDTR, ldtr), (TR, tr)] {
            if segment.is_usable() {
                require(
                    segment.selector & 4 == 0,
                    about_each!(" has a selector in the LDT")[index],
                )?;
                check_canonical_base(index, segment)?;
                check_presence_and_limit(index, segment)?;
            }
        }
        let (gdtr, idtr) = (self.cpu.gdtr, self.cpu.idtr);
        require(is_canonical(gdtr.base), "GDTR has a base that is not canonical")?;
        require(is_canonical(idtr.base), "IDTR has a base that is not canonical")?;
        require(gdtr.limit <= 0xffff, "GDTR has a limit above 0xffff")?;
        require(idtr.limit <= 0xffff, "IDTR has a limit above 0xffff")
    }

    fn check_rip_and_rflags(&self) -> Check {
        let cpu = &self.cpu;
        if cpu.is_64_bit() {
            // Bit 47 is left out: such a RIP is entered, and faults.
            require(matches!(cpu.rip >> 48, 0 | 0xffff), "RIP is not canonical")?;
        } else {
            require(cpu.rip >> 32 == 0, "RIP is above 4 GiB outside 64-bit mode")?;
        }
        require(cpu.rflags & rflags::ALWAYS_SET != 0, "bit 1 of RFLAGS is clear")?;
        require(cpu.rflags & !rflags::DEFINED == 0, "RFLAGS has reserved bits set")?;
        require(
            !cpu.is_virtual_8086() || !cpu.is_long_mode() && !cpu.is_real_mode(),
            "RFLAGS.VM is set in real mode or long mode",
        )?;
        require(
            !self.injects(EventKind::Interrupt) || cpu.rflags & rflags::IF != 0,
            "an interrupt is injected while RFLAGS.IF is clear",
        )
    }

    fn check_interruptibility(&self) -> Check {
        let blocked = self.cpu.blocking;
        let shadow = blocked & blocking::SHADOW;
        require(self.activity <= activity::WAITING_FOR_SIPI, "the activity state is above 3")?;
        require(
            self.activity != activity::HALTED || self.cpu.cpl() == 0,
            "the guest is halted outside ring 0",
        )?;
        require(
            self.activity == activity::ACTIVE || shadow == 0,
            "the guest is inactive in the shadow of STI or MOV SS",
        )?;
        require(
            !self.injection.is_valid() || self.activity_allows_injection(),
            "the activity state blocks the injected event",
        )?;
        require(
            blocked & !(blocking::SHADOW | blocking::NMI) == 0,
            "the interruptibility state has reserved bits set",
        )?;
        require(shadow != blocking::SHADOW, "both STI and MOV SS block interrupts")?;
        require(
            shadow != blocking::STI || self.cpu.rflags & rflags::IF != 0,
            "STI blocks interrupts while RFLAGS.IF is clear",
        )?;
        require(
            !self.injects(EventKind::Interrupt) || shadow == 0,
            "an interrupt is injected in the shadow of STI or MOV SS",
        )?;
        require(
            !self.injects(EventKind::Nmi) || blocked & (blocking::MOV_SS | blocking::NMI) == 0,
            "an NMI is injected while NMIs are blocked",
        )
    }

    fn activity_allows_injection(&self) -> bool {
        use EventKind::*;
        match (self.activity, self.injection.kind(), self.injection.vector()) {
            (activity::ACTIVE, ..) => true,
            (activity::WAITING_FOR_SIPI, ..) => false,
            (_, Nmi, _) | (_, Exception, vector::MC) => true,
            (activity::HALTED, Interrupt | Other, _) => true,
            (activity::HALTED, Exception, vector::DB) => true,
            _ => false,
        }
    }
}

fn check_canonical_base(index: usize, segment: Segment) -> Check {
    require(is_canonical(segment.base), about_each!(" has a base that is not canonical")[index])
}

fn check_presence_and_limit(index: usize, segment: Segment) -> Check {
    require(segment.has(Segment::PRESENT), about_each!(" is not present")[index])?;
    let fits = if segment.has(Segment::GRANULAR) {
        segment.limit & 0xfff == 0xfff
    } else {
        segment.limit >> 20 == 0
    };
    require(fits, about_each!(" has a limit that its granularity cannot express")[index])
}

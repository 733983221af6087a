//! A vCPU that runs 64-bit ring-3 code on behalf of a kernel that lives in hedrun.
//!
//! Registers travel through the vCPU's shared page, so an exit and an entry cost one ioctl.

use hypercall_engine::hedron::abi::Registers;
use hypercall_engine::x86::cpuid::leaf;
use hypercall_engine::x86::{cr0, cr4, efer, msr, rflags};
use kvm_bindings::{kvm_dtable, kvm_regs, kvm_segment, kvm_sregs};
use kvm_ioctls::SyncReg;

use super::cpuid::CpuidLeaf;
use super::error::{KvmError, cannot};
use super::vcpu::Vcpu;

const CR0: u64 = cr0::PE | cr0::MP | cr0::ET | cr0::NE | cr0::WP | cr0::PG;
/// SMEP is off, since ring 0 runs the user-visible syscall stub.
const CR4: u64 = cr4::PAE | cr4::OSFXSR | cr4::OSXMMEXCPT | cr4::FSGSBASE | cr4::OSXSAVE;
const EFER: u64 = efer::SCE | efer::LME | efer::LMA | efer::NXE;
/// Not IF: no interrupt ever comes, and on kvm_pvm no stub could set it again.
const SYSCALL_CLEARS: u64 = rflags::TF | rflags::DF | rflags::NT | rflags::AC;

/// KVM answers its host's hypercall instruction with -1 in ring 3, unless the guest has identified
/// itself to Hyper-V: then it raises #UD. KVM finds this leaf whatever its subleaf, and a guest does not.
const HYPER_V: CpuidLeaf = CpuidLeaf {
    leaf: leaf::HYPERVISOR_FIRST + 1,
    subleaf: Some(u32::MAX - 1),
    registers: [u32::from_le_bytes(*b"Hv#1"), 0, 0, 0],
};
const HYPER_V_GUEST_OS_ID: u32 = 0x4000_0000;

/// Where the processor finds its tables. Each is a linear address and a limit.
pub struct UserModeLayout {
    pub gdt: (u64, u16),
    pub idt: (u64, u16),
    pub tss: (u64, u32),
    pub tss_selector: u16,
    pub kernel_cs: u16,
    pub syscall_entry: u64,
}

/// Copies the registers that `kvm_regs` and [`Registers`] share.
macro_rules! convert {
    ($from:expr => $to:ident { $($rest:tt)* }) => {
        convert!($from, $to, [$($rest)*], rax rbx rcx rdx rsi rdi rsp rbp r8 r9 r10 r11 r12 r13 r14 r15 rip rflags)
    };
    ($from:expr, $to:ident, [$($rest:tt)*], $($name:ident)*) => {
        $to { $($name: $from.$name,)* $($rest)* }
    };
}

/// In the ring that the selector names.
fn flat_segment(selector: u16, code: bool) -> kvm_segment {
    kvm_segment {
        limit: u32::MAX,
        selector,
        type_: if code { 0xb } else { 3 },
        present: 1,
        dpl: selector as u8 & 3,
        db: (!code).into(),
        s: 1,
        l: code.into(),
        g: 1,
        ..Default::default()
    }
}

impl Vcpu {
    /// Enters 64-bit ring 3 with these tables and the software CPU's CPUID. `rdtscp` will
    /// return the vCPU's id. kvm_pvm shows the host's instead of both. Only before the first run.
    pub fn set_up_user_mode(&mut self, layout: &UserModeLayout) -> Result<(), KvmError> {
        if self.vm.host.has_virtualization() {
            self.set_cpuid(&[&self.software_cpuid()[..], &[HYPER_V]].concat())?;
            // A KVM without Hyper-V refuses, and the instruction then returns -1.
            self.access_msr(HYPER_V_GUEST_OS_ID, Some(1));
        }
        let table = |(base, limit)| kvm_dtable { base, limit, ..Default::default() };
        let data = flat_segment(Registers::USER_SS, false);
        let sregs = kvm_sregs {
            cs: flat_segment(Registers::NEW_THREAD_CS, true),
            ss: data,
            ds: data,
            es: data,
            fs: data,
            gs: data,
            ldt: kvm_segment { unusable: 1, ..Default::default() },
            tr: kvm_segment {
                base: layout.tss.0,
                limit: layout.tss.1,
                selector: layout.tss_selector,
                type_: self.tss_type(),
                present: 1,
                ..Default::default()
            },
            gdt: table(layout.gdt),
            idt: table(layout.idt),
            cr0: CR0,
            cr4: CR4,
            efer: EFER,
            ..self.fd.get_sregs().map_err(cannot("read system registers"))?
        };
        self.fd.set_sregs(&sregs).map_err(cannot("enter long mode"))?;
        self.set_msrs(&[
            (
                msr::STAR,
                u64::from(Registers::NEW_THREAD_CS) << 48 | u64::from(layout.kernel_cs) << 32,
            ),
            (msr::LSTAR, layout.syscall_entry),
            (msr::FMASK, SYSCALL_CLEARS),
        ])?;
        if self.vm.host.virtualizes_tsc_aux() {
            self.set_msrs(&[(msr::TSC_AUX, self.id.into())])?;
        }
        self.set_xcr0(self.vm.host.xcr0())?;
        self.fd.sync_regs_mut().sregs = sregs;
        self.receive_registers_at_exits();
        Ok(())
    }

    /// Intel wants the TSS marked as busy. AMD does not, and QEMU's then denies all ports.
    fn tss_type(&self) -> u8 {
        if self.vm.host.is_intel() { 0xb } else { 9 }
    }

    /// Sets what the next run starts with. KVM drops all its translations for a new `page_table`.
    pub fn load_user_registers(&mut self, registers: &Registers, page_table: u64) {
        self.load_in_ring(registers, (registers.user_cs(), Registers::USER_SS), page_table);
    }

    /// The next run starts in ring 0, with the page table of the last exit. The descriptor of the
    /// stack segment follows that of `registers.cs`.
    pub fn load_kernel_registers(&mut self, registers: &Registers) {
        let page_table = self.page_table();
        self.load_in_ring(registers, (registers.cs, registers.cs + 8), page_table);
    }

    fn load_in_ring(&mut self, registers: &Registers, (cs, ss): (u16, u16), page_table: u64) {
        let tss_type = self.tss_type();
        let shared = self.fd.sync_regs_mut();
        shared.regs = convert!(registers => kvm_regs {});
        let sregs = &mut shared.sregs;
        let (cs, ss) = (flat_segment(cs, true), flat_segment(ss, false));
        let wanted = (cs, ss, registers.fs_base, registers.gs_base, page_table);
        // Setting system registers is costly, and on kvm_pvm a hypercall changes none of them.
        if wanted != (sregs.cs, sregs.ss, sregs.fs.base, sregs.gs.base, sregs.cr3) {
            (sregs.cs, sregs.ss, sregs.fs.base, sregs.gs.base, sregs.cr3) = wanted;
            // KVM reads it back as busy on every host.
            sregs.tr.type_ = tss_type;
            self.fd.set_sync_dirty_reg(SyncReg::SystemRegister);
        }
        self.fd.set_sync_dirty_reg(SyncReg::Register);
    }

    /// CR3 at the last exit.
    pub fn page_table(&mut self) -> u64 {
        self.fd.sync_regs_mut().sregs.cr3
    }

    /// The registers at the last exit.
    pub fn user_registers(&mut self) -> Registers {
        let shared = self.fd.sync_regs_mut();
        let sregs = &shared.sregs;
        convert!(shared.regs => Registers {
            fs_base: sregs.fs.base, gs_base: sregs.gs.base, cs: sregs.cs.selector
        })
    }

    /// CR2 at the last exit.
    pub fn fault_address(&mut self) -> u64 {
        self.fd.sync_regs_mut().sregs.cr2
    }
}

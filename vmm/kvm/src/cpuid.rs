//! What a guest learns from CPUID. KVM answers from a table, which is fixed before the first run.

use std::io;

use hypercall_engine::x86::cpuid::{extended_ecx, features_ecx, leaf};
use kvm_bindings::{
    CpuId, KVM_CPUID_FLAG_SIGNIFCANT_INDEX, KVM_MAX_CPUID_ENTRIES, kvm_cpuid_entry2,
};

use super::error::{KvmError, cannot};
use super::vcpu::Vcpu;

/// What CPUID returns in EAX, EBX, ECX and EDX.
#[derive(Clone, Copy, Debug)]
pub struct CpuidLeaf {
    pub leaf: u32,
    /// None if ECX makes no difference.
    pub subleaf: Option<u32>,
    pub registers: [u32; 4],
}

/// What a guest learns from CPUID beyond the host's features.
pub struct Identity {
    /// EAX to EDX of the leaves from 0x40000000 on.
    pub hypervisor_leaves: &'static [[u32; 4]],
    pub hypervisor_bit: bool,
}

impl Vcpu {
    /// Replaces the whole table. Only before the first run.
    pub fn set_cpuid(&self, leaves: &[CpuidLeaf]) -> Result<(), KvmError> {
        let entry =
            |&CpuidLeaf { leaf, subleaf, registers: [eax, ebx, ecx, edx] }| kvm_cpuid_entry2 {
                function: leaf,
                index: subleaf.unwrap_or(0),
                flags: subleaf.map_or(0, |_| KVM_CPUID_FLAG_SIGNIFCANT_INDEX),
                eax,
                ebx,
                ecx,
                edx,
                padding: [0; 3],
            };
        self.set_table(&leaves.iter().map(entry).collect::<Vec<_>>())
            .map_err(cannot("take a table for CPUID"))
    }

    /// For a guest that owns the processor from real mode on, and whose local APIC is not KVM's. It
    /// gets the host's features without virtualization, and the host's TSC. Only before the first
    /// run.
    pub fn set_up_bare_metal(&mut self, identity: &Identity) -> Result<(), KvmError> {
        let hypervisor_leaves = leaf::HYPERVISOR_FIRST..=leaf::HYPERVISOR_LAST;
        let mut entries = self.vm.host.cpuid_of(self.id).as_slice().to_vec();
        entries.retain(|entry| !hypervisor_leaves.contains(&entry.function));
        for entry in &mut entries {
            match entry.function {
                leaf::FEATURES => {
                    use features_ecx::{HYPERVISOR, TSC_DEADLINE, VMX, X2APIC};
                    entry.ecx = entry.ecx & !(VMX | HYPERVISOR) | X2APIC | TSC_DEADLINE;
                    entry.ecx |= if identity.hypervisor_bit { HYPERVISOR } else { 0 };
                }
                // The interrupt of the performance counters would need KVM's APIC.
                leaf::PERFORMANCE_MONITORING => {
                    (entry.eax, entry.ebx, entry.ecx, entry.edx) = (0, 0, 0, 0)
                }
                leaf::EXTENDED_FEATURES => {
                    entry.ecx &= !(extended_ecx::SVM | extended_ecx::EXTENDED_APIC)
                }
                leaf::AMD_TOPOLOGY => entry.eax = self.id.into(),
                _ => {}
            }
        }
        entries.extend(hypervisor_leaves.zip(identity.hypervisor_leaves).map(
            |(function, &[eax, ebx, ecx, edx])| kvm_cpuid_entry2 {
                function,
                eax,
                ebx,
                ecx,
                edx,
                ..Default::default()
            },
        ));
        self.set_table(&entries).map_err(cannot("set CPU features"))?;
        // KVM has the last word on some bits.
        let table =
            self.fd.get_cpuid2(KVM_MAX_CPUID_ENTRIES).map_err(cannot("read CPU features"))?;
        self.cpuid = table.as_slice().to_vec();
        self.set_tsc_offset(0)?;
        // As an operating system leaves it. QEMU 7.2 hides a guest's own `xsetbv` from KVM.
        self.set_xcr0(self.vm.host.xcr0())?;
        self.receive_registers_at_exits();
        Ok(())
    }

    fn set_table(&self, entries: &[kvm_cpuid_entry2]) -> io::Result<()> {
        Ok(self.fd.set_cpuid2(&CpuId::from_entries(entries).map_err(io::Error::other)?)?)
    }

    /// EAX to EDX as [`Self::set_up_bare_metal`] has fixed them, so without the bits that follow
    /// the state of the CPU.
    pub fn cpuid(&self, leaf: u32, sub_leaf: u32) -> [u32; 4] {
        let fits = |entry: &&kvm_cpuid_entry2| {
            let has_sub_leaves = entry.flags & KVM_CPUID_FLAG_SIGNIFCANT_INDEX != 0;
            entry.function == leaf && (!has_sub_leaves || entry.index == sub_leaf)
        };
        self.cpuid.iter().find(fits).map_or([0; 4], |e| [e.eax, e.ebx, e.ecx, e.edx])
    }
}

//! What a guest learns from CPUID. KVM answers from a table, which is fixed before the first run.
//!
//! Any guest can move to the software CPU, so the tables offer nothing that it lacks.

use std::io;

use hedrun_x86::cpuid_table;
use hypercall_engine::x86::cpuid::{extended_edx, features_ecx, leaf};
use hypercall_engine::x86::cr4;
use kvm_bindings::{
    CpuId, KVM_CPUID_FLAG_SIGNIFCANT_INDEX, KVM_MAX_CPUID_ENTRIES, kvm_cpuid_entry2,
};

use super::error::{KvmError, cannot};
use super::vcpu::Vcpu;

/// Each leaf and subleaf that has feature bits, and which of EAX to EDX hold them.
const FEATURE_REGISTERS: [(u32, u32, &[usize]); 6] = [
    (leaf::FEATURES, 0, &[2, 3]),
    (leaf::STRUCTURED_FEATURES, 0, &[1, 2, 3]),
    (leaf::STRUCTURED_FEATURES, 1, &[0]),
    (leaf::XSAVE, 0, &[0]),
    (leaf::XSAVE, 1, &[0]),
    (leaf::EXTENDED_FEATURES, 0, &[2, 3]),
];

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
        CpuId::from_entries(&leaves.iter().map(entry).collect::<Vec<_>>())
            .map_err(io::Error::other)
            .and_then(|table| Ok(self.fd.set_cpuid2(&table)?))
            .map_err(cannot("take a table for CPUID"))
    }

    /// Exactly what the software CPU answers. Ring 3 needs KVM's help with none of it.
    pub(super) fn software_cpuid(&self) -> Vec<CpuidLeaf> {
        let (apic_id, xcr0) = (self.id.into(), self.vm.host.xcr0());
        let table = cpuid_table(hedrun_x86::Identity { apic_id, cr4: cr4::OSXSAVE, xcr0 });
        table.map(|(leaf, subleaf, registers)| CpuidLeaf { leaf, subleaf, registers }).collect()
    }

    /// The features that both the software CPU and this KVM have.
    pub fn common_cpuid(&self) -> Vec<CpuidLeaf> {
        let (host, mut table) = (&self.vm.host, self.software_cpuid());
        for CpuidLeaf { leaf, subleaf, registers } in &mut table {
            let place = (*leaf, subleaf.unwrap_or(0));
            let mut offered = answer(host.cpuid.as_slice(), place.0, place.1);
            match *leaf {
                leaf::FEATURES => offered[2] |= features_ecx::HYPERVISOR,
                // Shadow page tables can stand for pages of any size.
                leaf::EXTENDED_FEATURES if !host.has_nested_paging() => {
                    offered[3] |= extended_edx::PAGES_1G
                }
                leaf::ADDRESS_SIZES => {
                    registers[0] = registers[0] & !0xff | host.physical_address_bits()
                }
                _ => {}
            }
            let features = FEATURE_REGISTERS.iter().filter(|row| (row.0, row.1) == place);
            features.flat_map(|row| row.2).for_each(|&index| registers[index] &= offered[index]);
        }
        table
    }

    /// For a guest that owns the processor from real mode on, and whose local APIC is not KVM's. It
    /// gets the [common features](Self::common_cpuid). Only before the first run.
    pub fn set_up_bare_metal(&mut self, identity: &Identity) -> Result<(), KvmError> {
        use features_ecx::{HYPERVISOR, TSC_DEADLINE, X2APIC};
        let mut table = self.common_cpuid();
        for entry in table.iter_mut().filter(|entry| entry.leaf == leaf::FEATURES) {
            let hypervisor = if identity.hypervisor_bit { HYPERVISOR } else { 0 };
            entry.registers[2] =
                entry.registers[2] & !HYPERVISOR | hypervisor | X2APIC | TSC_DEADLINE;
        }
        let hypervisor_leaves = (leaf::HYPERVISOR_FIRST..).zip(identity.hypervisor_leaves);
        table.extend(hypervisor_leaves.map(|(leaf, &registers)| CpuidLeaf {
            leaf,
            subleaf: None,
            registers,
        }));
        self.set_cpuid(&table)?;
        // KVM has the last word on some bits.
        let table =
            self.fd.get_cpuid2(KVM_MAX_CPUID_ENTRIES).map_err(cannot("read CPU features"))?;
        self.cpuid = table.as_slice().to_vec();
        // As an operating system leaves it. QEMU 7.2 hides a guest's own `xsetbv` from KVM.
        self.set_xcr0(self.vm.host.xcr0())?;
        self.receive_registers_at_exits();
        Ok(())
    }

    /// EAX to EDX as [`Self::set_up_bare_metal`] has fixed them, so without the bits that follow
    /// the state of the CPU.
    pub fn cpuid(&self, leaf: u32, subleaf: u32) -> [u32; 4] {
        answer(&self.cpuid, leaf, subleaf)
    }
}

fn answer(table: &[kvm_cpuid_entry2], leaf: u32, subleaf: u32) -> [u32; 4] {
    let fits = |entry: &&kvm_cpuid_entry2| {
        let has_subleaves = entry.flags & KVM_CPUID_FLAG_SIGNIFCANT_INDEX != 0;
        entry.function == leaf && (!has_subleaves || entry.index == subleaf)
    };
    table.iter().find(fits).map_or([0; 4], |e| [e.eax, e.ebx, e.ecx, e.edx])
}

//! Why the processor refuses an instruction of ring 3 with #GP.
//!
//! kvm_pvm hands each such instruction to KVM's emulator, which raises #UD for one that it does not
//! know. So hedrun has to find the cause again.

use hypercall_engine::x86::is_canonical;
use iced_x86::{EncodingKind, Instruction, Mnemonic};

/// Of its memory operand, in bytes.
pub fn required_alignment(instruction: &Instruction) -> u64 {
    use Mnemonic::*;
    let size = instruction.memory_size().size() as u64;
    match instruction.mnemonic() {
        Xsave | Xsave64 | Xsavec | Xsavec64 | Xsaveopt | Xsaveopt64 | Xrstor | Xrstor64 => 64,
        Fxsave | Fxsave64 | Fxrstor | Fxrstor64 => 16,
        Vmovaps | Vmovapd | Vmovdqa | Vmovdqa32 | Vmovdqa64 => size,
        Vmovntps | Vmovntpd | Vmovntdq | Vmovntdqa => size,
        Movups | Movupd | Movdqu | Lddqu | Maskmovdqu => 1,
        Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64 | Pcmpistri | Pcmpistrm => 1,
        _ if size == 16 && instruction.encoding() == EncodingKind::Legacy => 16,
        _ => 1,
    }
}

/// Whether it may leave out parts of its memory operand.
pub(crate) fn is_masked(instruction: &Instruction) -> bool {
    use Mnemonic::*;
    instruction.has_op_mask()
        || matches!(instruction.mnemonic(), Vmaskmovps | Vmaskmovpd | Vpmaskmovd | Vpmaskmovq)
}

/// Whether a #UD for this instruction stands for a #GP. `address` is that of its memory operand.
pub fn hides_protection_fault(instruction: &Instruction, address: Option<u64>) -> bool {
    use Mnemonic::*;
    let last = instruction.memory_size().size().saturating_sub(1) as u64;
    let is_bad = |address: u64| {
        !is_canonical(address)
            || !is_canonical(address.wrapping_add(last))
            || !address.is_multiple_of(required_alignment(instruction))
    };
    // Every processor that runs kvm_pvm has these. It refuses them for their value, or in ring 3.
    let exists = matches!(
        instruction.mnemonic(),
        Ldmxcsr | Vldmxcsr | Xsaves | Xsaves64 | Xrstors | Xrstors64 | Invpcid
    );
    let is_undefined = matches!(instruction.mnemonic(), Ud0 | Ud1);
    exists || !is_undefined && address.is_some_and(is_bad)
}

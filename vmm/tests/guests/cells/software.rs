//! What is particular to cells on the software CPU.

use hedrun_guests::puppet::DATA;
use hedrun_guests::puppet::Step::*;
use hypercall_engine::x86::cpuid::features_ecx::{HYPERVISOR, TSC_DEADLINE, X2APIC};
use hypercall_engine::x86::{msr, vector};

use super::*;

pub fn trials() -> Vec<Trial> {
    crate::trials![
        no_code_is_patched,
        the_processor_has_its_msrs,
        cpuid_offers_the_local_apic,
        the_execute_permission_is_enforced,
        a_cpu_brings_nothing_from_its_last_cell,
        an_interrupt_waits_for_sti_and_its_shadow,
        an_instruction_breakpoint_on_a_port_access_fires_once,
    ]
}

const SOFT: &[&str] = &["--accel", "soft"];
const GP: i64 = vector::GP as i64;

fn run_with_code(width: Width, script: &[Step], code: &[u8]) -> Outcome {
    run_image(&cell(1), &puppet::image(width, &[(1, script)], code), SOFT)
}

fn no_code_is_patched() {
    // `mov eax, 5`, each hypercall instruction, and `ret`. Then `ud2`.
    let call = |last| [0xb8, 5, 0, 0, 0, 0x0f, 0x01, last, 0xc3];
    let code = [&call(0xc1)[..], &call(0xd9), &[0x0f, 0x0b]].concat();
    let calls = [DATA, DATA + 9, DATA + 18].map(|at| Call(at, 4, 0));
    let script = printing(&[&calls[..], &[Load32(DATA + 5), Load32(DATA + 14)]].concat());
    let expected = [2, 2, vector::UD.into(), 0xc3c1_010f, 0xc3d9_010f];
    run_with_code(Width::Bits64, &script, &code).prints(&expected).exits(0);
}

fn the_processor_has_its_msrs() {
    const CSTAR: u32 = 0xc000_0083;
    const NOT_CANONICAL: u64 = 1 << 47;
    let (mut script, mut expected) = (vec![ReadMsr(msr::PAT), Print], vec![0x7_0406]);
    for (index, refused) in [
        (msr::STAR, None),
        (msr::SYSENTER_CS, None),
        (msr::PAT, None),
        (msr::LSTAR, Some(NOT_CANONICAL)),
        (CSTAR, Some(NOT_CANONICAL)),
        (msr::SYSENTER_ESP, Some(NOT_CANONICAL)),
        (msr::SYSENTER_EIP, Some(NOT_CANONICAL)),
        (msr::KERNEL_GS_BASE, Some(NOT_CANONICAL)),
        (msr::FMASK, Some(1 << 32)),
        (msr::TSC_AUX, Some(1 << 32)),
    ] {
        script.push(WriteMsr(index, 0x106));
        script.extend(refused.iter().flat_map(|value| [WriteMsr(index, *value), Print]));
        script.extend([ReadMsr(index), Print]);
        expected.extend(refused.map(|_| GP).into_iter().chain([0x106]));
    }
    let (reserved_bit, without_long_mode) = (WriteMsr(msr::EFER, 0x502), WriteMsr(msr::EFER, 0));
    for step in [reserved_bit, without_long_mode, WriteMsr(msr::MTRRCAP, 0), ReadMsr(0x1234)] {
        script.extend([ReadMsr(msr::STAR), step, Print]);
        expected.push(GP);
    }
    run(&cell(1), &script, SOFT).prints(&expected).exits(0);
}

fn cpuid_offers_the_local_apic() {
    let outcome = run(&cell(1), &printing(&[Cpuid(1, 2)]), SOFT).exits(0);
    let wanted = X2APIC | TSC_DEADLINE | HYPERVISOR;
    assert_eq!(u32::from_str_radix(outcome.stdout.trim(), 16).unwrap() & wanted, wanted);
}

fn the_execute_permission_is_enforced() {
    let outcome = run(&cell(1), &[Store32(SHARED, 0xc3), Call(SHARED, 0, 0), Print], SOFT);
    outcome.prints(&[]).exits(123).says(&["JAILHOUSE_MEM_EXECUTE"]);
}

fn a_cpu_brings_nothing_from_its_last_cell() {
    let script = [ReadMsr(msr::STAR), Keep(SHARED + 4), WriteMsr(msr::STAR, 5), AddTo(SHARED, 1)];
    let mut root = Root::new(Width::Bits64, Vmmcall);
    for round in [1, 2] {
        root.launches(cell(1), &script);
        root.does(&[Await(SHARED, round)]);
        root.sees(Load32(SHARED + 4), 0);
        root.calls(DESTROY, 1, 0, 0);
    }
    run_root_with(root, SOFT).exits(0);
}

fn an_interrupt_waits_for_sti_and_its_shadow() {
    // `sti; inc dword [edi]; inc dword [edi]; ret`
    let code = [0xfb, 0xff, 0x07, 0xff, 0x07, 0xc3];
    let self_ipi = [ENABLE_APIC, WriteMsr(msr::X2APIC_SELF_IPI, 0x21)];
    let script = [&self_ipi[..], &printing(&[Call(DATA, SHARED, 0), Load32(SHARED)])].concat();
    run_with_code(Width::Bits32, &script, &code).prints(&[0x21, 1]).exits(0);
}

fn an_instruction_breakpoint_on_a_port_access_fires_once() {
    // `mov dr0, edi; mov dr7, esi; push 0x10002; push cs; push edi; iret`, which resumes at
    // `in al, 0x80; mov eax, 9; ret`.
    let arm = [0x0f, 0x23, 0xc7, 0x0f, 0x23, 0xfe, 0x68, 2, 0, 1, 0, 0x0e, 0x57, 0xcf];
    let code = [&arm[..], &[0xe4, 0x80], &[0xb8, 9, 0, 0, 0, 0xc3]].concat();
    let access = DATA + arm.len() as u32;
    let script = printing(&[Call(DATA, access, 1), Call(access, 0, 0)]);
    run_with_code(Width::Bits32, &script, &code).prints(&[9, vector::DB.into()]).exits(0);
}

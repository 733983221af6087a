//! `hedrun-guests`.

use std::fmt::Debug;

use hedrun_guests::{
    ANTICS, BENCH, BUGS, BUGS_SOURCE, CASES, Case, DEBUGGEE, DEMO, DIALECT_CASES, DIALECTS,
    DRIVERS, EXAMPLE_VMM, HAVOC, HELLO, INTRUDER, LINUX_LOADER, Module, SUITE, VCPUS, cells,
    compute, puppet,
};
use hypercall_engine::jailhouse::config::{
    CellConfig, MemoryFlags, MemoryRegion, PortRange, SystemConfig,
};

const _: fn(&mut cells::Root) = cells::scenarios::checks;
const _: fn(&mut cells::Root) = cells::scenarios::life_of_a_cell;
const _: fn(&mut cells::Root) = cells::scenarios::information;

const _: cells::Instruction = puppet::Step::Vmcall;

implements!(cells::Root: Send, Sync);
fields!(cells::Root { system: SystemConfig });
const _: &[&str] = cells::Root::COMMAND;
const _: fn(puppet::Width, cells::Instruction) -> cells::Root = cells::Root::new;
const _: fn(&mut cells::Root, &[puppet::Step]) = cells::Root::does;
const _: fn(&mut cells::Root, puppet::Step, i64) = cells::Root::sees;
const _: fn(&mut cells::Root, u32, u32, u32, i64) = cells::Root::calls;
const _: fn(&mut cells::Root, &CellConfig, i64) = cells::Root::creates;
const _: fn(&mut cells::Root, CellConfig, &[puppet::Step]) = cells::Root::launches;
const _: fn(&cells::Root) -> [(&'static str, Vec<u8>); 2] = cells::Root::files;
const _: fn(&cells::Root) -> &[i64] = cells::Root::expected;

const _: &[u32] = &[
    cells::MIB,
    cells::COMMUNICATION,
    cells::STATE,
    cells::MESSAGE,
    cells::REPLY,
    cells::SHARED,
    cells::ICR,
    cells::DISABLE,
    cells::CREATE,
    cells::START,
    cells::SET_LOADABLE,
    cells::DESTROY,
    cells::INFO,
    cells::GET_STATE,
    cells::CPU_INFO,
    cells::PUTC,
];
const _: puppet::Step = cells::ENABLE_APIC;
const _: &[i64] = &[
    cells::EPERM,
    cells::ENOENT,
    cells::E2BIG,
    cells::ENOMEM,
    cells::EBUSY,
    cells::EEXIST,
    cells::EINVAL,
    cells::ENOSYS,
];

const _: fn(u32, u32, u32, MemoryFlags) -> MemoryRegion = cells::region;
const _: fn(u16, u16) -> PortRange = cells::ports;
const _: fn(u32) -> CellConfig = cells::cell;
const _: fn() -> SystemConfig = cells::system;
const _: fn(&[puppet::Step]) -> Vec<puppet::Step> = cells::printing;
const _: fn(&[i64]) -> String = cells::printed;

const _: fn(bool) -> [u8; 30] = compute::guest_loop;
const _: fn(u64) -> u64 = compute::integer_1000;
const _: fn(u64) -> f64 = compute::sse_1000;

const _: &[u32] = &[puppet::DATA, puppet::MEMORY_NEEDED];

implements!(puppet::Width: Copy, Debug, Eq, Send, Sync);
const _: &[puppet::Width] = &[puppet::Width::Bits32, puppet::Width::Bits64];

implements!(puppet::Step: Copy, Debug, Send, Sync);
const _: fn(u32, u32, u32) -> puppet::Step = puppet::Step::Vmcall;
const _: fn(u32, u32, u32) -> puppet::Step = puppet::Step::Vmmcall;
const _: fn(u32, u32, u32) -> puppet::Step = puppet::Step::AwaitResult;
const _: fn(u32) -> puppet::Step = puppet::Step::Keep;
const _: fn(u16) -> puppet::Step = puppet::Step::In8;
const _: fn(u16) -> puppet::Step = puppet::Step::In32;
const _: fn(u16, u8) -> puppet::Step = puppet::Step::Out8;
const _: fn(u16, u32) -> puppet::Step = puppet::Step::Out32;
const _: fn(u32) -> puppet::Step = puppet::Step::Load8;
const _: fn(u32) -> puppet::Step = puppet::Step::Load32;
const _: fn(u32, u32) -> puppet::Step = puppet::Step::Store32;
const _: fn(u32, u32) -> puppet::Step = puppet::Step::AddTo;
variant!(puppet::Step, Copy { to: u32, from: u32, words: u32 });
const _: fn(u32, u32) -> puppet::Step = puppet::Step::Await;
const _: fn(u32) -> puppet::Step = puppet::Step::ReadMsr;
const _: fn(u32, u64) -> puppet::Step = puppet::Step::WriteMsr;
const _: fn(u32, u32) -> puppet::Step = puppet::Step::Cpuid;
const _: fn(u32, u32, u32) -> puppet::Step = puppet::Step::Call;
const _: fn(u32) -> puppet::Step = puppet::Step::Compute;
const _: &[puppet::Step] = &[puppet::Step::Print, puppet::Step::Sleep, puppet::Step::Spin];

const _: fn(puppet::Width, &[(u8, &[puppet::Step])], &[u8]) -> Vec<u8> = puppet::image;

implements!(Case: Copy, Debug, Send, Sync);
fields!(Case {
    name: &'static str,
    cpus: usize,
    options: &'static [&'static str],
    modules: &'static [Module],
    args: &'static [&'static str],
    expected: &'static str,
    beyond_pvm: &'static [&'static str],
    deliberate_difference: Option<&'static str>,
});
fn case_comparable_lines<'a>(this: &Case, text: &'a str, on_pvm: bool) -> Vec<&'a str> {
    Case::comparable_lines(this, text, on_pvm)
}

implements!(Module: Copy, Debug, Send, Sync);
fields!(Module { command_line: &'static str, bytes: &'static [u8] });
const _: fn(&Module) -> &'static str = Module::file_name;

const _: &[&[Case]] = &[DIALECT_CASES, CASES];
const _: &[&[u8]] = &[
    DEMO,
    HELLO,
    BENCH,
    ANTICS,
    DRIVERS,
    HAVOC,
    BUGS,
    DEBUGGEE,
    DIALECTS,
    EXAMPLE_VMM,
    VCPUS,
    INTRUDER,
    SUITE,
    LINUX_LOADER,
];
const _: &str = BUGS_SOURCE;

//! The rows for vCPUs.

use anyhow::{Result, bail};
use hedrun_guests::VCPUS;
use hedrun_guests::compute::guest_loop;
use kvm_bindings::{KVM_GUESTDBG_ENABLE, KVM_GUESTDBG_SINGLESTEP, kvm_guest_debug};
use kvm_ioctls::{VcpuExit, VcpuFd};

use crate::hedron::{Results, US, hedrun};
use crate::table::Row;
use crate::{Bench, bare, process};

/// `out 0x80, al; dec rsi; jnz`, then a store to the doorbell's second byte.
const PORT_LOOP: &[u8] = &[0xe6, 0x80, 0x48, 0xff, 0xce, 0x75, 0xf9, 0x88, 0x43, 0x01];

fn as_given(_: &VcpuFd) -> Result<()> {
    Ok(())
}

fn in_ring_0(vcpu: &VcpuFd) -> Result<()> {
    let mut sregs = vcpu.get_sregs()?;
    (sregs.cs.selector, sregs.cs.dpl, sregs.ss.selector, sregs.ss.dpl) = (8, 0, 16, 0);
    Ok(vcpu.set_sregs(&sregs)?)
}

fn with_all_ports(vcpu: &VcpuFd) -> Result<()> {
    let mut registers = vcpu.get_regs()?;
    registers.rflags |= 0x3000;
    Ok(vcpu.set_regs(&registers)?)
}

fn stepped(vcpu: &VcpuFd) -> Result<()> {
    in_ring_0(vcpu)?;
    let control = KVM_GUESTDBG_ENABLE | KVM_GUESTDBG_SINGLESTEP;
    Ok(vcpu.set_guest_debug(&kvm_guest_debug { control, ..Default::default() })?)
}

/// Microseconds for each of `count` rounds of the code, in a loop that only enters KVM again.
fn bare_loop(code: &[u8], count: u64, prepare: fn(&VcpuFd) -> Result<()>) -> Result<f64> {
    bare::time_code(code, &[], count, prepare, |vcpu| match vcpu.run()? {
        VcpuExit::IoOut(..) | VcpuExit::Debug(_) => Ok(false),
        VcpuExit::MmioWrite(..) => Ok(true),
        other => bail!("the bare KVM guest stopped with {other:?}"),
    })
}

pub fn rows(bench: &Bench) -> Result<Vec<Row>> {
    const ROWS: [(&str, &str, &str, &str); 7] = [
        ("native", "long_run", "1000 guest instructions", "bare KVM loop"),
        ("native", "port_exit", "Port exit to a portal", "bare port exit and trap"),
        ("native", "port_exit_after_work", "1000 instructions and a port exit", "the same, bare"),
        ("exact", "short_run", "1000 guest instructions", "1000 bare single steps"),
        ("exact", "vector_step", "An SSE instruction", "bare single step"),
        ("exact", "x87_step", "An x87 instruction", "bare single step"),
        ("exact", "port_exit", "Port exit to a portal", "bare port exit and trap"),
    ];
    let guest = bench.file("vcpus", VCPUS)?;
    let results = Results::collect(bench, |results| {
        let (trap, steps) = (bare::trap()?, bare_loop(&guest_loop(false), 20, stepped)?);
        results.add("1000 bare single steps", steps);
        results.add("bare single step", steps / 1000.0);
        results.add("bare port exit and trap", bare_loop(PORT_LOOP, 10_000, in_ring_0)? + trap);
        results.add("the same, bare", bare_loop(&guest_loop(true), 5000, with_all_ports)? + trap);
        results.add("bare KVM loop", bare_loop(&guest_loop(false), 1_000_000, as_given)?);
        ROWS.iter().try_for_each(|(mode, row, ..)| {
            let mut command = hedrun(&bench.hedrun, &guest, &["--vcpu-exits", mode], row);
            results.add_guest(mode, &process::measure(&mut command, 0)?)
        })
    })?;
    let row = |(mode, row, name, floor): (&str, &str, &str, &str)| {
        Row::new(format!("{name}, `--vcpu-exits {mode}`"), US, &results[&format!("{mode} {row}")])
            .floor(floor, &results[floor])
    };
    Ok(ROWS.map(row).into())
}

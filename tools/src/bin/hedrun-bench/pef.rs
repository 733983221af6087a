//! The rows for POWER secure VMs.

use std::hint::black_box;
use std::process::Command;
use std::time::Instant;

use aes_gcm::aead::inout::InOutBuf;
use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};
use anyhow::{Context, Result, anyhow, ensure};
use hypercall_engine::pef::abi::{self, PAGE_ORDER, PAGE_SIZE, msr, vector};
use hypercall_engine::pef::esm::{self, BootInfo, MachineKey, Plan};
use hypercall_engine::pef::{Config, NormalMemory, Registers, Ultravisor};
use xtask::command::CommandExt;
use xtask::{cargo, packages};

use crate::table::{Row, Samples};
use crate::{Bench, process};

const LPID: u64 = 1;
/// Guest and real addresses are the same here.
const KERNEL: u64 = PAGE_SIZE;
const FDT: u64 = 2 * PAGE_SIZE;
const BLOB: u64 = 3 * PAGE_SIZE;
const MEMORY: u64 = 4 * PAGE_SIZE;

pub fn all(bench: &Bench) -> Result<Vec<Row>> {
    let mut rows = paging(bench)?;
    rows.extend(interpreter(bench)?);
    Ok(rows)
}

fn paging(bench: &Bench) -> Result<Vec<Row>> {
    let mut machine = Machine::with_secure_vm()?;
    let cipher = Aes256Gcm::new(&[1; 32].into());
    let [mut clear, mut sealed] = [(); 2].map(|()| vec![1; PAGE_SIZE as usize]);
    let [mut out, mut back, mut encrypt, mut decrypt] = Default::default();
    for _ in 0..200 * bench.rounds {
        let page = [LPID, KERNEL, KERNEL, 0, PAGE_ORDER];
        time(&mut out, || machine.call(abi::UV_PAGE_OUT, &page))?;
        time(&mut back, || machine.call(abi::UV_PAGE_IN, &page))?;

        let nonce = black_box([0; 12]).into();
        let buffers = InOutBuf::new(&clear, &mut sealed).map_err(|error| anyhow!(error))?;
        let tag = time(&mut encrypt, || cipher.encrypt_inout_detached(&nonce, &[], buffers));
        let tag = tag.map_err(|error| anyhow!(error))?;
        let buffers = InOutBuf::new(&sealed, &mut clear).map_err(|error| anyhow!(error))?;
        time(&mut decrypt, || cipher.decrypt_inout_detached(&nonce, &[], buffers, &tag))
            .map_err(|error| anyhow!(error))?;
    }
    Ok(vec![
        Row::new("UV_PAGE_OUT", "µs", &out).floor("AES-GCM on 64 KiB", &encrypt),
        Row::new("UV_PAGE_IN", "µs", &back).floor("AES-GCM on 64 KiB", &decrypt),
    ])
}

fn time<T>(microseconds: &mut Samples, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = black_box(work());
    microseconds.0.push(start.elapsed().as_secs_f64() * 1e6);
    result
}

/// In CPU time, with start-up and UV_ESM included.
fn interpreter(bench: &Bench) -> Result<Vec<Row>> {
    const ROUNDS: &str = "1000";
    packages::require(&["gcc-powerpc64le-linux-gnu", "make", "qemu-user"])?;
    let folder = bench.folder.path();
    let (guest, registers) = (folder.join("workload.elf"), folder.join("registers"));
    Command::new("make")
        .current_dir(cargo::workspace_root().join("guest-tests/pef"))
        .args(["--silent", &format!("OUT={}", folder.display())])
        .arg(&guest)
        .run()?;

    let [mut ours, mut qemu, mut demo]: [Samples; 3] = Default::default();
    for _ in 0..bench.rounds {
        let mut hedrun = Command::new(&bench.hedrun);
        hedrun.arg("pef").arg(&guest).args(["--cmdline", ROUNDS, "--dump-registers"]);
        let cost = process::measure(hedrun.arg(&registers), 0)?;
        // The time base counts instructions.
        let dump = std::fs::read_to_string(&registers)?;
        let timebase = dump.split_whitespace().rev().find_map(|it| it.strip_prefix("tb=0x"));
        let millions = u64::from_str_radix(timebase.context("no time base")?, 16)? as f64 / 1e6;
        ours.0.push(millions / cost.cpu.as_secs_f64());

        let floor = process::measure(Command::new("qemu-ppc64le").arg(&guest).arg(ROUNDS), 0)?;
        ensure!(cost.stdout == floor.stdout, "hedrun and QEMU disagree on the workload");
        qemu.0.push(millions / floor.cpu.as_secs_f64());

        let cost = process::measure(Command::new(&bench.hedrun).args(["pef", "--demo"]), 0)?;
        demo.0.push(cost.wall.as_secs_f64() * 1000.0);
    }
    Ok(vec![
        Row::new("Instructions of a secure VM", "million/s", &ours).floor("QEMU's JIT", &qemu),
        Row::new("`pef --demo`, start to exit", "ms", &demo),
    ])
}

/// The benchmark is its hypervisor.
struct Machine {
    ultravisor: Ultravisor,
    normal: NormalMemory,
    registers: Registers,
}

impl Machine {
    fn with_secure_vm() -> Result<Self> {
        let (key, kernel) = (MachineKey::generate([1; 32]), vec![1; PAGE_SIZE as usize]);
        let machines = &[key.public()];
        let plan = Plan { machines, kernel_base: KERNEL, kernel: &kernel, ..Plan::default() };
        let blob = esm::seal(&plan, [2; 32])?;
        let boot = BootInfo { blob: Some(BLOB..BLOB + blob.len() as u64), ..BootInfo::default() };
        let mut normal = NormalMemory::new(MEMORY);
        for (address, bytes) in [(KERNEL, kernel), (FDT, boot.to_tree()), (BLOB, blob)] {
            normal.write(address, &bytes).context("the guest does not fit")?;
        }
        let config = Config { secure_memory: MEMORY, key: Some(key), ..Config::default() };
        let mut registers = Registers::new(KERNEL, msr::KERNEL);
        registers.hv.lpidr = LPID;
        let mut machine = Self { ultravisor: Ultravisor::new(config), normal, registers };

        machine.enter(abi::UV_ESM, &[KERNEL, FDT])?;
        while !machine.registers.is_secure() {
            match machine.registers.gpr[3..5] {
                [abi::H_SVM_INIT_START, _] => {
                    machine.call(abi::UV_REGISTER_MEM_SLOT, &[LPID, 0, MEMORY, 0, 0])?;
                }
                [abi::H_SVM_PAGE_IN, gpa] => {
                    machine.call(abi::UV_PAGE_IN, &[LPID, gpa, gpa, 0, PAGE_ORDER])?;
                }
                _ => ensure!(machine.registers.gpr[3] == abi::H_SVM_INIT_DONE, "UV_ESM failed"),
            }
            machine.enter(abi::UV_RETURN, &[])?;
        }
        machine.ultravisor.interrupt(&mut machine.registers, vector::HV_DECREMENTER);
        Ok(machine)
    }

    fn enter(&mut self, number: u64, arguments: &[u64]) -> Result<()> {
        self.registers.gpr[3] = number;
        self.registers.gpr[4..][..arguments.len()].copy_from_slice(arguments);
        self.ultravisor.ultracall(&mut self.registers, &mut self.normal)?;
        self.ultravisor.records().for_each(drop);
        Ok(())
    }

    fn call(&mut self, number: u64, arguments: &[u64]) -> Result<()> {
        self.enter(number, arguments)?;
        ensure!(self.registers.gpr[3] == 0, "ultracall {number:#x} failed");
        Ok(())
    }
}

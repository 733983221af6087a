//! One cell under `hedrun cell`.

use hedrun_guests::puppet::DATA;
use hedrun_guests::puppet::Step::*;

use super::*;
use crate::harness::assert_in_order;

pub fn trials() -> Vec<Trial> {
    crate::trials![
        cpuid_offers_nothing_that_the_software_cpu_lacks,
        a_cell_learns_where_it_runs,
        a_cpu_starts_in_real_mode_at_the_reset_address,
        the_timers_interrupt_a_halted_and_a_busy_cpu,
        init_and_sipi_start_a_cpu_again,
        both_apic_modes_carry_an_ipi,
        the_serial_port_interrupts_through_the_ioapic,
        the_test_device_mirrors_the_communication_region,
        putc_stays_out_of_standard_output,
        a_hypercall_made_at_run_time_needs_stepping,
        paging_sse_and_software_interrupts_work_on_every_host,
        a_run_ends_with_its_cell,
        every_thread_of_a_cells_machine_is_confined,
        the_trace_names_each_call_and_its_refusal,
        gdb_stops_at_breakpoints_watchpoints_and_violations,
    ]
}

fn a_cell_learns_where_it_runs() {
    let mut config = cell(3);
    config.flags |= CellFlags::PUTC_IS_CONSOLE;
    let fields = [0, 4, 8, 20, 56, 64].map(|offset| Load32(COMMUNICATION + offset));
    let leaves = [0, 1, 2, 3].map(|register| Cpuid(0x4000_0000, register));
    let others =
        [Cpuid(0x4000_0001, 0), ReadMsr(0x802), ReadMsr(0x80f), ReadMsr(0x83e), Load32(0x1000)];
    let script = printing(&[&fields[..], &leaves, &others].concat());
    for width in [Width::Bits32, Width::Bits64] {
        let image = puppet::image(width, &[(3, &script)], &[]);
        let region = [0x4f43_484a, 0x2_4d4d, 0, 3, 0xb000_0000, 0x1_0608];
        let leaves = [0x4000_0001, 0x6c69_614a, 0x7375_6f68, 0x65, 0];
        let expected = [&region[..], &leaves, &[3, 0xff, 3, 0x31_3d61]].concat();
        run_image(&config, &image, &["--cmdline", "a=1"]).prints(&expected).exits(0);
    }
}

fn every_thread_of_a_cells_machine_is_confined() {
    let image = puppet::image(Width::Bits64, &[(1, &[Print, Spin])], &[]);
    let folder = folder_with(&cell(1), &image);
    let mut running = folder.hedrun(&["cell", "a.cell", "a.bin"]).start();
    running.await_stdout("\n");
    crate::confinement::assert_each_thread_has_filters(&running, 2);
}

fn a_cpu_starts_in_real_mode_at_the_reset_address() {
    let config = CellConfig { reset_address: 0x2_1234, ..cell(1) };
    let in_al_0x70 = [0xe4, 0x70];
    run_image(&config, &in_al_0x70, &["--address", "0x21234"]).exits(123).says(&[
        "RIP: 0x0000000000001234 RSP: 0x0000000000000000 FLAGS: 2\n",
        "RDX: 0x0000000000000000",
        "CS: 2000 BASE: 0x0000000000020000",
        "CR0: 0x0000000060000010 CR3: 0x0000000000000000 CR4: 0x0000000000000000\n",
        "Parking CPU 1 (Cell: \"cell1\")\n",
        "at 0x21234 in 16-bit code: in al, 0x70",
    ]);
}

fn the_timers_interrupt_a_halted_and_a_busy_cpu() {
    let one_shot =
        [WriteMsr(0x832, 0x21), WriteMsr(0x838, 100_000), Sleep, Print, END_OF_INTERRUPT];
    let periodic =
        [WriteMsr(0x832, 0x2_0022), WriteMsr(0x838, 100_000), Spin, END_OF_INTERRUPT, Spin, Print];
    let deadline = [WriteMsr(0x832, 0x4_0033), WriteMsr(0x6e0, 1), Sleep, Print];
    let script = [&[ENABLE_APIC][..], &one_shot, &periodic, &deadline].concat();
    for how in ["patch", "step"] {
        run(&cell(1), &script, &["--hypercalls", how]).prints(&[0x21, 0x22, 0x33]).exits(0);
    }
}

fn init_and_sipi_start_a_cpu_again() {
    let first = [
        Await(SHARED, 1),
        WriteMsr(ICR, 2 << 32 | 0x4500),
        WriteMsr(ICR, 2 << 32 | 0x4600),
        Await(SHARED, 2),
        Load32(SHARED),
        Print,
    ];
    let second = [AddTo(SHARED, 1), Await(SHARED, 2)];
    let image = puppet::image(Width::Bits64, &[(1, &first), (2, &second)], &[]);
    let config = CellConfig { cpu_set: vec![0b110], ..cell(1) };
    run_image(&config, &image, &[])
        .prints(&[2])
        .exits(0)
        .says(&["CPU 2 received SIPI, vector 0\n"]);
}

fn both_apic_modes_carry_an_ipi() {
    let config = CellConfig { cpu_set: vec![0b110], ..cell(1) };
    let run = |send: &[Step], options| {
        let (sender, receiver) =
            ([&[Await(SHARED, 1)], send].concat(), [ENABLE_APIC, Store32(SHARED, 1), Sleep, Print]);
        run_image(
            &config,
            &puppet::image(Width::Bits64, &[(1, &sender), (2, &receiver)], &[]),
            options,
        )
    };
    let by_page = [Store32(0xfee0_0310, 2 << 24), Store32(0xfee0_0300, 0x25)];
    run(&by_page, &[]).prints(&[0x25]).exits(0);
    run(&[WriteMsr(ICR, 4 << 32 | 0x826)], &["--x2apic"]).prints(&[0x26]).exits(0);
    run(&by_page, &["--x2apic"]).prints(&[]).exits(123).says(&["x2APIC mode"]);
}

fn the_serial_port_interrupts_through_the_ioapic() {
    let interrupt_chips = vec![InterruptChip::new(SystemConfig::IOAPIC, 1 << 4)];
    let entry = |index, value| [Store32(0xfec0_0000, index), Store32(0xfec0_0010, value)];
    // The level stays high until the byte is read, so the end of the first interrupt brings another.
    let listen = [Out8(0x3f9, 1), Sleep, Print, END_OF_INTERRUPT, Sleep, Print, In8(0x3f8), Print];
    let script =
        [&[ENABLE_APIC][..], &entry(0x19, 1 << 24), &entry(0x18, 0x8024), &listen].concat();
    let image = puppet::image(Width::Bits64, &[(1, &script)], &[]);
    let folder = folder_with(&CellConfig { interrupt_chips, ..cell(1) }, &image);
    let mut hedrun =
        folder.hedrun(&["cell", "a.cell", "a.bin"]).stdin(std::process::Stdio::piped()).start();
    hedrun.send(b"x");
    hedrun.finish().prints(&[0x24, 0x24, 0x78]).exits(0);
}

fn the_test_device_mirrors_the_communication_region() {
    let config = CellConfig { flags: CellFlags::TEST_DEVICE, ..cell(1) };
    let (own, alias) = (COMMUNICATION + 0xff8, COMMUNICATION + 0x1ff8);
    let script = [
        Store32(own, 0x1234),
        Load8(alias + 1),
        Print,
        Store32(alias + 4, 7),
        Load32(own + 4),
        Print,
    ];
    let outcome = run(&config, &[&script[..], &[AddTo(alias, 1)]].concat(), &[]);
    outcome.prints(&[0x12, 7]).exits(123).says(&["unsupported instruction", "only `mov`"]);
    run(&config, &[Load32(alias - 4)], &[]).exits(123);
}

fn putc_stays_out_of_standard_output() {
    let config = CellConfig { flags: CellFlags::PUTC_PERMITTED, ..cell(1) };
    let script = [b'h', 0x1b, b'i'].map(|byte| Vmmcall(8, byte.into(), 0));
    run(&config, &script, &[]).prints(&[]).exits(0).says(&[
        "Started cell \"cell1\"\n",
        "h",
        "\\x1bi",
    ]);
    let folder = folder_with(&config, &puppet::image(Width::Bits32, &[(1, &script)], &[]));
    folder.hedrun(&["cell", "a.cell", "a.bin", "--console", "log"]).finish().prints(&[]).exits(0);
    assert!(folder.read("log").ends_with("h\x1bi"));
}

fn a_hypercall_made_at_run_time_needs_stepping() {
    // `mov eax, 5; vmmcall; ret`, with its second word written by the cell.
    let code = [0xb8, 5, 0, 0, 0, 0, 0, 0, 0xc3];
    let script = [Store32(DATA + 4, 0xd901_0f00), Call(DATA, 4, 0), Print];
    let image = puppet::image(Width::Bits32, &[(1, &script)], &code);
    run_image(&cell(1), &image, &["--hypercalls", "step"]).prints(&[2]).exits(0);
}

fn paging_sse_and_software_interrupts_work_on_every_host() {
    // Without an IDT, as at a boot: `lidt [esi]; mov cr3, edi; mov eax, 0x210; mov cr4, eax;
    // mov eax, 0x80000011; mov cr0, eax; ret`
    let paging = [
        0x0f, 0x01, 0x1e, 0x0f, 0x22, 0xdf, 0xb8, 0x10, 2, 0, 0, 0x0f, 0x22, 0xe0, 0xb8, 0x11, 0,
        0, 0x80, 0x0f, 0x22, 0xc0, 0xc3,
    ];
    // `movd xmm0, edi; paddd xmm0, xmm0; movd eax, xmm0; ret`
    let double = [0x66, 0x0f, 0x6e, 0xc7, 0x66, 0x0f, 0xfe, 0xc0, 0x66, 0x0f, 0x7e, 0xc0, 0xc3];
    let int_0x21 = [0xcd, 0x21];
    let code = [&paging[..], &double, &int_0x21].concat();
    let (double, interrupt) = (DATA + paging.len() as u32, DATA + code.len() as u32 - 2);
    let (directory, zeroes) = (DATA + 0x1000, DATA + 0x2000);
    let alias =
        [Store32(directory, 0x83), Store32(directory + 4, 0x83), Call(DATA, directory, zeroes)];
    let observed =
        printing(&[Load32(4 * MIB + COMMUNICATION + 4), Call(double, 21, 0), Vmmcall(5, 4, 0)]);
    let script = [&[Call(interrupt, 0, 0), Print][..], &alias, &observed].concat();
    let image = puppet::image(Width::Bits32, &[(1, &script)], &code);
    run_image(&cell(1), &image, &[]).prints(&[0x21, 0x2_4d4d, 42, 2]).exits(0);
}

fn a_run_ends_with_its_cell() {
    let busy = Await(SHARED, 1);
    run(&cell(1), &[Store32(STATE, 2), busy], &[]).exits(0);
    run(&cell(1), &[Store32(STATE, 4)], &[])
        .exits(123)
        .says(&["cell \"cell1\": Comm ABI mismatch"]);
    run(&CellConfig { ports: vec![ports(0xf4, 1)], ..cell(1) }, &[Out8(0xf4, 7), busy], &[])
        .exits(7);
    run(&cell(1), &[Print, busy], &["--until", "0000"]).exits(0);
    run(&cell(1), &[busy], &["--timeout", "0.3"])
        .exits(124)
        .says(&["the time is up", "CPU 1 runs"]);
}

fn the_trace_names_each_call_and_its_refusal() {
    let outcome =
        run(&cell(1), &[Vmmcall(5, 4, 0), Vmmcall(4, 1, 0), In32(0xcf8)], &["--trace=cell=1"]);
    outcome.exits(0).says(&[
        "cpu1 cell1 hypervisor_get_info(type=4) = SUCCESS 2",
        "cpu1 cell1 cell_destroy(id=1) = -EPERM: only the root cell may do that",
        "cpu1 cell1 reads port 0xcf8",
    ]);
}

fn gdb_stops_at_breakpoints_watchpoints_and_violations() {
    let (mov_eax_edi, ret) = ([0x89, 0xf8], [0xc3]);
    let script = [Call(DATA, 5, 0), Print, Store32(SHARED, 9), In8(0x70)];
    let image = puppet::image(Width::Bits64, &[(1, &script)], &[&mov_eax_edi[..], &ret].concat());
    let folder = folder_with(&cell(1), &image);
    let mut hedrun = folder.hedrun(&["cell", "a.cell", "a.bin", "--gdb", "./gdb"]).start();
    hedrun.await_stderr("target remote ./gdb\n");
    let commands = "target remote ./gdb; info threads; break *0x10000; continue; print $rdi; stepi; \
        print/x $pc; set $rax = 6; delete; watch *(int *)0xf00000; continue; delete; continue; x/i $pc; continue";
    let mut gdb = folder.command("gdb");
    let gdb = gdb
        .args(["-nx", "-batch"])
        .args(commands.split("; ").flat_map(|line| ["-ex", line]))
        .finish();
    let pieces = [
        "CPU 1 of cell \"cell1\"",
        "Breakpoint 1, ",
        "= 5",
        "= 0x10002",
        "New value = 9",
        "SIGSEGV",
        "in     (%dx),%al",
    ];
    assert_in_order(&format!("{}{}", gdb.stdout, gdb.stderr), &pieces);
    hedrun.finish().prints(&[6]).exits(123);
}

/// gdb, or an instruction that KVM gives up on, moves a cell there at any time.
fn cpuid_offers_nothing_that_the_software_cpu_lacks() {
    let words =
        [(1, 2), (1, 3), (7, 1), (7, 2), (7, 3), (0xd, 0), (0x8000_0001, 2), (0x8000_0001, 3)];
    let script = printing(&words.map(|(leaf, register)| Cpuid(leaf, register)));
    let [own, soft] = [&[][..], &["--accel", "soft"]].map(|options| {
        let console = run(&cell(1), &script, options).exits(0).stdout;
        console.lines().map(|line| u32::from_str_radix(line, 16).unwrap()).collect::<Vec<_>>()
    });
    let extra: Vec<_> = own.iter().zip(soft).map(|(own, soft)| own & !soft).collect();
    assert_eq!(extra, [0; 8]);
}

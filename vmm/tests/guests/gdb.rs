//! The real gdb, in batch mode.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use hedrun_guests::{ANTICS, BUGS, DEBUGGEE, DEMO, EXAMPLE_VMM};
use libtest_mimic::Trial;
use rustix::process::Signal;

use crate::harness::{Folder, HEDRUN, Launch, Outcome, Running, assert_in_order};

pub fn trials() -> Vec<Trial> {
    crate::trials![
        two_pds_share_a_page_and_an_address,
        a_breakpoint_can_be_kept_to_one_pd,
        each_program_has_its_own_symbols_and_breakpoints,
        no_hit_is_lost_between_two_cpus,
        a_step_goes_over_a_call_or_into_it,
        the_guests_own_traps_are_its_own,
        watchpoints_and_vector_registers,
        deadlines_and_the_timeout_wait_for_gdb,
        it_stops_at_a_refusal_a_kill_and_a_deadlock,
        ctrl_c_stops_a_spinning_guest,
        a_garbled_client_harms_nothing,
        a_bare_port_is_on_loopback,
        a_vcpu_is_a_thread,
        it_goes_back_from_a_crash_to_a_write_in_another_pd,
        it_steps_backwards_and_shows_no_output_twice,
        a_watchpoint_sees_what_the_kernel_writes,
        a_replay_can_be_debugged_and_not_changed,
    ]
}

struct Debugged {
    folder: Folder,
    hedrun: Running,
}

fn start(image: &[u8], options: &[&str], scene: &str) -> Debugged {
    start_in(Folder::with_guest(image), options, scene)
}

fn start_in(folder: Folder, options: &[&str], scene: &str) -> Debugged {
    let mut hedrun = folder.guest(&[&["--gdb", "./gdb"], options].concat(), &[scene]).start();
    hedrun.await_stderr("target remote ./gdb\n");
    Debugged { folder, hedrun }
}

impl Debugged {
    fn start_gdb(&self, script: &str) -> Running {
        let commands =
            ["set language c", "target remote ./gdb"].into_iter().chain(script.split("; "));
        let mut gdb = self.folder.command("sh");
        gdb.args(["-c", r#"exec gdb -nx -batch -iex 'set auto-load off' "$@" 2>&1"#, "gdb"]);
        gdb.args(commands.flat_map(|command| ["-ex", command])).arg("guest.elf").start()
    }

    /// gdb must print the pieces in order. The commands of the script are separated by `; `.
    #[track_caller]
    fn run(self, script: &str, pieces: &[&str]) -> Outcome {
        assert_in_order(&self.start_gdb(script).finish().stdout, pieces);
        self.hedrun.finish()
    }
}

fn two_pds_share_a_page_and_an_address() {
    let script = "break visit; break *0x40000001; break *0x40000000; \
         continue; backtrace; info threads; \
         thread 3; backtrace; frame function debuggee::wait_at_gate; print/x on_stack; \
         continue; x/i $pc; continue; continue; x/i $pc; continue; \
         monitor pds; monitor ecs; monitor caps 2; monitor maps 2; monitor sms; monitor queues; \
         detach";
    let pieces = [
        "in _start",
        "visit (who=10)",
        "debuggee::two_pds",
        "EC 1 (root, PD 1, CPU 0) is running",
        "EC 3 (global, PD 1, CPU 0) waits on semaphore SM 2",
        "EC 4 (local, PD 2, CPU 0) waits for a call",
        "debuggee::wait_at_gate",
        "0xfeed, 0xfeed",
        "Thread 1 hit Breakpoint 3",
        "mov    $0x1,%eax",
        "Thread 4 hit Breakpoint 1",
        "=20)",
        "Thread 4 hit Breakpoint 3",
        "nop",
        "Thread 4 hit Breakpoint 2",
        "PASSTHROUGH",
        "waits for EC 4 to reply",
        "ports    0x3f8",
        "0x40000000",
        "WAITERS",
        "PRIORITY",
        "detached",
    ];
    let outcome = start(DEBUGGEE, &[], "two_pds").run(script, &pieces).exits(0);
    assert_eq!(outcome.stdout, "root 11 1\nchild 21 2\n");
}

fn a_breakpoint_can_be_kept_to_one_pd() {
    let script = "monitor only-pd 2; break visit; continue; print $rdi; continue";
    start(DEBUGGEE, &[], "two_pds").run(script, &["$1 = 20", "exited normally"]).exits(0);
}

/// The second breakpoint is in the module, at an address that the root passes.
fn each_program_has_its_own_symbols_and_breakpoints() {
    let folder = Folder::with_guest(DEBUGGEE);
    folder.write("bugs.elf", BUGS);
    let Debugged { folder, hedrun } = start_in(folder, &["--module", "bugs.elf"], "two_programs");
    let script = "set language c; set $visit = (long) &visit; break _start; inferior 2; \
         info threads; break *$visit; inferior 1; continue; info symbol bugs::follow; \
         info symbol visit; delete; stepi; info threads; continue; continue";
    let mut gdb = folder.command("sh");
    gdb.args(["-c", r#"exec "$0" gdb ./gdb guest.elf -nx -batch "$@" 2>&1"#, HEDRUN]);
    gdb.args(script.split("; ").flat_map(|command| ["-ex", command]));
    let seen = gdb.start().finish().stdout;
    let pieces = [
        "nothing runs this program",
        "hit Breakpoint 1",
        "bugs::follow::h",
        "No symbol \"visit\"",
        "EC 1 (root, PD 1, CPU 0) waits for",
        "PD 2 bugs.elf, CPU 0) is running",
        "SIGSEGV",
        "exited normally",
    ];
    assert_in_order(&seen, &pieces);
    assert_eq!(seen.matches("hit Breakpoint").count(), 1, "{seen}");
    hedrun.finish().exits(0);
}

fn no_hit_is_lost_between_two_cpus() {
    let script = "break visit; ignore 1 100; continue; info breakpoints";
    let pieces = ["exited normally", "already hit 40 times"];
    start(DEBUGGEE, &["--cpus", "2"], "two_cpus").run(script, &pieces).exits(0);
}

fn a_step_goes_over_a_call_or_into_it() {
    let to_the_syscall = "monitor catch create_pt; continue; monitor catch none";
    let step_until =
        |condition: &str| format!("set $n = 0\nwhile !({condition}) && $n++ < 20000\nstepi\nend\n");
    let is_call = "*(unsigned short *)$pc == 0x50f && $rdi == 0x42000";
    let source = |name: &str| {
        format!(
            "{to_the_syscall}; break 'hedron_rt::hypercall::call'; continue; delete; source {name}"
        )
    };

    let over = start(DEMO, &[], "");
    over.folder.write("to_call", step_until(is_call).as_bytes());
    let script = format!("{}; stepi; print $_thread; print $dil; continue", source("to_call"));
    over.run(&script, &["$1 = 1", "$2 = 0", "exited normally"]).exits(0);

    let into = start(DEMO, &[], "");
    into.folder.write("to_call", step_until(is_call).as_bytes());
    let script =
        format!("{}; monitor step-into on; stepi; stepi; backtrace; continue", source("to_call"));
    into.run(&script, &["Switching to Thread 1.2", "demo::multiply", "exited normally"]).exits(0);
}

fn the_guests_own_traps_are_its_own() {
    let scripts = [
        "break *trap_myself; continue; stepi 9; continue",
        "break *trap_myself; break *trap_myself+2; continue; continue; continue",
        "hbreak *trap_myself+17; continue; continue",
    ];
    for script in scripts {
        let outcome =
            start(DEBUGGEE, &[], "own_traps").run(script, &["Breakpoint 1,", "exited normally"]);
        assert_eq!(outcome.exits(0).stdout, "int3 1 steps 3 TF 0\n", "{script}");
    }
}

fn watchpoints_and_vector_registers() {
    let script = "watch *(long *)&WATCHED; continue; continue; delete; \
         break *through_ymm3; continue; stepi; print $ymm3.v4_int64; print $mxcsr; \
         set $ymm3.v4_int64[3] = 40; set $xmm3.v2_int64[0] = 10; set *(long *)&WATCHED = 9; \
         rwatch *(long *)&WATCHED; continue; continue";
    let pieces = [
        "New value = 7",
        "Old value = 7\nNew value = 8",
        "{1, 2, 3, 4}",
        "8064",
        "Value = 9",
        "exited normally",
    ];
    assert_eq!(start(DEBUGGEE, &[], "data").run(script, &pieces).stdout, "[10, 2, 3, 40] 9\n");
}

fn deadlines_and_the_timeout_wait_for_gdb() {
    let script = "break visit; continue; shell sleep 3; continue";
    let outcome = start(DEBUGGEE, &["--timeout", "2.5"], "deadline").run(script, &["normally"]);
    assert_eq!(outcome.exits(0).stdout, "Ok(())\n");
}

fn it_stops_at_a_refusal_a_kill_and_a_deadlock() {
    let script = "monitor catch refusals; continue; backtrace; kill";
    let outcome = start(BUGS, &[], "wrong_type").run(script, &["SIGTRAP", "bugs::wrong_type"]);
    outcome.exits(137).says(&["stopped EC 1 after create_sm", "not a PD"]);
    let pieces = ["SIGSEGV", "bugs::main", "detached"];
    start(BUGS, &[], "missing_portal").run("continue; backtrace; detach", &pieces).exits(123);
    let pieces = ["SIGSTOP", "closes a cycle", "exited with code 0173"];
    start(BUGS, &[], "deadlock").run("continue; monitor report; continue", &pieces).exits(123);
}

fn ctrl_c_stops_a_spinning_guest() {
    let mut debugged = start(ANTICS, &[], "spin");
    let gdb = debugged.start_gdb("continue; backtrace; kill");
    debugged.hedrun.await_stdout("spinning\n");
    gdb.signal(Signal::INT);
    assert_in_order(&gdb.finish().stdout, &["SIGINT", "antics::spin"]);
}

fn a_garbled_client_harms_nothing() {
    let packet = |body: &str| {
        format!("${body}#{:02x}", body.bytes().fold(0u8, |sum, byte| sum.wrapping_add(byte)))
    };
    let mut random = fastrand::Rng::with_seed(1);
    let garbage = [
        (0..4000).map(|_| random.u8(4..)).collect(),
        b"$m0,4#00".to_vec(),
        packet(&"q".repeat(40_000)).into(),
        packet("mffffffffffffffff,ffffffffffffffff").into(),
        packet("G00").into(),
        [packet("Hgp1.ffff"), packet("g"), packet("Z2,fffffffffffffff0,ff")].concat().into(),
        packet("qRcmd,ff00fe").into(),
    ];
    let debugged = start(DEMO, &[], "");
    for bytes in garbage {
        let mut client = UnixStream::connect(debugged.folder.path("gdb")).unwrap();
        // The server may hang up at any point.
        let _ = client.write_all(&bytes).and_then(|()| client.shutdown(std::net::Shutdown::Write));
        let _ = client.read_to_end(&mut Vec::new());
    }
    let outcome = debugged.run("continue", &["in _start", "exited normally"]).exits(0);
    assert!(!outcome.stderr.contains("panicked"), "{}", outcome.stderr);
}

fn a_bare_port_is_on_loopback() {
    let folder = Folder::with_guest(DEMO);
    let mut hedrun = folder.guest(&["--gdb", "0"], &[]).start();
    hedrun.await_stderr("target remote 127.0.0.1:");
    hedrun.signal(Signal::INT);
    hedrun.finish().exits(130);
}

fn a_vcpu_is_a_thread() {
    let folder = Folder::with_guest(EXAMPLE_VMM);
    folder.write("kernel", &crate::vcpu::multiboot_kernel());
    let script = "monitor guests on; break *0x100022; continue; info threads; x/wx 0x100000; \
         print/x $rdi; set $rdi = 7; stepi; print/x $rcx; delete; continue";
    let pieces = ["hit Breakpoint 1", "(vCPU, ", "0x1badb002", "0x2badb002", "100027", "0x8000"];
    start_in(folder, &["--module", "kernel"], "").run(script, &pieces).exits(7);
}

fn it_goes_back_from_a_crash_to_a_write_in_another_pd() {
    let script = "break bugs::follow; continue; watch -l *(long *) $rdi; continue; delete 1; \
         reverse-continue; backtrace; reverse-finish; reverse-continue; reverse-continue; kill";
    let pieces = [
        "SIGSEGV",
        "Old value = 2989",
        "bugs::fill",
        "in bugs::corruption::{closure",
        "New value = 0",
        "No more reverse-execution history",
    ];
    start(BUGS, &["--deterministic"], "corruption").run(script, &pieces).exits(137);
}

fn it_steps_backwards_and_shows_no_output_twice() {
    let script = "break visit; continue; continue; set $here = $pc; stepi; stepi; reverse-stepi; \
         reverse-stepi; print $pc == $here; print $rdi; reverse-continue; print $rdi; delete; continue";
    let pieces = ["$1 = 1", "$2 = 20", "Thread 1 hit Breakpoint 1", "$3 = 10", "exited normally"];
    let outcome = start(DEBUGGEE, &["--deterministic"], "two_pds").run(script, &pieces).exits(0);
    assert_eq!(outcome.stdout, "root 11 1\nchild 21 2\n");
}

/// The first word of the root's UTCB has the counts of a message.
fn a_watchpoint_sees_what_the_kernel_writes() {
    let script = "monitor catch create_pt; continue; monitor catch none; break visit; continue; \
         watch -l *(long *) 0x7fffffffd000; delete 1; reverse-continue; x/i $pc; kill";
    start(DEBUGGEE, &["--deterministic"], "kernel_write")
        .run(script, &["Old value = 3", "syscall"])
        .exits(137);
}

fn a_replay_can_be_debugged_and_not_changed() {
    let folder = Folder::with_guest(DEBUGGEE);
    let options = ["--cpus", "2", "--chaos", "3", "--record", "run", "--trace-json", "first"];
    folder.guest(&options, &["two_cpus"]).finish().exits(0);
    let mut hedrun =
        folder.hedrun(&["replay", "run", "--gdb", "./gdb", "--trace-json", "second"]).start();
    hedrun.await_stderr("target remote ./gdb\n");
    let debugged = Debugged { folder, hedrun };
    let script = "break visit; ignore 1 25; continue; set $rdi = 7; reverse-continue; stepi; \
         reverse-continue; delete; continue";
    let pieces = ["Could not write register", "hit Breakpoint 1", "exited normally"];
    assert_in_order(&debugged.start_gdb(script).finish().stdout, &pieces);
    debugged.hedrun.finish().exits(0).says(&["gdb cannot change a run"]);
    assert_eq!(debugged.folder.read("first"), debugged.folder.read("second"));
}

//! Every return code of every hypercall, with a guest as the root cell.

use hedrun_guests::puppet::Step::*;

use super::*;
use crate::harness::trial;

pub fn trials() -> Vec<Trial> {
    let mut trials = crate::trials![a_silent_cell_times_out_or_hangs_the_root];
    let instructions: [(&str, Instruction); 2] = [("vmcall", Vmcall), ("vmmcall", Vmmcall)];
    for (bits, width) in [(32, Width::Bits32), (64, Width::Bits64)] {
        for (name, call) in instructions {
            let mut add = |what, test: fn(Root)| {
                let name = format!("{what}_with_{name}_from_{bits}_bits");
                trials.push(trial(module_path!(), &name, move || test(Root::new(width, call))));
            };
            add("the_checks_of_create", the_checks_of_create);
            add("the_life_of_a_cell", the_life_of_a_cell);
        }
    }
    trials
}

fn the_checks_of_create(mut root: Root) {
    scenarios::checks(&mut root);
    run_root(root)
        .exits(0)
        .says(&["CPU 0: Unknown hypercall 9, RIP: 0x", "Shutting down hypervisor"]);
}

fn the_life_of_a_cell(mut root: Root) {
    scenarios::life_of_a_cell(&mut root);
    run_root(root).exits(0).says(&[
        "!",
        "Closing cell \"cell3\"",
        "Parking CPU 2",
        "Cell \"cell1\" can be loaded",
    ]);
}

fn a_silent_cell_times_out_or_hangs_the_root() {
    let silent = |reply_timeout| CellConfig { flags: CellFlags::empty(), reply_timeout, ..cell(1) };
    let mut root = Root::new(Width::Bits64, Vmmcall);
    root.launches(silent(1000), &[Await(SHARED, 1)]);
    root.calls(DESTROY, 1, 0, 0);
    run_root(root).exits(0).says(&["Timeout expired while waiting for reply from target cell"]);

    let mut root = Root::new(Width::Bits64, Vmmcall);
    root.launches(silent(0), &[]);
    root.does(&[Vmmcall(DESTROY, 1, 0), Print]);
    run_root(root).exits(123).says(&["waits for cell \"cell1\" to reply to a shutdown request"]);
}

//! What a guest gets from the ultravisor and from the built-in hypervisor.

use hypercall_engine::pef::abi::*;
use hypercall_engine::pef::esm::{Plan, seal};

use super::script::*;
use super::{Test, test};
use crate::pef::development_key;

const SHARING_CALLS: [u64; 3] = [UV_SHARE_PAGE, UV_UNSHARE_PAGE, UV_UNSHARE_ALL_PAGES];

pub fn tests() -> [Test; 7] {
    let misbehaving = |how| ["--misbehave", how];
    [
        guest("normal_vm", &[], normal_vm),
        guest("secure_vm", &[], secure_vm),
        guest("no_sharing", &["--unsupported", &names(&SHARING_CALLS)], |script| {
            script.become_secure();
            for call in SHARING_CALLS {
                script.show(call, &[SHARED_FRAME, 1], "unsupported", Status::FUNCTION);
            }
        }),
        failing_entry("no_secure_memory", &["--secure-memory", "64K"], Status::RETRY),
        failing_entry("hypervisor_gives_up", &misbehaving("refuse-done"), Status::PARAMETER),
        failing_entry(
            "changed_kernel",
            &misbehaving("tamper-image,return-from-abort"),
            Status::PERMISSION,
        ),
        no_key(),
    ]
}

pub fn executable(write: impl FnOnce(&mut Script)) -> (Vec<u8>, String) {
    let mut script = Script::for_a_guest();
    write(&mut script);
    script.finish(GUEST_BASE)
}

fn guest(name: &str, options: &[&str], write: impl FnOnce(&mut Script)) -> Test {
    let (elf, expected) = executable(write);
    test(name, vec![("guest.elf", elf)], &[&["guest.elf"], options].concat(), expected)
}

fn failing_entry(name: &str, options: &[&str], status: Status) -> Test {
    guest(name, options, |script| script.show_entry(GUEST_BASE, "refused", status))
}

/// With `--blob` alone, the machine has no key.
fn no_key() -> Test {
    let (elf, expected) =
        executable(|script| script.show_entry(GUEST_BASE, "refused", Status::NO_KEY));
    let plan = Plan { machines: &[development_key().public()], ..Plan::default() };
    let blob = seal(&plan, [0; 32]).expect("an empty plan is within every limit");
    let files = vec![("guest.elf", elf), ("blob", blob)];
    test("no_key", files, &["guest.elf", "--blob", "blob"], expected)
}

fn calls_that_no_guest_may_make(script: &mut Script) {
    for call in CALLS_OF_THE_HYPERVISOR {
        script.show(call, &[1], "from a guest", Status::PERMISSION);
    }
    script.show(UV_RETURN, &[], "from a guest", Status::INVALID);
    script.show(H_SVM_INIT_DONE, &[], "from a guest", Status::UNSUPPORTED);
}

fn normal_vm(script: &mut Script) {
    calls_that_no_guest_may_make(script);
    for call in SHARING_CALLS {
        script.show(call, &[SHARED_FRAME, 1], "not secure", Status::INVALID);
    }
    script.show(H_SVM_INIT_ABORT, &[], "not secure", Status::UNSUPPORTED);
    script.show_entry(0, "no kernel", Status::PARAMETER);
    script.show(UV_ESM, &[GUEST_BASE, 0], "no device tree", Status::P2);
    script.show_entry(GUEST_BASE + 4, "aborted", Status::PARAMETER);
}

fn secure_vm(script: &mut Script) {
    script.become_secure();
    script.show_entry(GUEST_BASE, "secure already", Status::SUCCESS);
    calls_that_no_guest_may_make(script);
    script.show(H_SVM_INIT_START, &[], "secure already", Status::STATE);
    script.show(H_SVM_INIT_ABORT, &[], "secure already", Status::STATE);
    script.show(H_RANDOM, &[], "by the ultravisor", Status::SUCCESS);

    let last = GUEST_SIZE / PAGE_SIZE - 1;
    for call in [UV_SHARE_PAGE, UV_UNSHARE_PAGE] {
        script.show(call, &[last + 1, 1], "outside the memory", Status::PARAMETER);
        script.show(call, &[last, 2], "too many pages", Status::P2);
        script.show(call, &[last, 1], "the last page", Status::SUCCESS);
    }
    script.show(UV_UNSHARE_ALL_PAGES, &[], "none is shared", Status::SUCCESS);

    script.code.store_text(PRIVATE_PAGE);
    for call in [H_SVM_PAGE_OUT, H_SVM_PAGE_IN] {
        script.show(call, &[GUEST_SIZE, 0, PAGE_ORDER], "outside the memory", Status::PARAMETER);
        script.show(call, &[PRIVATE_PAGE, 2, PAGE_ORDER], "unknown flag", Status::P2);
        script.show(call, &[PRIVATE_PAGE, 0, 12], "small page", Status::P3);
        script.show(call, &[PRIVATE_PAGE, 0, PAGE_ORDER], "a private page", Status::SUCCESS);
    }
}

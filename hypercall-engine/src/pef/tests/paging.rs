//! Pages that leave secure memory, and pages that are shared.

use super::world::*;
use crate::pef::abi::*;
use crate::pef::*;

const A: u64 = page(8);
const B: u64 = page(9);

#[test]
fn only_the_latest_ciphertext_of_a_page_is_taken_back() {
    let mut world = World::secure_vm(PAGES);
    world.write(A, *b"same");
    world.write(B, *b"same");
    world.preempt();
    let [old, latest, other, snapshot] = [0, 4, 5, 6].map(|number| frame(page(number)));
    assert_eq!(world.move_page(UV_PAGE_OUT, old, A, 0), Status::SUCCESS);
    assert_eq!(world.move_page(UV_PAGE_IN, old, A, 0), Status::SUCCESS);
    assert_eq!(world.move_page(UV_PAGE_OUT, snapshot, A, UV_SNAPSHOT), Status::SUCCESS);
    assert_eq!(world.move_page(UV_PAGE_OUT, latest, A, 0), Status::SUCCESS);
    assert_eq!(world.move_page(UV_PAGE_OUT, other, B, 0), Status::SUCCESS);
    for wrong in [old, other, snapshot] {
        assert_ne!(world.normal.read::<16>(wrong), world.normal.read(latest), "a nonce repeats");
        assert_eq!(world.move_page(UV_PAGE_IN, wrong, A, 0), Status::P3);
    }
    for status in [Status::P3, Status::SUCCESS] {
        world.normal.page_mut(latest).unwrap()[0xffff] ^= 1;
        assert_eq!(world.move_page(UV_PAGE_IN, latest, A, 0), status);
    }
    world.serve_all();
    assert_eq!(world.read(A), *b"same");
}

#[test]
fn each_vm_has_its_own_key_and_leaves_nothing_behind() {
    let mut world = World::secure_vm(PAGES);
    let ciphertexts = [(); 2].map(|()| {
        assert_eq!(world.read(A), [0; 4]);
        world.write(A, *b"same");
        world.write(B, *b"left");
        world.preempt();
        assert_eq!(world.move_page(UV_PAGE_OUT, frame(A), A, 0), Status::SUCCESS);
        assert_eq!(world.call(UV_SVM_TERMINATE, &[LPID]), Status::SUCCESS);
        assert_eq!(world.uv.secure.available(), PAGES);
        assert!(world.uv.secure.free_frames_hold_zeros());
        world.r.msr = msr::KERNEL;
        assert_eq!(world.enter(), Ok(()));
        world.normal.read::<16>(frame(A))
    });
    assert_ne!(ciphertexts[0], ciphertexts[1]);
}

#[test]
fn the_page_that_was_used_least_recently_is_evicted() {
    let mut world = World::secure_vm(4);
    world.write(A, *b"a");
    world.write(B, *b"b");
    world.read::<1>(KERNEL);
    world.read::<1>(FDT);
    world.read::<1>(A);
    world.uv.records().count();
    world.write(page(10), *b"c");
    let asked = world.uv.records().filter_map(|record| match record.event {
        Event::Asked { call, .. } => Some(call),
        _ => None,
    });
    assert_eq!(asked.collect::<Vec<_>>(), [Call::hypercall(H_SVM_PAGE_OUT, &[B, 0, PAGE_ORDER])]);
    assert_eq!([world.read(A), world.read(B), world.read(page(10))], [*b"a", *b"b", *b"c"]);
}

#[test]
fn a_store_across_two_pages_is_whole_or_not_at_all() {
    let mut world = World::secure_vm(PAGES);
    world.write(A, [0]);
    let attempt = world.uv.view(&world.r, &mut world.normal).write(B - 2, *b"span");
    assert_eq!(attempt.map_err(|fault| fault.address), Err(B));
    assert_eq!(world.read(B - 2), [0; 4]);
    world.write(B - 2, *b"span");
    assert_eq!(world.read(B - 2), *b"span");
}

#[test]
fn sharing_changes_nothing_unless_every_page_gets_a_frame() {
    let mut world = World::secure_vm(PAGES);
    world.write(A, *b"kept");
    world.start(UV_SHARE_PAGE, &[A >> PAGE_ORDER, 2]).unwrap();
    world.serve().unwrap();
    // It claims success, and offers no frame.
    world.uv_return(Status::SUCCESS).unwrap();
    assert_eq!(Status::from_register(world.r.gpr[3]), Status::P2);
    world.write(A + 4, *b"mine");
    assert_eq!(world.read(A), *b"keptmine");
    assert_eq!(world.normal.read(frame(A)), Some([0; 8]));
}

#[test]
fn an_invalidated_page_comes_back_as_it_was_unless_it_is_shared_anew() {
    let mut world = World::secure_vm(PAGES);
    assert_eq!(world.guest_call(UV_SHARE_PAGE, &[A >> PAGE_ORDER, 2]), Status::SUCCESS);
    world.preempt();
    for gpa in [A, B] {
        assert_eq!(world.call(UV_PAGE_INVAL, &[LPID, gpa, PAGE_ORDER]), Status::SUCCESS);
        world.put(gpa, b"data");
    }
    world.serve_all();
    assert_eq!(world.guest_call(UV_SHARE_PAGE, &[B >> PAGE_ORDER, 1]), Status::SUCCESS);
    assert_eq!((world.read(A), world.read(B)), (*b"data", [0; 4]));
}

#[test]
fn replacing_a_slot_does_not_erase_a_page_unnoticed() {
    for accepts in [false, true] {
        let mut world = World::secure_vm(PAGES);
        world.write(A, *b"flag");
        world.preempt();
        assert_eq!(world.call(UV_UNREGISTER_MEM_SLOT, &[LPID, 0]), Status::SUCCESS);
        assert_eq!(world.uv.secure.available(), PAGES);
        assert_eq!(world.call(UV_REGISTER_MEM_SLOT, &[LPID, A, page(1), 0, 0]), Status::SUCCESS);
        world.serve_all();
        if accepts {
            assert_eq!(world.guest_call(UV_UNSHARE_PAGE, &[A >> PAGE_ORDER, 1]), Status::SUCCESS);
        }
        let lost = Death::Unplugged { address: A, access: Access::Load };
        let expected = if accepts { Ok([0; 4]) } else { Err(lost) };
        assert_eq!(world.access(|view| view.read(A, Access::Load)), expected);
    }
}

#[test]
fn secure_memory_is_out_of_reach_without_msr_s() {
    let mut world = World::secure_vm(PAGES);
    world.preempt();
    let kind_at = |world: &mut World, address| {
        let mut view = world.uv.view(&world.r, &mut world.normal);
        view.read::<1>(address, Access::Load).map_err(|fault| fault.kind)
    };
    assert_eq!(kind_at(&mut world, SECURE_ADDRESS), Err(FaultKind::SecureMemory));

    // Nor can the hypervisor map it into a normal VM.
    let leaf = radix::VALID | radix::LEAF | SECURE_ADDRESS | radix::READ;
    world.normal.write(page(3), &leaf.to_be_bytes()).unwrap();
    world.r.msr = msr::KERNEL;
    assert_eq!(kind_at(&mut world, 0), Err(FaultKind::SecureMemory));
}

//! UV_ESM.

use super::world::*;
use crate::pef::abi::*;
use crate::pef::esm::{BlobError, BootInfo, MachineKey, Plan, seal};
use crate::pef::*;

const INITRD: u64 = page(4);
const RTAS: u64 = page(5);

fn failed(failure: EntryFailure) -> Result<(), Refusal> {
    Err(failure.into())
}

fn with_all_parts(change: impl FnOnce(&mut BootInfo)) -> World {
    let plan = Plan { bootargs: b"ro", initrd: Some(b"disk"), rtas: Some(b"rtas"), ..plan() };
    let (initrd, rtas) = (Some(INITRD..INITRD + 4), Some(RTAS..RTAS + 4));
    let mut boot = BootInfo { bootargs: b"ro".into(), initrd, rtas, ..BootInfo::default() };
    change(&mut boot);
    let mut world = World::new(PAGES, &plan, boot);
    world.put(INITRD, b"disk");
    world.put(RTAS, b"rtas");
    world
}

#[test]
fn the_guest_restarts_at_its_base_with_nothing_that_the_hypervisor_chose() {
    let mut world = with_all_parts(|_| ());
    (world.r.gpr, world.r.lr, world.r.sprg) = ([7; 32], 7, [7; 4]);
    for unmeasured in [KERNEL + 0x100, INITRD + 4, FDT + 0x8000, page(9)] {
        world.put(unmeasured, b"evil");
    }
    assert_eq!(world.enter(), Ok(()));

    let mut expected = Registers::new(KERNEL, msr::KERNEL | msr::S);
    (expected.gpr[3], expected.gpr[4], expected.hv) = (FDT, KERNEL, world.r.hv.clone());
    assert_eq!(world.r, expected);
    assert_eq!(world.read(KERNEL), *b"the kernel's code\0");
    assert_eq!((world.read(INITRD), world.read(RTAS)), (*b"disk", *b"rtas"));
    for unmeasured in [KERNEL + 0x100, INITRD + 4, FDT + 0x8000, page(9), BLOB] {
        assert_eq!(world.read(unmeasured), [0; 4], "{unmeasured:#x}");
    }
}

#[test]
fn the_secure_guest_gets_a_tree_with_the_slots_for_its_memory() {
    let memory = |size| std::iter::once(0..size).collect();
    let claimed = BootInfo { memory: memory(1 << 40), ..BootInfo::default() };
    let mut world = World::new(PAGES, &plan(), claimed);
    assert_eq!(world.enter(), Ok(()));
    let mut expected = BootInfo { memory: memory(page(PAGES)), ..BootInfo::default() }.to_tree();
    expected.resize(1024, 0);
    assert_eq!(world.read::<1024>(FDT), *expected);
}

#[test]
fn a_change_to_any_part_aborts_and_frees_all_secure_memory() {
    for (gpa, part) in [(KERNEL, Part::Kernel), (INITRD, Part::Initrd), (RTAS, Part::Rtas)] {
        let mut world = with_all_parts(|_| ());
        world.put(gpa + 3, b"!");
        assert_eq!(world.enter(), failed(EntryFailure::Mismatch(part)));
        assert_eq!(Status::from_register(world.r.gpr[3]), Status::PERMISSION);
        assert_eq!(world.uv.secure.available(), PAGES);
    }
    let mut world = with_all_parts(|boot| boot.bootargs = b"rw".into());
    assert_eq!(world.enter(), failed(EntryFailure::Mismatch(Part::Bootargs)));
}

#[test]
fn a_part_can_be_neither_left_out_nor_added() {
    let mut world = with_all_parts(|boot| boot.initrd = None);
    assert_eq!(world.enter(), failed(EntryFailure::Mismatch(Part::Initrd)));
    let boot = BootInfo { initrd: Some(INITRD..INITRD + 4), ..BootInfo::default() };
    let mut world = World::new(PAGES, &plan(), boot);
    assert_eq!(world.enter(), failed(EntryFailure::Mismatch(Part::Initrd)));
}

#[test]
fn parts_stay_where_they_cannot_become_code() {
    let mut world = with_all_parts(|boot| boot.initrd = Some(0x500..0x504));
    assert_eq!(world.enter(), failed(EntryFailure::Overlap(Part::Initrd, Part::Vectors)));
    let mut world = with_all_parts(|boot| boot.rtas = Some(FDT + 8..FDT + 12));
    assert_eq!(world.enter(), failed(EntryFailure::Overlap(Part::Rtas, Part::DeviceTree)));
    let mut world = World::new(PAGES, &Plan { kernel_base: 8, ..plan() }, BootInfo::default());
    assert_eq!(world.enter(), failed(EntryFailure::Moved { actual: KERNEL, sealed: 8 }));
}

#[test]
fn any_lockbox_can_be_the_machines_but_one_must_be() {
    let other = MachineKey::generate([3; 32]).public();
    let machines = [other, KEY.public()];
    let world = |machines| World::new(PAGES, &Plan { machines, ..plan() }, BootInfo::default());
    assert_eq!(world(&machines).enter(), Ok(()));
    assert_eq!(world(&machines[..1]).enter(), failed(BlobError::WrongKey.into()));
}

#[test]
fn a_measured_page_cannot_be_replaced_before_the_guest_runs() {
    let mut world = World::normal_vm();
    world.start(UV_ESM, &[KERNEL, FDT]).unwrap();
    world.serve_until(H_SVM_INIT_DONE);
    world.put(KERNEL, b"evil");
    assert_eq!(world.move_page(UV_PAGE_OUT, frame(0), KERNEL, 0), Status::BUSY);
    assert_eq!(world.move_page(UV_PAGE_IN, frame(KERNEL), KERNEL, 0), Status::BUSY);
    assert_eq!(world.call(UV_UNREGISTER_MEM_SLOT, &[LPID, 0]), Status::BUSY);
    assert_eq!(world.move_page(UV_PAGE_IN, frame(KERNEL), page(9), 0), Status::SUCCESS);
    world.serve_all();
    assert_eq!((world.read(KERNEL), world.read(page(9))), (*b"the ", [0; 4]));
}

#[test]
fn an_abort_hands_over_the_guests_registers_and_gives_back_its_bytes() {
    let mut world = World::normal_vm();
    world.put(KERNEL + 0x100, b"tail");
    world.r.gpr[20] = 20;
    world.start(UV_ESM, &[KERNEL, FDT]).unwrap();
    world.serve_until(H_SVM_INIT_DONE);
    world.uv_return(Status::STATE).unwrap();
    let r = &world.r;
    assert_eq!(
        [r.gpr[3], r.gpr[20], r.srr0, r.srr1],
        [H_SVM_INIT_ABORT, 20, KERNEL + 8, msr::KERNEL]
    );
    for gpa in [KERNEL, FDT, BLOB] {
        assert_eq!(world.move_page(UV_PAGE_OUT, frame(0), gpa, 0), Status::SUCCESS);
        assert!(world.normal.page(frame(0)) == world.normal.page(frame(gpa)));
    }
}

#[test]
fn an_image_that_secure_memory_cannot_hold_is_refused() {
    let boot = BootInfo { initrd: Some(INITRD..page(10)), ..BootInfo::default() };
    let mut world = World::new(5, &plan(), boot);
    assert_eq!(world.enter(), failed(EntryFailure::NoSecureMemory { needed: 6, available: 3 }));
}

#[test]
fn the_blob_can_come_in_an_archive_before_the_initrd() {
    let blob = seal(&Plan { initrd: Some(b"disk"), ..plan() }, [4; 32]).unwrap();
    let mut initrd = archive(&[("opt", &[]), ("opt/ibm/pef/esm_blob.dtb", &blob)]);
    let archive_size = initrd.len().next_multiple_of(512);
    initrd.resize(archive_size, 0);
    initrd.extend(b"disk");

    let mut world = World::normal_vm();
    let place = Some(INITRD..INITRD + initrd.len() as u64);
    world.put(FDT, &BootInfo { initrd: place, ..BootInfo::default() }.to_tree());
    world.put(INITRD, &initrd);
    assert_eq!(world.enter(), Ok(()));
    assert_eq!((world.read(INITRD), world.read(INITRD + archive_size as u64)), ([0; 4], *b"disk"));
}

#[test]
fn a_sealed_file_is_read_once_and_forwards() {
    let files = [("key".into(), (0..70).collect())];
    let mut world = World::new(PAGES, &Plan { files: &files, ..plan() }, BootInfo::default());
    assert_eq!(world.enter(), Ok(()));
    let name = u64::from_be_bytes(*b"key\0\0\0\0\0");
    assert_eq!(world.guest_call(UV_ESMB_GET_FILE, &[0, name]), Status(64));
    assert_eq!([world.r.gpr[4], world.r.gpr[11]], [0x0001_0203_0405_0607, 0x3839_3a3b_3c3d_3e3f]);
    assert_eq!(world.guest_call(UV_ESMB_GET_FILE, &[0, name]), Status::PARAMETER);
    assert_eq!(world.guest_call(UV_ESMB_GET_FILE, &[64, name]), Status(6));
    assert_eq!([world.r.gpr[4], world.r.gpr[5]], [0x4041_4243_4445_0000, 0]);
    assert_eq!(world.guest_call(UV_ESMB_GET_FILE, &[70, name]), Status(0));
    assert_eq!(world.guest_call(UV_ESMB_GET_FILE, &[0, name + 1, 0]), Status::PARAMETER);
    assert_eq!(world.guest_call(UV_ESMB_GET_FILE, &[0, name << 8]), Status::P2);
}

#[test]
fn secrets_cannot_be_renamed() {
    let files = [("secret-a".into(), b"private".into())];
    let plan = Plan { files: &files, ..plan() };
    let mut world = World::new(PAGES, &plan, BootInfo::default());
    let blob = seal(&plan, [2; 32]).unwrap();
    let name = blob.windows(8).position(|bytes| bytes == b"secret-a").unwrap();
    world.put(BLOB + name as u64, b"secret-b");
    assert_eq!(world.enter(), failed(BlobError::Changed.into()));
}

//! Delegation and revocation of memory.

use crate::support::*;

pub fn memory() {
    let child = Child::plain();
    let base = new_pages(&[0xa0, 0xa1, 0xa2, 0xa3]);
    let pages = [0, 1, 2].map(|index| base + index * PAGE_SIZE);
    single_pages(child, pages);
    hotspots(child, base);
    physical_memory(child);

    let hypervisor = hip().memory().find(|range| range.kind == hip::Memory::HYPERVISOR).unwrap();
    say(
        "map the hypervisor's own memory",
        map_physical(hypervisor.address, slot(41), 0, Rights::R),
    );
    say("read it", load(slot(41)));
    say("delegate a UTCB", lend(child.pd, page(root_utcb().address(), Rights::RW), slot(42)));
    child.run(|| {
        say("read it", load(slot(42)));
        map_physical(pages[1], slot(43), 0, Rights::R).unwrap();
        say("the hypervisor flag is ignored in a child", load(slot(43)));
    });

    on_event(move |utcb, _| {
        let hotspot = Transfer::hotspot(utcb.state().fault_address.get() / PAGE_SIZE);
        utcb.set_message(&[], &[Item::delegate(page(pages[2], Rights::R)).with(hotspot)]);
        mark('p');
        true
    });
    child.run(|| {
        say("page supplied in the reply to a fault", load(slot(50)));
        say("again", load(slot(50)));
    });
    say_order("faults taken");
}

fn single_pages(child: Child, pages: [u64; 3]) {
    let lend_page = |from, rights, to| lend(child.pd, page(from, rights), to);
    child.run(|| say("before delegation", load(slot(0))));
    say("delegate one page", lend_page(pages[0], Rights::RW, slot(0)));
    child.run(|| {
        say("child reads", load(slot(0)));
        say("child writes", store(slot(0) + 8, 0x11));
    });
    say("we see the write", load(pages[0] + 8));
    lend_page(pages[0], Rights::R, slot(0)).unwrap();
    child.run(|| {
        say("write after a downgrade", store(slot(0), 0));
        say("read after a downgrade", load(slot(0)));
    });
    lend_page(pages[0], Rights::RW, slot(0)).unwrap();
    child.run(|| say("write after delegating RW again", store(slot(0) + 8, 0)));
    lend_page(pages[1], Rights::R, slot(0)).unwrap();
    child.run(|| {
        say("after overmapping", load(slot(0)));
        alias(slot(0), Rights::RWX, slot(1));
        say("child's own alias", load(slot(1)));
        say("an alias gains no rights", store(slot(1), 0));
    });
    say("delegate with no rights", lend_page(pages[0], Rights::NONE, slot(0)));
    child.run(|| {
        say("which unmaps", load(slot(0)));
        say("but leaves the alias", load(slot(1)));
    });
    say("delegate from an unmapped source", lend_page(slot(100), Rights::RW, slot(1)));
    child.run(|| say("which unmaps too", load(slot(1))));
    let writable = Item::delegate(page(pages[0], Rights::RW));
    delegate(SELF, child.pd, writable, page(slot(2), Rights::R)).unwrap();
    child.run(|| say("window rights narrow the mapping", store(slot(2), 0)));
    let for_dma = writable.with(Transfer::NO_HOST | Transfer::DEVICE);
    delegate(SELF, child.pd, for_dma, page(slot(3), Rights::ALL)).unwrap();
    child.run(|| say("delegated, but not to the host table", load(slot(3))));
}

fn hotspots(child: Child, pages: u64) {
    let small = Item::delegate(Crd::memory(pages, 1, Rights::RW)).with(Transfer::hotspot(0x35));
    let result = delegate(SELF, child.pd, small, Crd::memory(slot(16), 4, Rights::ALL)).unwrap();
    say("result in rdx, small source in a large window", result.crd);
    say_hex("result in rax", result.flags.0);
    child.run(|| {
        say("page 20", load(slot(20)));
        say("page 21", load(slot(21)));
        say("page 22", load(slot(22)));
    });
    let large = Item::delegate(Crd::memory(pages, 2, Rights::R)).with(Transfer::hotspot(6));
    delegate(SELF, child.pd, large, page(slot(32), Rights::ALL)).unwrap();
    child.run(|| say("large source in a small window", load(slot(32))));
}

fn physical_memory(child: Child) {
    let (ram, big) = (free_ram(ORDER_4_MIB), |index: u64| slot(1024 + index));
    let all = |rights| Crd::memory(big(0), ORDER_4_MIB, rights);
    say("4 MiB of physical memory", map_physical(ram, big(0), ORDER_4_MIB, Rights::RWX));
    (0..1024).for_each(|index| at(big(index)).set(index));
    map_physical(ram + 777 * PAGE_SIZE, slot(40), 0, Rights::R).unwrap();
    say("second view of physical page 777", load(slot(40)));
    at(big(0) + 8).set(JUMP_BACK);
    say("execute with the x right", jump_to(big(0) + 8));
    lend(child.pd, all(Rights::RW), big(0)).unwrap();
    child.run(|| {
        say("child reads the last page", load(big(1023)));
        say("execute without it", jump_to(big(0) + 8));
    });
    say("revoke one page in the middle", unmap(big(5), 0));
    say("that page", load(big(5)));
    say("its neighbour", load(big(6)));
    child.run(|| say("the child keeps it", load(big(5))));
    say("remote revoke", revoke_in(child.pd, all(Rights::RWX), Revoke::SelfAndDescendants));
    child.run(|| say("now it is gone", load(big(5))));
}

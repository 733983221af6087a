//! What a delegation reports, translation, and the rules of port blocks.

use crate::{ipc::*, support::*};

fn say_item(name: &str, result: Result<Item>) {
    let Item { crd, flags } = result.unwrap();
    say(name, format_args!("{crd}, flags {:#x}", flags.0));
}

fn within_root(range: Crd, flags: Transfer, window: Crd) -> Result<Item> {
    delegate(SELF, SELF, Item::new(range, flags), window)
}

pub fn delegation_results() {
    events(0);
    let source = Sel(0x200);
    create_sm(source, SELF, 0).unwrap();
    let (range, to) = (Crd::object(source), |selector| Crd::object(Sel(selector)));
    let send = |range, window| within_root(range, Transfer::DELEGATE, window);
    say_item("an object", send(range, to(0x300)));
    say_item("onto a used selector", send(range, to(0x300)));
    say_item("an empty source", send(Crd::object(EMPTY), to(0x301)));
    let (up_only, down_only) =
        (Crd::objects(source, 0, Rights::SM_UP), Crd::objects(Sel(0x301), 0, Rights::SM_DOWN));
    say_item("objects, no right in range and window", send(up_only, down_only));
    let no_ports = Crd::new(Kind::Ports, 0x3f8, 0, Rights::NONE);
    say_item("ports, no right in range and window", send(no_ports, console::PORTS));
    say_item("memory, no right", send(page(IMAGE, Rights::NONE), page(WINDOW, Rights::ALL)));
    say_item("memory, all five rights", send(page(IMAGE, Rights::ALL), page(WINDOW, Rights::ALL)));
    say_item("memory above user space", send(page(IMAGE, Rights::R), page(1 << 47, Rights::ALL)));
    let null_with_bits = Crd::new(Kind::Null, 0x123, 2, Rights::ALL);
    say_item("a null range with other bits", send(null_with_bits, to(0x302)));
    say_item("flags 3", within_root(range, Transfer(3), to(0x302)));
    say_item("flags with bits 7:2", within_root(range, Transfer(0xfd), to(0x303)));
    say_item("flags with bits 10:8", within_root(range, Transfer(0x701), to(0x304)));
    say("objects ignore those", rights_of(Sel(0x304)));
    say_item(
        "unaligned object bases",
        send(Crd::objects(source + 1, 1, Rights::ALL), Crd::objects(Sel(0x307), 1, Rights::ALL)),
    );
    say("lookup ignores order and rights", lookup(Crd::objects(Sel(0x306), 9, Rights::NONE)));
    say("lookup does not wrap", look_up(source + hip().selectors.into()));
    say("lookup of a null range", lookup(null_with_bits));

    let (pd, copy) = (new_pd(), Sel(0x310));
    let everything = Crd::objects(Sel(0), 31, Rights::ALL);
    say_item("the whole object space", pass(SELF, pd, everything, everything));
    pass(pd, SELF, range, Crd::object(copy)).unwrap();
    say("arrived at its own selector", rights_of(copy));
    revoke(Crd::objects(source, 0, Rights::NONE), Revoke::SelfAndDescendants).unwrap();
    say("revoking no rights leaves", rights_of(copy));
    revoke(Crd::objects(source, 0, Rights::SM_DOWN), Revoke::SelfAndDescendants).unwrap();
    say("revoking one from everyone leaves", rights_of(source));
    say("and the object lives", up(copy));

    let access_page = |range: Crd| raw(number::PD_CTRL, 1, Sel(0), [range.0]);
    say("APIC access page, read-only", access_page(page(WINDOW, Rights::R)));
    say("APIC access page, two pages", access_page(Crd::memory(WINDOW, 1, Rights::RW)));
    say("APIC access page, ports", access_page(console::PORTS));
}

pub fn translation() {
    let [original, copy, grandchild] = [0x200, 0x300, 0x400].map(Sel);
    create_sm(original, SELF, 0).unwrap();
    give(SELF, original, Rights::ALL, copy).unwrap();
    give(SELF, copy, Rights::SM_UP, grandchild).unwrap();
    let translate = |range, window| within_root(range, Transfer::TRANSLATE, window);
    let (sent, anywhere) = (Crd::object(grandchild), Crd::objects(Sel(0), 20, Rights::NONE));
    say_item("the nearest ancestor", translate(sent, anywhere));
    say_item("the nearest one in the window", translate(sent, Crd::object(original)));
    say_item("the entry itself", translate(Crd::object(copy), Crd::object(copy)));
    say_item("nothing in the window", translate(sent, Crd::object(EMPTY)));
    say_item("an original", translate(Crd::object(original), anywhere));
    say_item(
        "a range names its base",
        translate(Crd::objects(grandchild, 4, Rights::ALL), anywhere),
    );
    say_item("an empty selector", translate(Crd::object(EMPTY), anywhere));
    say_item("a window of another kind", translate(sent, console::PORTS));
    let (memory, window) = (page(IMAGE, Rights::R), page(WINDOW, Rights::ALL));
    say_item("memory", translate(memory, window));
    say_item("an object into a memory window", translate(sent, window));
    say_item("memory into an object window", translate(memory, anywhere));

    let either = |range, window| within_root(range, Transfer::TRANSLATE_OR_DELEGATE, window);
    say_item("translate or delegate, found", either(sent, anywhere));
    say_item("translate or delegate, not found", either(sent, Crd::object(Sel(0x500))));
    say_item("translate or delegate, neither", either(sent, Crd::NULL));
    say_item("translate or delegate, memory", either(memory, window));
    events(0);
    say("is it mapped", is_readable(WINDOW));

    let server = Local::here();
    let (portal, got) = receiver(server);
    server.utcb.delegate_window.set(window);
    send(portal, &[Item::new(memory, Transfer::TRANSLATE_OR_DELEGATE)]);
    say_item("the same in a call with no translate window", Ok(got().items[0]));
    say("is it mapped", is_readable(WINDOW));

    let (pd, all_ports) = (new_pd(), Crd::ports(0, 16));
    take_ports(0x80, 3).unwrap();
    pass(SELF, pd, Crd::ports(0x84, 2), all_ports).unwrap();
    let back = |range, window| delegate(pd, SELF, Item::new(range, Transfer::TRANSLATE), window);
    say_item("ports, the whole block", back(Crd::ports(0x84, 2), all_ports));
    say_item("ports, one of the block", back(Crd::ports(0x86, 0), all_ports));
    say_item("ports, a narrow window", back(Crd::ports(0x84, 2), Crd::ports(0x86, 1)));
    say_item("ports, a window beside them", back(Crd::ports(0x84, 2), Crd::ports(0x80, 1)));
}

pub fn port_blocks() {
    let (first, second) = (Child::plain(), Child::plain());
    let ports = |base, order, rights| Crd::new(Kind::Ports, base, order, rights);
    let (entry, anywhere) = (|port| lookup(Crd::ports(port, 0)), ports(0, 16, Rights::ALL));
    say_item("take with all rights", take(ports(0x80, 3, Rights::ALL), anywhere));
    say("the entry", entry(0x80));
    revoke(Crd::ports(0x80, 3), Revoke::SelfAndDescendants).unwrap();
    say("after revoking the access right", entry(0x80));
    say("the port", read_port(0x80));
    revoke(ports(0x82, 0, Rights::ALL), Revoke::SelfAndDescendants).unwrap();
    say("after revoking one port of the block", entry(0x87));

    take_ports(0x81, 0).unwrap();
    take_ports(0x80, 3).unwrap();
    say("a block that overlaps a held port", entry(0x80));
    revoke(Crd::ports(0x80, 3), Revoke::SelfAndDescendants).unwrap();

    take_ports(0x80, 3).unwrap();
    let hotspot = Item::delegate(Crd::ports(0x80, 1)).with(Transfer::hotspot(0x10));
    say_item("a hotspot", delegate(SELF, first.pd, hotspot, anywhere));
    pass(SELF, second.pd, Crd::ports(0x84, 2), anywhere).unwrap();
    revoke(Crd::ports(0x85, 0), Revoke::Descendants).unwrap();
    first.run(|| say("a copy beside the revoked port", entry(0x80)));
    second.run(|| say("a copy that holds it", entry(0x84)));
    pass(SELF, second.pd, Crd::ports(0x84, 2), anywhere).unwrap();
    revoke(Crd::ports(0x85, 0), Revoke::SelfAndDescendants).unwrap();
    first.run(|| say("the copy beside it, with the self flag", entry(0x80)));

    let hidden = Item::delegate(Crd::ports(0x86, 0)).with(Transfer::NO_HOST | Transfer::HYPERVISOR);
    delegate(SELF, SELF, hidden, anywhere).unwrap();
    say("taken, but not for the host", read_port(0x86));
    pass(SELF, first.pd, Crd::ports(0x86, 0), anywhere).unwrap();
    first.run(|| say("passed on from there", read_port(0x86)));
}

pub fn new_pds() {
    let is_passthrough = |child: Child, name| child.run(|| say(name, read_msr(0x277).is_ok()));
    let (plain, trusted) = (Child::plain(), Child::passthrough());
    let under =
        |parent| Child::made_by(|new, _, objects| create_passthrough_pd(new, parent, objects));
    is_passthrough(under(plain.pd), "passthrough below a plain parent");
    is_passthrough(under(trusted.pd), "passthrough below a passthrough parent");

    let (semaphore, pd, copy) = (Sel(0x200), new_selector(), new_selector());
    create_sm(semaphore, SELF, 3).unwrap();
    plain.run(|| create_sm(semaphore, SELF, 5).unwrap());
    create_pd(pd, plain.pd, Crd::object(semaphore)).unwrap();
    pass(pd, SELF, Crd::object(Sel(0)), Crd::object(copy)).unwrap();
    say("count of the semaphore that create_pd passed on (3 ours, 5 the parent's)", drain(copy));

    let pd = new_selector();
    say("create_pd with memory", create_pd(pd, SELF, page(IMAGE, Rights::R)));
    for (name, address) in [("at its own address", IMAGE), ("at address 0", 0)] {
        pass(pd, SELF, page(address, Rights::R), page(WINDOW, Rights::ALL)).unwrap();
        say(name, load(WINDOW));
    }
    let pd = Sel(0x300);
    create_pd(pd, SELF, Crd::objects(pd, 0, Rights::ALL)).unwrap();
    pass(pd, SELF, Crd::object(Sel(0)), Crd::object(pd + 1)).unwrap();
    say("a PD can be given to itself as it is made", look_up(pd + 1));
}

/// Unlike a delegation, a revocation does not round its base down.
pub fn unaligned_revocation() {
    events(0);
    lend(SELF, Crd::memory(new_pages(&[0; 4]), 2, Rights::R), WINDOW).unwrap();
    say("four pages, named by the second", unmap(slot(1), 2));
    (0..4).for_each(|index| mark(if is_readable(slot(index)) { 'x' } else { '-' }));
    say_order("pages left");

    let base = new_selectors(3);
    (0..8).for_each(|index| create_sm(base + index, SELF, 0).unwrap());
    revoke(Crd::objects(base + 2, 2, Rights::ALL), Revoke::SelfAndDescendants).unwrap();
    (0..8).for_each(|index| mark(if look_up(base + index) == Crd::NULL { '-' } else { 'x' }));
    say_order("objects left after four, named by the third");
}

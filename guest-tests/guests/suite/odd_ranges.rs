//! Ranges that are unaligned, null, or have odd things in them.

use crate::support::*;

pub fn odd_ranges() {
    events(0);
    let ram = free_ram(3);
    for index in 0..5 {
        map_physical(ram, WINDOW, 3, Rights::RW).unwrap();
        new_kp_at(slot(index));
        lend(SELF, Crd::memory(WINDOW, 3, Rights::RW), slot(8)).unwrap();
        (8..16).for_each(|index| mark(if is_readable(slot(index)) { 'x' } else { '-' }));
        say_order("a copy of eight pages, one of them the kernel's");
    }
    alias(new_pages(&[0x1234]), Rights(8), WINDOW);
    say("rights 8, read", load(WINDOW));
    say("rights 8, write", store(WINDOW, 0));
    say_hex("null to null", pass(SELF, SELF, Crd(0x1234_50fc), Crd(0x9876_5114)).unwrap().crd.0);
    translations();

    let (first, semaphore) = (new_selectors(3), new_sm(0));
    (0..8).for_each(|index| _ = give(SELF, semaphore, Rights::ALL, first + index).unwrap());
    revoke(Crd::objects(first + 2, 3, Rights::ALL), Revoke::SelfAndDescendants).unwrap();
    (0..8).for_each(|index| mark(if look_up(first + index) == Crd::NULL { '-' } else { 'x' }));
    say_order("eight selectors after a revocation with base 2");
}

fn translations() {
    let (pd, chain) = (new_pd(), [0x202, 0x500, 0x800].map(Sel));
    let translate = |range, window| {
        delegate(pd, SELF, Item::new(range, Transfer::TRANSLATE), window).unwrap().crd
    };
    create_sm(chain[0], SELF, 0).unwrap();
    for (pd, from, to) in
        [(SELF, 0, chain[1]), (SELF, 1, chain[2]), (pd, 2, Sel(1)), (pd, 0, Sel(2))]
    {
        give(pd, chain[from], Rights::ALL, to).unwrap();
    }
    for (sent, base, order) in
        [(1, 0x800, 0), (1, 0x500, 0), (1, 0x202, 0), (1, 0, 4), (2, 0x200, 2), (2, 0x201, 2)]
    {
        say(
            "object",
            translate(Crd::object(Sel(sent)), Crd::objects(Sel(base), order, Rights::ALL)),
        );
    }
    take_ports(0x80, 3).unwrap();
    pass(SELF, pd, Crd::ports(0x80, 3), Crd::ports(0x80, 3)).unwrap();
    for (base, order, window) in [(0x81, 2, 0x80), (0x80, 2, 0x81), (0x82, 0, 0x81)] {
        say_hex("ports", translate(Crd::ports(base, order), Crd::ports(window, 3)).0);
    }
}

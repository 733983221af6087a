//! Kernel pages.

use crate::support::*;

pub fn kpage() {
    let (child, kp) = (Child::plain(), new_kp());
    say("unmap before mapping", unmap_kp(kp));
    say("map, unaligned", map_kp(kp, SELF, WINDOW + 8));
    say("map, above user space", map_kp(kp, SELF, 1 << 47));
    say("map, empty PD", map_kp(kp, EMPTY, WINDOW));
    say("map, empty KP and bad address", map_kp(EMPTY, SELF, 1));
    say("map", map_kp(kp, SELF, WINDOW));
    say_hex("initial content", bits_in_page(WINDOW));
    say("write", store(WINDOW, JUMP_BACK));
    say("execute", jump_to(WINDOW));
    say("map a second time", map_kp(kp, SELF, slot(1)));
    say("delegate the mapping", lend(child.pd, page(WINDOW, Rights::RW), WINDOW));
    child.run(|| say("child reads it", load(WINDOW)));
    say("unmap", unmap_kp(kp));
    say("read after unmapping", load(WINDOW));
    say("unmap again", unmap_kp(kp));
    say("map into the child", map_kp(kp, child.pd, WINDOW));
    child.run(|| say("content survived", load(WINDOW)));
    give(child.pd, kp, Rights::ALL, Sel(0x200)).unwrap();
    child.run(|| {
        say("child unmaps it", unmap_kp(Sel(0x200)));
        say("child reads", load(WINDOW));
    });

    map_kp(kp, SELF, WINDOW).unwrap();
    alias(new_pages(&[0xa0]), Rights::R, WINDOW);
    say("overmapped", load(WINDOW));
    say("it still counts as mapped", map_kp(kp, SELF, slot(1)));
    say("unmap", unmap_kp(kp));
    say("which removes the other page", load(WINDOW));
}

/// All words of a page, ORed together.
pub fn bits_in_page(address: u64) -> u64 {
    (address..address + PAGE_SIZE).step_by(8).fold(0, |all, word| all | at(word).get())
}

//! Mappings that change often or are very large. A stale translation would break isolation.

use crate::{kernel_pages::bits_in_page, support::*};

/// Addresses that share no page table below the level named.
const SPREAD: [(&str, u64); 4] =
    [("page", slot(1)), ("2 MiB", WINDOW + (1 << 21)), ("1 GiB", 5 << 30), ("512 GiB", 3 << 39)];

pub fn remapping() {
    events(0);
    let pages = new_pages(&[0, 1, 2, 3]);
    let source = |index: u64| pages + index % 4 * PAGE_SIZE;
    for (level, address) in SPREAD {
        let mut wrong = 0;
        for round in 0..12 {
            alias(source(round), Rights::RW, address);
            wrong += u64::from(at(address).get() != round % 4);
            at(address + 8).set(round);
            wrong += u64::from(at(source(round) + 8).get() != round);
            match round % 3 {
                0 => alias(source(round), Rights::R, address),
                1 => unmap(address >> 21 << 21, 9).unwrap(),
                _ => continue,
            }
            wrong += u64::from(store(address + 8, 0).fault.is_none());
        }
        println!("stale accesses, own {level}: {wrong}");
    }

    // `mov eax, N; jmp r15`
    let code = new_pages(&[1, 2].map(|result| 0xb8 | result << 8 | JUMP_BACK << 40));
    let frames = free_ram(1);
    map_physical(frames, slot(8), 1, Rights::RWX).unwrap();
    for index in [0, 1, 0] {
        at(slot(8 + index)).set(at(code + index * PAGE_SIZE).get());
        alias(slot(8 + index), Rights::RWX, WINDOW);
        mark_digit(jump_to(WINDOW).rax);
    }
    say_order("code at one address");
    alias(slot(8), Rights::RW, WINDOW);
    say("after losing the x right", jump_to(WINDOW));
    alias(pages + PAGE_SIZE, Rights::R, 0);
    say("a page at address 0", load(0));
}

pub fn large_mappings() {
    events(0);
    let (first, second, big) = (free_ram(9), free_ram(9), |index| slot(512 + index));
    for (physical, tag) in [(first, 0x1000), (second, 0x2000)] {
        map_physical(physical, big(0), 9, Rights::RW).unwrap();
        (0..512).step_by(73).for_each(|index| at(big(index)).set(tag + index));
    }
    say("the second 2 MiB", load(big(73)));
    map_physical(first, big(0), 9, Rights::RW).unwrap();
    say("the first again", load(big(73)));
    map_physical(second + 73 * PAGE_SIZE, big(73), 0, Rights::R).unwrap();
    say("one page replaced", load(big(73)));
    say("which is read-only", store(big(73), 0));
    say("another page", load(big(146)));
    map_physical(first, big(0), 9, Rights::R).unwrap();
    say("the block over the small page", load(big(73)));
    say("which is read-only throughout", store(big(146), 0));

    let (far, hypervisor) = (1 << 40, hip().memory().last().unwrap());
    say("4 GiB of physical memory", map_physical(0, far, 20, Rights::RW));
    say("RAM in it", load(far + second + 511 * PAGE_SIZE));
    say("the hypervisor's first page in it", load(far + hypervisor.address));
    say("its last page", load(far + hypervisor.address + hypervisor.size - 8));
    say("copy the lowest 8 TiB", lend(SELF, Crd::memory(0, 31, Rights::R), 1 << 43));
    say("RAM in the copy", load((1 << 43) + far + second));
    say("unmap the copy", unmap(1 << 43, 31));
    say("RAM in the copy", load((1 << 43) + far + second));
    say("RAM in the original", load(far + second));

    let top = Crd::memory(hip().address(), 1, Rights::R);
    say("a range that crosses the end of user space", lend(SELF, top, slot(2)));
    say("the HIP in it", is_readable(slot(2)));
    say("the page after it", is_readable(slot(3)));
}

/// Whatever a dead PD leaves behind, the next one must not find.
pub fn many_pds() {
    events(0);
    take_ports(0x80, 0).unwrap();
    let (pages, wrong) = (new_pages(&[0, 1, 2, 3]), shared(0u64));
    let count_unless = |right: bool| wrong.update(|wrong| wrong + u64::from(!right));
    for round in 0..24 {
        let child = Child::plain();
        let address = SPREAD[round as usize % 4].1;
        lend(child.pd, page(pages + round % 3 * PAGE_SIZE, Rights::R), address).unwrap();
        if round % 2 == 0 {
            pass(SELF, child.pd, Crd::ports(0x80, 0), Crd::ports(0x80, 0)).unwrap();
        }
        child.run(|| {
            count_unless(at(address).get() == round % 3);
            SPREAD
                .iter()
                .for_each(|(_, other)| count_unless(is_readable(*other) == (*other == address)));
            count_unless(read_port(0x80).fault.is_none() == (round % 2 == 0));
        });
        if round % 8 != 0 {
            child.destroy();
        }
    }
    say("wrong accesses", wrong.get());

    let mut dirt = 0;
    for _ in 0..8 {
        let (kp, ec) = (new_kp_at(WINDOW), Local::here());
        for address in [WINDOW, ec.utcb.address()] {
            dirt |= bits_in_page(address);
            at(address + 0x800).set(!0);
        }
        unmap_kp(kp).and(destroy(kp)).and(destroy(ec.ec)).unwrap();
    }
    say_hex("bits in new kernel pages and UTCBs", dirt);
}

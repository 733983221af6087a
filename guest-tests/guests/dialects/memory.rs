//! Whether the kernel remembers where a mapping came from.

use crate::{prelude::*, succeeds};

/// The code `jmp rdx`.
const JUMP_BACK: u64 = 0xe2ff;

fn copy_of(address: u64, rights: Rights) -> u64 {
    let copy = new_address();
    delegate(page(address, rights), page(copy, Rights::ALL));
    copy
}

/// With its base counted from `start`.
fn say_range(name: &str, range: Crd, start: u64) {
    if range == Crd::NULL {
        return say(name, "null");
    }
    let (first, order) = (range.base().wrapping_sub(start / PAGE_SIZE) as i64, range.order());
    say(name, format_args!("page {first} order {order} rights {}", range.rights().0));
}

pub fn history() {
    let pages = new_pages();
    let nth = |index| pages + index * PAGE_SIZE;
    (0..4).for_each(|index| word(nth(index)).set(index));
    say_range("lookup", lookup(page(nth(2), Rights::NONE)), pages);
    for (name, Utcb(utcb)) in [("the root utcb", root_utcb()), ("another utcb", Ec::local().utcb)] {
        say_range(name, lookup(page(utcb, Rights::NONE)), utcb);
    }

    let copy = copy_of(nth(1), Rights::RW);
    let sent = Item::new(page(copy, Rights::ALL), Transfer::TRANSLATE);
    let translated = transfer(sent, Crd::memory(pages, 2, Rights::ALL)).crd;
    say_range("translation", translated, pages);
    delegate(page(nth(2), Rights::RW), page(copy, Rights::ALL));
    say("page after a second delegation", word(copy).get());
    delegate(page(nth(2), Rights::NONE), page(copy, Rights::ALL));
    say("mapped after a delegation without rights", is_readable(copy));

    let (child, sibling) = (copy_of(nth(2), Rights::RW), copy_of(nth(3), Rights::RW));
    let grandchild = copy_of(child, Rights::RW);
    let say_access = |name| {
        for address in [nth(2), nth(3), child, grandchild, sibling] {
            let letter = if is_readable(address) { 'r' } else { '-' };
            mark(if is_writable(address) { 'w' } else { letter });
        }
        say_order(name);
    };
    say_access("source, neighbour, child, grandchild, sibling");
    revoke(page(nth(2), Rights::W), false);
    say_access("after revoking write from copies");
    revoke(page(nth(2), Rights::RWX), false);
    say_access("after revoking all from copies");
    revoke(page(nth(2), Rights::RWX), true);
    say_access("after revoking all from the source");

    let code = new_pages();
    word(code).set(JUMP_BACK);
    say("executable without the right", succeeds!("jmp rcx", copy_of(code, Rights::RW)));
    let (hidden, item) = (new_address(), Item::delegate(page(code, Rights::RW)));
    transfer(item.with(Transfer::NO_HOST), page(hidden, Rights::ALL));
    say("mapped despite flag 8", is_readable(hidden));

    if !has_proposed_kernel_pages() {
        let utcb_at = |address| try_create(CREATE_EC, 0, &[SELF.0, address]);
        say("utcb over memory", utcb_at(copy_of(code, Rights::R)));
        let used = Ec::local().utcb.0;
        say("utcb over a utcb", utcb_at(used));
        revoke(page(used, Rights::RWX), true);
        say("utcb over a revoked utcb", utcb_at(used));
    }
}

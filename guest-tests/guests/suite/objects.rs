//! Delegation and recursive revocation of objects.

use crate::support::*;

pub fn objects() {
    let (child, grandchild) = (Child::plain(), Child::plain());
    let (sm, other) = (new_sm(0), new_sm(7));
    let [first, second, third] = [0x200, 0x201, 0x202].map(Sel);
    let pair = |base| Crd::objects(base, 1, Rights::ALL);
    child.run(|| say("before delegation", up(first)));
    say("delegate", give(child.pd, sm, Rights::ALL, first));
    child.run(|| say("child ups", up(first)));
    say("we see the count", drain(sm));
    say("delegate onto a used selector", give(child.pd, other, Rights::ALL, first));
    child.run(|| say("which changes nothing", drain(first)));
    give(child.pd, sm, Rights::SM_UP, second).unwrap();
    child.run(|| say("down with only the up right", down_until(second, PAST)));
    pass(child.pd, grandchild.pd, pair(first), pair(Sel(0x300))).unwrap();
    grandchild.run(|| {
        say("grandchild, first copy", rights_of(Sel(0x300)));
        say("grandchild, second copy", rights_of(Sel(0x301)));
    });
    give(child.pd, sm, Rights(4), third).unwrap();
    child.run(|| say("delegated with no right in common", look_up(third)));

    let up_right = Crd::objects(sm, 0, Rights::SM_UP);
    say("revoke the up right from others", revoke(up_right, Revoke::Descendants));
    say("our rights", rights_of(sm));
    child.run(|| {
        say("child, first copy", rights_of(first));
        say("child, second copy", look_up(second));
    });
    grandchild.run(|| {
        say("grandchild up", up(Sel(0x300)));
        say("grandchild down", down_until(Sel(0x300), PAST));
    });
    let remote = revoke_in(child.pd, Crd::object(first), Revoke::Descendants);
    say("remote revoke below the child", remote);
    child.run(|| say("child", rights_of(first)));
    grandchild.run(|| say("grandchild", rights_of(Sel(0x300))));
    say("revoke everywhere", destroy(sm));
    say("our up", up(sm));
    child.run(|| say("child", rights_of(first)));
    say("selector is free again", create_sm(sm, SELF, 0));

    ranges(child);

    let (pd, copy) = (new_selector(), new_selector());
    create_pd(pd, SELF, Crd::objects(other, 0, Rights::SM_DOWN)).unwrap();
    pass(pd, SELF, Crd::object(Sel(0)), Crd::object(copy)).unwrap();
    say("create_pd put its range at selector 0, rights", rights_of(copy));
    say("revoke that PD", destroy(pd));
    say("what came out of it goes too", rights_of(copy));
    say("the original is intact", drain(other));
}

fn ranges(child: Child) {
    let (ours, theirs) = (new_selectors(3), Sel(0x400));
    let eight = |base| Crd::objects(base, 3, Rights::ALL);
    let mark_each = |filled: fn(Sel)| {
        for selector in (0..8).map(|index| theirs + index) {
            if look_up(selector) == Crd::NULL { mark('-') } else { filled(selector) }
        }
    };
    for index in [0, 3, 6] {
        create_sm(ours + index, SELF, index).unwrap();
    }
    child.run(|| create_sm(theirs + 3, SELF, 9).unwrap());
    say("delegate a range with holes", pass(SELF, child.pd, eight(ours), eight(theirs)));
    child.run(|| mark_each(|semaphore| mark_digit(drain(semaphore))));
    say_order("counts in the child");
    revoke(eight(ours), Revoke::Descendants).unwrap();
    child.run(|| mark_each(|_| mark('x')));
    say_order("left after revoking the range");
}

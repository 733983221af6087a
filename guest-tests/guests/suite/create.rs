//! Every `create_*` hypercall: results, errors, and which error wins.

use crate::support::*;

pub const PLAIN_EC: EcConfig =
    EcConfig { flags: EcFlags::LOCAL, pd: SELF, cpu: 0, utcb: 0, stack: 0, event_base: Sel(0) };
/// Every call that names this selector must fail.
const SPARE: Sel = Sel(0x200);

pub fn create() {
    let [pd, sm, kp, other] = [(); 4].map(|()| new_selector());
    say("pd", create_pd(pd, SELF, Crd::NULL));
    say("pd rights", rights_of(pd));
    say("pd, selector in use", create_pd(pd, SELF, Crd::NULL));
    say("pd, empty parent", create_pd(SPARE, EMPTY, Crd::NULL));
    say("pd, parent is an EC", create_pd(SPARE, Sel::ROOT_EC, Crd::NULL));
    say("pd, parent is another PD", create_pd(new_selector(), pd, Crd::NULL));

    say("sm", create_sm(sm, SELF, 0));
    say("sm rights", rights_of(sm));
    say("sm, selector in use", create_sm(pd, SELF, 0));
    say("sm, empty owner", create_sm(SPARE, EMPTY, 0));
    say("sm, owner is another PD", create_sm(other, pd, 0));
    say("that sm is ours all the same", up(other));

    say("kp", create_kp(kp, SELF));
    say("kp rights", rights_of(kp));
    say("kp, selector in use", create_kp(sm, SELF));
    say("kp, owner is an SM", create_kp(SPARE, sm));

    let (local, global) = ecs(pd);
    portals(local, global);
    scs(local, global);
    say("selector used by all the failed calls", look_up(SPARE));
}

fn ecs(other_pd: Sel) -> (Sel, Sel) {
    let (ec, global) = (new_selector(), new_selector());
    let make = |new, pd, cpu, utcb| create_ec(new, EcConfig { pd, cpu, utcb, ..PLAIN_EC });
    say("ec", make(ec, SELF, 0, WINDOW));
    say("ec rights", rights_of(ec));
    events(0);
    say("new UTCB", load(WINDOW + 2048));
    say("ec without UTCB", make(new_selector(), SELF, 0, 0));
    say("ec, selector in use", make(ec, SELF, 0, 0));
    say("ec, offline CPU", make(SPARE, SELF, 127, 0));
    say("ec, empty PD", make(SPARE, EMPTY, 0, 0));
    say("ec, UTCB at the end of user space", make(SPARE, SELF, 0, USER_END));
    say("ec, offline CPU and empty PD", make(SPARE, EMPTY, 127, 0));
    say("ec, empty PD and bad UTCB", make(SPARE, EMPTY, 0, USER_END));
    say("ec, bad UTCB and selector in use", make(ec, SELF, 0, USER_END));
    make(new_selector(), other_pd, 0, slot(1)).unwrap();
    say("UTCB of an EC in another PD", load(slot(1)));
    let elsewhere = EcConfig { pd: other_pd, ..PLAIN_EC };
    let flags = EcFlags::UTCB_IN_CALLER;
    create_ec(new_selector(), EcConfig { flags, utcb: slot(2), ..elsewhere }).unwrap();
    say("the same, mapped to the caller", load(slot(2)));
    say("global ec", create_ec(global, EcConfig { flags: EcFlags::GLOBAL, ..elsewhere }));
    (ec, global)
}

fn portals(local: Sel, global: Sel) {
    let pt = new_selector();
    let make = |new, owner, ec| create_pt(new, owner, ec, Mtd::NONE, 0);
    let without_right = copy_with(local, Rights::EC_RECALL | Rights::EC_CREATE_SC);
    let only_right = copy_with(local, Rights::EC_CREATE_PT);
    say("pt", make(pt, SELF, local));
    say("pt rights", rights_of(pt));
    say("pt, selector in use", make(pt, SELF, local));
    say("pt, empty owner", make(SPARE, EMPTY, local));
    say("pt, global EC", make(SPARE, SELF, global));
    say("pt, EC lacks the pt right", make(SPARE, SELF, without_right));
    say("pt, EC has only the pt right", make(new_selector(), SELF, only_right));
}

fn scs(local: Sel, global: Sel) {
    let (sc, good, bad) = (new_selector(), Qpd::new(1, 1000), Qpd(0));
    let without_right = copy_with(global, Rights::EC_RECALL | Rights::EC_CREATE_PT);
    say("sc, empty owner", create_sc(SPARE, EMPTY, global, good));
    say("sc, local EC", create_sc(SPARE, SELF, local, good));
    say("sc, EC lacks the sc right", create_sc(SPARE, SELF, without_right, good));
    say("sc, priority 0", create_sc(SPARE, SELF, global, Qpd::new(0, 1000)));
    say("sc, priority 128", create_sc(SPARE, SELF, global, Qpd::new(128, 1000)));
    say("sc, quantum 0", create_sc(SPARE, SELF, global, Qpd::new(1, 0)));
    say("sc, local EC and bad QPD", create_sc(SPARE, SELF, local, bad));
    say("sc, bad QPD and selector in use", create_sc(PARK, SELF, global, bad));
    say("sc, selector in use", create_sc(PARK, SELF, global, good));
    let doomed = create_sc(sc, SELF, global, Qpd::new(127, 1));
    say("sc, priority 127, for an EC with no startup portal", doomed);
    say("sc rights", rights_of(sc));
}

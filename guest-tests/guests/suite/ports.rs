//! Delegation and revocation of ports. Ports 0x80 to 0x8f are harmless to read.

use crate::support::*;

fn entry_for(port: u16) -> Crd {
    lookup(Crd::ports(port, 0))
}

pub fn ports() {
    let (child, grandchild) = (Child::plain(), Child::plain());
    let (block, anywhere) = (Crd::ports(0x80, 3), Crd::ports(0, 16));
    say("before delegation", read_port(0x80));
    say("take 0x80 to 0x87", take_ports(0x80, 3));
    say("first port", read_port(0x80));
    say("last port", read_port(0x87));
    say("next port", read_port(0x88));
    say("16-bit read across the edge", attempt!("in ax, dx", 0, 0x87));
    say("lookup", entry_for(0x85));
    child.run(|| {
        say("child before delegation", read_port(0x84));
        say("child uses the hypervisor flag", take_ports(0x84, 0));
        say("and gains nothing", read_port(0x84));
    });
    say("delegate 0x84 to 0x87", pass(SELF, child.pd, Crd::ports(0x84, 2), anywhere));
    child.run(|| {
        say("child, inside", read_port(0x84));
        say("child, outside", read_port(0x83));
        say("child lookup", entry_for(0x86));
    });
    let for_guests = Item::delegate(Crd::ports(0x80, 0)).with(Transfer::NO_HOST | Transfer::GUEST);
    delegate(SELF, child.pd, for_guests, anywhere).unwrap();
    child.run(|| say("delegated to guests only", read_port(0x80)));
    pass(SELF, child.pd, Crd::ports(0x88, 0), anywhere).unwrap();
    child.run(|| say("a port that the source lacks", read_port(0x88)));
    pass(child.pd, grandchild.pd, block, Crd::ports(0x86, 1)).unwrap();
    grandchild.run(|| {
        say("grandchild, inside the window", read_port(0x86));
        say("grandchild, outside it", read_port(0x84));
    });
    say("revoke from others", revoke(block, Revoke::Descendants));
    say("we keep it", read_port(0x86));
    child.run(|| say("child loses it", read_port(0x86)));
    grandchild.run(|| say("grandchild loses it", read_port(0x86)));
    say("revoke from ourselves", revoke(block, Revoke::SelfAndDescendants));
    say("we lose it", read_port(0x86));
    say("lookup", entry_for(0x85));
    take_ports(0x86, 0).unwrap();
    say("taken again", read_port(0x86));
}

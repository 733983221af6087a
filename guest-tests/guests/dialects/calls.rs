//! Which hypercalls there are, and who may make them.

use hedron_rt::{Qpd, console, println};

use crate::prelude::*;

/// The arguments name nothing, so a call that exists fails in some other way than `BAD_HYP`.
pub fn numbers() {
    for number in 13..if number_bits() == 4 { 16 } else { 22 } {
        // Hypercall 15 would suspend the machine with flags 0.
        let output = sys(number, 3, EMPTY, &[EMPTY.0 << 12]);
        println!("hypercall {number}: {}", output.rdi);
    }
    for operation in 0..4 {
        println!("pd_ctrl {operation}: {}", sys(PD_CTRL, operation, Sel(0x277), &[]).rdi);
        println!("ec_ctrl {operation}: {:#x}", sys(EC_CTRL, operation, EMPTY, &[]).rdi);
    }
    if version() == NRE {
        say("name a pd", sys(15, 0, SELF, &[c"root".as_ptr() as u64]));
    }
    if version() > 10000 {
        for (name, flags, pd) in [("vcpu", 2, SELF), ("apic page", 4, SELF), ("no pd", 2, EMPTY)] {
            println!("create_ec, {name}: {:?}", try_create(CREATE_EC, flags, &[pd.0]));
        }
    }
}

const WRITE: u64 = 4;
const FS_BASE: u64 = 0xc000_0100;

fn msr_access(flags: u64, index: u64, value: u64) -> Output {
    match is_proposal() {
        true => sys(MACHINE_CTRL, 1 | flags, Sel(index), &[value]),
        false => sys(PD_CTRL, 3 | flags, Sel(index), &[value]),
    }
}

pub fn machine() {
    if is_nova() {
        return;
    }
    for index in [0x10, 0x1b, 0x3a, 0x277, 0xc001_0117] {
        println!("read msr {index:#x}: {:?}", msr_access(0, index, 0).status());
    }
    say("write fs base", msr_access(WRITE, FS_BASE, 0x1234));
    say_hex("fs base", msr_access(0, FS_BASE, 0).rsi);
    say("suspend, bad first type", sys(MACHINE_CTRL, 0, Sel(8), &[]));
    say("suspend, bad second type", sys(MACHINE_CTRL, 0, Sel(8 << 8), &[]));
    let operation = if is_proposal() { 2 } else { 1 };
    let update = |size| sys(MACHINE_CTRL, operation, Sel(size), &[0x3000_0000]);
    say("microcode of 2 MiB", update(2 << 20));
    say("microcode of 3 MiB", update(3 << 20));
}

/// What a PD gets with the passthrough flag and without it.
pub fn passthrough() {
    extern "C" fn try_each(_: Utcb) {
        say("read an msr", msr_access(0, FS_BASE, 0));
        say("write an msr", msr_access(WRITE, FS_BASE, 0));
        say("suspend, bad type", sys(MACHINE_CTRL, 0, Sel(8), &[]));
    }
    let image = Crd::memory(0x40_0000, 10, Rights::RWX);
    let hip = page(user_end() - PAGE_SIZE, Rights::R);
    for flag in [0, 1] {
        let pd = try_create(CREATE_PD, flag, &[SELF.0]).unwrap();
        for range in [image, hip, console::PORTS] {
            let item = Item::delegate(range);
            give(SELF, pd, item, range).status().unwrap();
        }
        say("flag", flag);
        root_utcb().field(Utcb::COUNTS).set(0);
        call(Ec::in_pd(pd, false, Sel(0)).portal(try_each)).status().unwrap();
    }
}

/// With no alarm set, the machine wakes from S3 at once.
pub fn suspend() {
    let output = match version() {
        GENODE => sys(PD_CTRL, 2, Sel(35), &[1, 1]),
        _ => sys(MACHINE_CTRL, 0, Sel(1 << 8 | 1), &[0x55]),
    };
    say("suspend", output);
    say_hex("rsi", output.rsi);
}

pub fn creation_rights() {
    let rights_of = |selector| lookup(Crd::object(selector)).rights();
    say("root pd rights", rights_of(SELF));
    let local = Ec::local().selector;
    let global = spawn(2, || {}).selector;
    for rights in [1, 2, 4, 8, 0x10, 0x13] {
        let owner = new_selector();
        delegate(Crd::objects(SELF, 0, Rights(rights)), Crd::object(owner));
        let utcb = if has_proposed_kernel_pages() { 0 } else { new_address() };
        let pd = try_create(CREATE_PD, 0, &[owner.0]);
        let made = [
            ('d', pd),
            ('e', try_create(CREATE_EC, 0, &[owner.0, utcb])),
            ('s', try_create(CREATE_SC, 0, &[owner.0, global.0, Qpd::new(2, 1000).0])),
            ('p', try_create(CREATE_PT, 0, &[owner.0, local.0])),
            ('m', try_create(CREATE_SM, 0, &[owner.0])),
        ];
        let made = made.map(|(letter, result)| if result.is_ok() { letter } else { '-' });
        let inherited = pd.map_or(0, |pd| rights_of(pd).0);
        println!("rights {rights:#x}: make {made:?}, and a new pd has {inherited:#x}");
    }
}

pub fn lifetime() {
    let ec = Ec::local();
    revoke(Crd::object(ec.selector), true);
    say("a revoked ec keeps its utcb", is_readable(ec.utcb.0));

    let sm = new_sm(0);
    sys(REVOKE, 4, Sel(0), &[Crd::object(sm).0]);
    say("after revoke with flag 2", up(sm));
}

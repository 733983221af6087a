//! Selectors, and the objects that need no code.

use super::*;

/// The caller's own PD, in the roottask and in a [`Child`].
pub const SELF: Sel = Sel::ROOT_PD;
/// A semaphore that gets no up.
pub const PARK: Sel = Sel(35);
/// A selector that is never filled.
pub const EMPTY: Sel = Sel(63);

/// An aligned block of empty selectors. Those below 0xf00 are left to the cases.
pub fn new_selectors(order: u8) -> Sel {
    static NEXT: Bump = Bump::starting_at(0x1000);
    Sel(NEXT.take(1 << order, 1 << order))
}

pub fn new_selector() -> Sel {
    new_selectors(0)
}

fn created(create: impl FnOnce(Sel) -> Result) -> Sel {
    let selector = new_selector();
    create(selector).unwrap();
    selector
}

pub fn new_sm(count: u64) -> Sel {
    created(|new| create_sm(new, SELF, count))
}

/// A PD that holds nothing.
pub fn new_pd() -> Sel {
    created(|new| create_pd(new, SELF, Crd::NULL))
}

pub fn new_kp() -> Sel {
    created(|new| create_kp(new, SELF))
}

pub fn new_kp_at(address: u64) -> Sel {
    let kp = new_kp();
    map_kp(kp, SELF, address).unwrap();
    kp
}

pub fn pass(from: Sel, to: Sel, range: Crd, window: Crd) -> Result<Item> {
    delegate(from, to, Item::delegate(range), window)
}

/// Delegates one of the caller's objects to selector `to` of `pd`.
pub fn give(pd: Sel, object: Sel, rights: Rights, to: Sel) -> Result<Item> {
    pass(SELF, pd, Crd::objects(object, 0, rights), Crd::object(to))
}

pub fn copy_with(object: Sel, rights: Rights) -> Sel {
    created(|new| give(SELF, object, rights, new).map(drop))
}

/// Revokes a capability from everyone, the caller too.
pub fn destroy(object: Sel) -> Result {
    revoke(Crd::object(object), Revoke::SelfAndDescendants)
}

pub fn look_up(selector: Sel) -> Crd {
    lookup(Crd::object(selector))
}

pub fn rights_of(selector: Sel) -> Rights {
    look_up(selector).rights()
}

/// Empties a semaphore and returns what its count was, up to 1000.
pub fn drain(semaphore: Sel) -> u64 {
    (0..1000).take_while(|_| down_until(semaphore, PAST).is_ok()).count() as u64
}

pub fn take_ports(base: u16, order: u8) -> Result<Item> {
    take(Crd::ports(base, order), Crd::ports(base, order))
}

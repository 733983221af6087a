//! Other PDs.

use super::*;

/// A PD that shares the roottask's image, arena, console and event portals.
#[derive(Clone, Copy)]
pub struct Child {
    pub pd: Sel,
    /// The EC that [`Self::run`] uses.
    pub local: Local,
    portal: Sel,
}

impl Child {
    pub fn plain() -> Self {
        Self::made_by(create_pd)
    }

    pub fn passthrough() -> Self {
        Self::made_by(create_passthrough_pd)
    }

    pub fn made_by(create: impl FnOnce(Sel, Sel, Crd) -> Result) -> Self {
        let pd = new_selector();
        create(pd, SELF, Crd::objects(events(0), 5, Rights::ALL)).unwrap();
        for range in [
            Crd::object(PARK),
            Crd::memory(IMAGE, ORDER_4_MIB, Rights::RWX),
            Crd::memory(ARENA, ORDER_4_MIB, Rights::RW),
            page(hip().address(), Rights::R),
            console::PORTS,
            Crd::ports(start::EXIT_PORT, 0),
        ] {
            pass(SELF, pd, range, range).unwrap();
        }
        for base in (1..8).filter_map(existing_events) {
            let portals = Crd::objects(base, 5, Rights::ALL);
            pass(SELF, pd, portals, portals).unwrap();
        }
        give(pd, pd, Rights::ALL, SELF).unwrap();
        let local = Local::new(pd, 0, events(0));
        let portal = local.portal(|utcb| {
            typed_at::<&dyn Fn()>(utcb.words[0].get()).get()();
            utcb.set_counts(0, 0);
        });
        Self { pd, local, portal }
    }

    pub fn destroy(self) {
        destroy(self.portal).and(destroy(self.local.ec)).and(destroy(self.pd)).unwrap();
    }

    /// Runs `body` inside the child. Only the root EC may call this.
    pub fn run(self, body: impl Fn()) {
        let body: &dyn Fn() = &body;
        root_utcb().set_message(&[(&raw const body) as u64], &[]);
        call(self.portal).unwrap();
    }
}

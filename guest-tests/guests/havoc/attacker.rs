//! PDs that make random hypercalls, on themselves and on each other.
//!
//! They spare their own code, stack and event portals and never wait, so each must reach its end.

use core::sync::atomic::{AtomicU64, Ordering::SeqCst};

use crate::support::{number::*, *};
use crate::victim::{SECRET, WORD};
use crate::{NO_EVENTS, ORDER, PAGES, SELECTORS, reply_at_once};

const ATTACKERS: u64 = 4;
/// Every attacker's PD, and perhaps the victim's.
const PEERS: Sel = Sel(0x100);
const FINISHED: Sel = Sel(0x110);
/// Where the roottask keeps its own capabilities, the victim's PD among them.
const ROOTS_SELECTORS: Sel = Sel(0x1000);
/// Pages that attackers can pass on, and never revoke.
const SUPPLY: u64 = PAGES + (1 << 20);
const UTCB: u64 = PAGES + (2 << 20);
const STACK_BYTES: u64 = 16 << 10;

pub const UNPRIVILEGED: [(&str, u8); 14] = [
    ("call", CALL),
    ("create_pd", CREATE_PD),
    ("create_ec", CREATE_EC),
    ("create_sc", CREATE_SC),
    ("create_pt", CREATE_PT),
    ("create_sm", CREATE_SM),
    ("create_kp", CREATE_KP),
    ("revoke", REVOKE),
    ("pd_ctrl", PD_CTRL),
    ("ec_ctrl", EC_CTRL),
    ("sc_ctrl", SC_CTRL),
    ("pt_ctrl", PT_CTRL),
    ("sm_ctrl", SM_CTRL),
    ("kp_ctrl", KP_CTRL),
];

/// How often each hypercall was refused, and how often granted.
pub static OUTCOMES: [[AtomicU64; 2]; 32] = [const { [const { AtomicU64::new(0) }; 2] }; 32];
pub static PRIVILEGES_GAINED: AtomicU64 = AtomicU64::new(0);
pub static SECRETS_READ: AtomicU64 = AtomicU64::new(0);

pub fn run_all(seed: u64, calls: u64, victims_ram: u64, victim: Option<Sel>) {
    let (finished, peers) = (new_sm(0), new_selectors(3));
    let pds = [(); ATTACKERS as usize].map(|()| Child::plain().pd);
    for (index, pd) in (0..).zip(pds.into_iter().chain(victim)) {
        give(SELF, pd, Rights::ALL, peers + index).unwrap();
    }
    map_physical(free_ram(ORDER), SUPPLY, ORDER, Rights::RWX).unwrap();
    for (index, pd) in (0..).zip(pds) {
        let [from, to] = [peers, PEERS].map(|base| Crd::objects(base, 3, Rights::ALL));
        pass(SELF, pd, from, to).unwrap();
        give(pd, finished, Rights::SM_UP, FINISHED).unwrap();
        lend(pd, Crd::memory(SUPPLY, ORDER, Rights::RWX), SUPPLY).unwrap();
        start_thread(pd, index as u16 % 2, move || {
            let mut attacker = Attacker { state: seed << 8 | index, victims_ram };
            (0..calls.div_ceil(ATTACKERS)).for_each(|_| attacker.step());
            up(FINISHED).unwrap();
        });
    }
    (0..ATTACKERS).for_each(|_| down(finished).unwrap());
}

/// Like a [`Thread`], with its UTCB at a known address.
fn start_thread(pd: Sel, cpu: u16, body: impl Fn() + 'static) {
    let (ec, stack) = (new_selector(), allocate(STACK_BYTES, 16) + STACK_BYTES - 16);
    typed_at::<&dyn Fn()>(stack).set(leak(body));
    let event_base = events(cpu);
    create_ec(ec, EcConfig { flags: EcFlags::GLOBAL, pd, cpu, utcb: UTCB, stack, event_base })
        .unwrap();
    create_sc(new_selector(), SELF, ec, Qpd::new(1, 1000)).unwrap();
}

/// Each kind of object mostly goes to eight selectors of its own, so that calls find their kind.
#[derive(Clone, Copy)]
enum Pool {
    Pd,
    Ec,
    Sc,
    Pt,
    Sm,
    Kp,
}

struct Attacker {
    state: u64,
    victims_ram: u64,
}

impl Attacker {
    /// SplitMix64.
    fn word(&mut self) -> u64 {
        self.state = self.state.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let mixed = (self.state ^ self.state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        mixed ^ mixed >> 31
    }

    fn below(&mut self, limit: u64) -> u64 {
        self.word() % limit
    }

    fn mostly(&mut self, usual: u64) -> u64 {
        if self.below(8) == 0 { self.word() >> self.below(64) } else { usual }
    }

    fn selector(&mut self, pool: Pool) -> Sel {
        match self.below(16) {
            0 => SELECTORS + self.below(1 << ORDER),
            1 => SELECTORS + (self.word() << 32 | self.below(1 << ORDER)),
            2 => ROOTS_SELECTORS + self.below(256),
            _ => SELECTORS + (8 * pool as u64 + self.below(8)),
        }
    }

    fn pd(&mut self) -> u64 {
        [SELF, SELF, PEERS + self.below(5), self.selector(Pool::Pd)][self.below(4) as usize].0
    }

    fn address(&mut self) -> u64 {
        let usual = PAGES + self.below(1 << ORDER) * PAGE_SIZE;
        if self.below(16) == 0 { usual | self.word() << 46 } else { usual }
    }

    fn range(&mut self, kind: Kind, first: u64) -> Crd {
        let (order, rights) = (self.below(5), Rights(self.mostly(31)));
        let offset = self.below(1 << ORDER);
        let offset = if self.below(8) == 0 { offset } else { offset >> order << order };
        Crd::new(kind, first + offset, order as u8, rights)
    }

    /// What may be overwritten or revoked.
    fn window(&mut self, kind: Kind) -> Crd {
        self.range(kind, if kind == Kind::Memory { PAGES / PAGE_SIZE } else { SELECTORS.0 })
    }

    fn kind(&mut self) -> Kind {
        use Kind::*;
        [Null, Ports, Memory, Memory, Memory, Objects, Objects, Objects][self.below(8) as usize]
    }

    fn item(&mut self, kind: Kind) -> Item {
        let range = match (kind, self.below(3)) {
            (Kind::Memory, 0) => self.range(kind, SUPPLY / PAGE_SIZE),
            (Kind::Memory, 1) => self.range(kind, self.victims_ram / PAGE_SIZE),
            (Kind::Objects, 0) => self.range(kind, ROOTS_SELECTORS.0),
            _ => self.window(kind),
        };
        let flags = Transfer::DELEGATE.0 | self.word() & Transfer::HYPERVISOR.0;
        Item::new(range, Transfer(self.mostly(flags)))
    }

    fn step(&mut self) {
        if self.below(8) == 0 {
            self.touch_memory();
        }
        if self.below(16) == 0 {
            return self.try_privileged_call();
        }
        let number = match UNPRIVILEGED.get(self.below(18) as usize) {
            Some((_, number)) => *number,
            None => [REVOKE, PD_CTRL][self.below(2) as usize],
        };
        let (flags, selector, arguments) = self.arguments(number);
        let granted = raw(number, flags, selector, arguments).status().is_ok();
        OUTCOMES[usize::from(number)][usize::from(granted)].fetch_add(1, SeqCst);
    }

    fn touch_memory(&mut self) {
        let (address, kind) = (PAGES + self.below(1 << ORDER) * PAGE_SIZE + WORD, self.kind());
        let Loaded(word) = load(address);
        if word.fault.is_none() {
            SECRETS_READ.fetch_add((word.rax == SECRET).into(), SeqCst);
            store(address, self.window(kind).0);
        }
    }

    fn try_privileged_call(&mut self) {
        let (flags, unknown) = (self.word(), 19 + self.below(237) as u8);
        let calls = [(PD_CTRL, flags | 3), (MACHINE_CTRL, flags), (IRQ_CTRL, flags), (unknown, 0)];
        let (number, flags) = calls[self.below(4) as usize];
        let arguments = [(); 4].map(|()| self.word() >> self.below(64));
        let granted = raw(number, flags, Sel(self.below(0x200)), arguments).status().is_ok();
        PRIVILEGES_GAINED.fetch_add(granted.into(), SeqCst);
    }

    fn arguments(&mut self, number: u8) -> (u64, Sel, [u64; 4]) {
        let (flags, pd, kind, any) = (self.word(), self.pd(), self.kind(), self.word());
        let ec = self.selector(Pool::Ec).0;
        let (pool, flags, arguments) = match number {
            CALL => {
                // SAFETY: `start_thread` put it there, outside of every window.
                let utcb = unsafe { Utcb::at(UTCB) };
                utcb.delegate_window.set(self.window(kind));
                utcb.set_message(&[any], &[self.item(kind), self.item(kind)]);
                (Pool::Pt, flags, [0; 4])
            }
            CREATE_PD => (Pool::Pd, flags, [pd, self.window(kind).0, any, any]),
            CREATE_EC => {
                let place = self.address() | (self.below(5) / 2);
                (Pool::Ec, self.mostly(flags & 1), [pd, place, any, NO_EVENTS.0])
            }
            CREATE_SC => (Pool::Sc, flags, [pd, ec, self.mostly(Qpd::new(1, 1000).0), any]),
            CREATE_PT => {
                let entry = [reply_at_once as *const () as u64, any << 32];
                (Pool::Pt, flags, [pd, ec, any, entry[usize::from(self.below(8) == 0)]])
            }
            CREATE_SM => (Pool::Sm, flags, [pd, self.mostly(1), any, any]),
            CREATE_KP => (Pool::Kp, flags, [pd, any, any, any]),
            REVOKE => (Pool::Pd, flags, [self.window(kind).0, pd, any, any]),
            PD_CTRL => {
                let (item, window) = (self.item(kind), self.window(kind).0);
                let delegation = [pd, item.crd.0, item.flags.0, window];
                return match self.below(8) {
                    operation @ 0..2 => (operation, Sel(0), [window, any, any, any]),
                    _ => (2, Sel(self.pd()), delegation),
                };
            }
            EC_CTRL => (Pool::Ec, self.mostly(0), [any; 4]),
            SC_CTRL => (Pool::Sc, flags, [any; 4]),
            PT_CTRL => (Pool::Pt, flags, [any; 4]),
            SM_CTRL => (Pool::Sm, flags, [0, PAST, any, any]),
            _ => (Pool::Kp, self.mostly(flags & 1), [pd, self.address(), any, any]),
        };
        (flags, self.selector(pool), arguments)
    }
}

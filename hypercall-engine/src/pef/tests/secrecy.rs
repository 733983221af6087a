//! Whatever the hypervisor does, it learns no secret, and changes no private page unnoticed.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::strategy::ValueTree;
use proptest::test_runner::TestRunner;

use super::world::*;
use crate::pef::abi::*;
use crate::pef::*;

/// The high half of every secret word. The low half makes each one different.
const SECRET: u64 = 0x5ec2_e75e << 32;
const SECURE_PAGES: u64 = 4;
const RUNS: usize = 40;

#[derive(Clone, Debug)]
enum GuestMove {
    Store(u64),
    Load(u64),
    Share(u64, u64),
    Unshare(u64, u64),
    UnshareAll,
    Hypercall(Signature),
    Preempted,
}

#[derive(Clone, Debug)]
enum HostMove {
    /// Does what was asked, and returns.
    Serve,
    /// Returns without doing it.
    Return {
        status: i64,
        vector: Option<u64>,
    },
    Ultracall(u64, [u64; 5]),
    Flip {
        ra: u64,
        offset: u16,
    },
    Copy {
        from: u64,
        to: u64,
    },
}

/// A few pages, so that moves meet. The last two are in the slot that comes and goes.
fn gfn() -> impl Strategy<Value = u64> + Clone {
    PAGES - 5..PAGES + 2
}

fn guest_move() -> impl Strategy<Value = GuestMove> {
    let own = || PAGES - 5..PAGES;
    prop_oneof![
        12 => own().prop_map(GuestMove::Store),
        12 => own().prop_map(GuestMove::Load),
        1 => gfn().prop_map(GuestMove::Store),
        3 => (gfn(), 1..3u64).prop_map(|(gfn, count)| GuestMove::Share(gfn, count)),
        3 => (gfn(), 1..3u64).prop_map(|(gfn, count)| GuestMove::Unshare(gfn, count)),
        1 => Just(GuestMove::UnshareAll),
        4 => prop::sample::select(HYPERCALLS).prop_map(GuestMove::Hypercall),
        4 => Just(GuestMove::Preempted),
    ]
}

fn host_move() -> impl Strategy<Value = HostMove> {
    let call = HostMove::Ultracall;
    let ra = || gfn().prop_map(|gfn| frame(page(gfn)));
    let paging =
        (prop::sample::select(&[UV_PAGE_IN, UV_PAGE_OUT]), gfn(), prop::option::of(ra()), 0..6u64);
    let wild = prop_oneof![
        0..3u64,
        gfn().prop_map(page),
        ra(),
        Just(16),
        Just(SECURE_ADDRESS),
        any::<u64>()
    ];
    let vector = prop::option::of((0..0x20u64).prop_map(|number| number << 8));
    prop_oneof![
        60 => Just(HostMove::Serve),
        8 => (-4..2i64, vector).prop_map(|(status, vector)| HostMove::Return { status, vector }),
        16 => paging.prop_map(move |(number, gfn, ra, flags)| {
            call(number, [LPID, ra.unwrap_or(frame(page(gfn))), page(gfn), flags, PAGE_ORDER])
        }),
        4 => gfn().prop_map(move |gfn| call(UV_PAGE_INVAL, [LPID, page(gfn), PAGE_ORDER, 0, 0])),
        4 => Just(call(UV_REGISTER_MEM_SLOT, [LPID, page(PAGES), page(2), 0, 1])),
        2 => Just(call(UV_UNREGISTER_MEM_SLOT, [LPID, 1, 0, 0, 0])),
        6 => (prop::sample::select(ULTRACALLS), prop::array::uniform5(wild))
            .prop_map(move |(signature, arguments)| call(signature.number, arguments)),
        1 => (ra(), any::<u16>()).prop_map(|(ra, offset)| HostMove::Flip { ra, offset }),
        1 => (ra(), ra()).prop_map(|(from, to)| HostMove::Copy { from, to }),
    ]
}

struct Game {
    world: World,
    host_moves: std::vec::IntoIter<HostMove>,
    /// What the guest knows: the first word of each private page, and which pages it has shared.
    private: BTreeMap<u64, u64>,
    shared: BTreeSet<u64>,
    secrets_made: u64,
    secrets_read_back: usize,
}

/// The VM is gone, which a hypervisor can always bring about.
struct Over;

impl Game {
    fn play(&mut self, guest_move: GuestMove) -> Result<(), Over> {
        self.secrets_made += 1;
        let secret = SECRET | self.secrets_made;
        let r = &mut self.world.r;
        (r.gpr, r.sprg, r.cr) = ([secret; 32], [secret; 4], (SECRET >> 32) as u32);
        [r.pc, r.lr, r.ctr, r.xer, r.srr0, r.srr1, r.dar, r.dsisr] = [secret; 8];
        r.msr |= msr::EE;
        match guest_move {
            GuestMove::Store(gfn) if self.shared.contains(&gfn) => {
                self.access(|view| view.write(page(gfn), *b"a public"))?;
            }
            GuestMove::Store(gfn) => {
                self.access(|view| view.write(page(gfn), secret.to_le_bytes()))?;
                self.private.insert(gfn, secret);
            }
            GuestMove::Load(gfn) => {
                let word =
                    u64::from_le_bytes(self.access(|view| view.read(page(gfn), Access::Load))?);
                if !self.shared.contains(&gfn) {
                    assert_eq!(word, self.private.get(&gfn).copied().unwrap_or(0), "page {gfn}");
                    self.secrets_read_back += usize::from(word != 0);
                }
            }
            GuestMove::Share(gfn, count) | GuestMove::Unshare(gfn, count) => {
                let shares = matches!(guest_move, GuestMove::Share(..));
                let number = if shares { UV_SHARE_PAGE } else { UV_UNSHARE_PAGE };
                if self.ultracall(number, &[gfn, count])? == Status::SUCCESS {
                    for gfn in gfn..gfn + count {
                        self.private.remove(&gfn);
                        let _ =
                            if shares { self.shared.insert(gfn) } else { self.shared.remove(&gfn) };
                    }
                }
            }
            GuestMove::UnshareAll => {
                assert_eq!(self.ultracall(UV_UNSHARE_ALL_PAGES, &[])?, Status::SUCCESS);
                self.shared.clear();
            }
            GuestMove::Hypercall(signature) => {
                r.gpr[3] = signature.number;
                r.gpr[4..][..signature.arguments.len()].fill(page(PAGES - 1));
                self.world.uv.hypercall(r);
            }
            GuestMove::Preempted => self.world.preempt(),
        }
        self.let_host_run()
    }

    fn ultracall(&mut self, number: u64, arguments: &[u64]) -> Result<Status, Over> {
        self.world.start(number, arguments).map_err(|_| Over)?;
        self.let_host_run()?;
        Ok(Status::from_register(self.world.r.gpr[3]))
    }

    fn access<T>(&mut self, access: impl Fn(&mut View<'_>) -> Result<T, Fault>) -> Result<T, Over> {
        loop {
            let World { uv, normal, r } = &mut self.world;
            match access(&mut uv.view(r, normal)) {
                Ok(value) => return Ok(value),
                Err(fault) => uv.fault(r, normal, fault).map_err(|_| Over)?,
            }
            self.let_host_run()?;
        }
    }

    fn let_host_run(&mut self) -> Result<(), Over> {
        self.check_normal_memory();
        while self.world.in_hypervisor() {
            // The text has every register, also those that are added later.
            let registers = format!("{:x?}", self.world.r);
            assert!(!registers.contains(&format!("{:x}", SECRET >> 32)), "{registers}");
            let host_move = self.host_moves.next().ok_or(Over)?;
            self.make(host_move).map_err(|_| Over)?;
            self.check_normal_memory();
            if !self.world.uv.svms.contains_key(&LPID) {
                return Err(Over);
            }
        }
        Ok(())
    }

    fn make(&mut self, host_move: HostMove) -> Result<(), Death> {
        let world = &mut self.world;
        match host_move {
            HostMove::Serve => world.serve()?,
            HostMove::Return { status, vector } => {
                world.r.hv.hsrr0 = vector.unwrap_or(world.r.hv.hsrr0);
                world.uv_return(Status(status))?;
            }
            HostMove::Ultracall(UV_RETURN, arguments) => world.start(UV_RETURN, &arguments)?,
            HostMove::Ultracall(number, arguments) => drop(world.call(number, &arguments)),
            HostMove::Flip { ra, offset } => {
                world.normal.page_mut(ra).unwrap()[usize::from(offset)] ^= 1
            }
            HostMove::Copy { from, to } => {
                let bytes = *world.normal.page(from).unwrap();
                world.normal.write(to, &bytes).unwrap();
            }
        }
        Ok(())
    }

    /// Pages move whole, so a secret would be in the first word of one.
    fn check_normal_memory(&self) {
        for (ra, bytes) in self.world.normal.written_pages() {
            let word = u64::from_le_bytes(*bytes.first_chunk().unwrap());
            assert_ne!(word >> 32, SECRET >> 32, "a secret is at {ra:#x}");
        }
    }
}

#[test]
fn no_hypervisor_sees_a_secret_or_changes_a_private_page() {
    use prop::collection::vec;
    let mut runner = TestRunner::deterministic();
    let moves = (vec(guest_move(), 60), vec(host_move(), 200));
    let mut secrets_read_back = 0;
    for _ in 0..RUNS {
        let (guest_moves, host_moves) = moves.new_tree(&mut runner).unwrap().current();
        let mut game = Game {
            world: World::secure_vm(SECURE_PAGES),
            host_moves: host_moves.into_iter(),
            private: BTreeMap::new(),
            shared: BTreeSet::new(),
            secrets_made: 0,
            secrets_read_back: 0,
        };
        let _ = guest_moves.into_iter().try_for_each(|guest_move| game.play(guest_move));
        assert!(game.world.uv.secure.free_frames_hold_zeros());
        for (ra, bytes) in game.world.normal.written_pages() {
            let half = &(SECRET >> 32).to_le_bytes()[..4];
            assert!(
                !bytes.as_chunks::<4>().0.iter().any(|it| it == half),
                "a secret is in {ra:#x}"
            );
        }
        secrets_read_back += game.secrets_read_back;
    }
    assert!(secrets_read_back > 2 * RUNS, "the guests died too soon: {secrets_read_back}");
}

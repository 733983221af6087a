//! Whatever the hypervisor does, it learns no secret, and changes no private page unnoticed.

use std::collections::{BTreeMap, BTreeSet};

use super::world::*;
use crate::pef::abi::*;
use crate::pef::esm::{BootInfo, Plan};
use crate::pef::*;
use crate::rng::Rng;

/// The high half of every secret word. The low half makes each one different.
const SECRET: u64 = 0x5ec2_e75e << 32;
const SECURE_PAGES: u64 = 4;

#[derive(Clone, Debug)]
enum GuestMove {
    Store(u64),
    Load(u64),
    Share(u64, u64),
    Unshare(u64, u64),
    UnshareAll,
    /// One that changes no page.
    Ultracall(u64, [u64; 2]),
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
fn gfn(rng: &mut Rng) -> u64 {
    PAGES - 5 + rng.below(7)
}

/// Sometimes one of the kernel, the tree, the blob or the radix tree.
fn ra(rng: &mut Rng) -> u64 {
    match rng.below(8) {
        0 => frame(page(rng.below(4))),
        1 if rng.one_in(4) => page(rng.below(4)),
        _ => frame(page(gfn(rng))),
    }
}

fn wild(rng: &mut Rng) -> u64 {
    match rng.below(6) {
        0 | 1 => rng.below(3),
        2 => page(gfn(rng)),
        3 => ra(rng),
        4 => rng.among([16, SECURE_ADDRESS, DW0, GUEST_ADDRESS_END]),
        // The checks take these bits for a secret.
        _ => rng.extreme() & !(1 << 62),
    }
}

fn guest_move(rng: &mut Rng) -> GuestMove {
    let own = PAGES - 5 + rng.below(5);
    let pages = |rng: &mut Rng| match rng.below(8) {
        0 => (wild(rng), wild(rng)),
        _ => (gfn(rng), 1 + rng.below(2)),
    };
    match rng.below(43) {
        0..12 => GuestMove::Store(own),
        12..24 => GuestMove::Load(own),
        24 => GuestMove::Store(gfn(rng)),
        roll @ 25..31 => {
            let (gfn, count) = pages(rng);
            if roll < 28 { GuestMove::Share(gfn, count) } else { GuestMove::Unshare(gfn, count) }
        }
        31 => GuestMove::UnshareAll,
        32..36 => GuestMove::Hypercall(rng.pick(HYPERCALLS).unwrap()),
        36..40 => GuestMove::Preempted,
        _ => {
            let number =
                rng.among([UV_ESMB_GET_FILE, UV_ESMB_GET_FILE, UV_ESM, UV_RETURN, UV_PAGE_OUT, 0]);
            let name = u64::from_be_bytes(*b"key\0\0\0\0\0") >> u64::from(rng.one_in(8));
            GuestMove::Ultracall(number, [rng.among([0, 64, 70, 71, u64::MAX]), name])
        }
    }
}

fn host_move(rng: &mut Rng) -> HostMove {
    let call = HostMove::Ultracall;
    match rng.below(102) {
        0..60 => HostMove::Serve,
        60..68 => HostMove::Return {
            status: rng.below(6) as i64 - 4,
            vector: rng.one_in(2).then(|| rng.below(0x20) << 8),
        },
        68..84 => {
            let gpa = page(if rng.one_in(8) { rng.below(4) } else { gfn(rng) });
            let ra = if rng.one_in(2) { ra(rng) } else { frame(gpa) };
            call(rng.among([UV_PAGE_IN, UV_PAGE_OUT]), [LPID, ra, gpa, rng.below(6), PAGE_ORDER])
        }
        84..88 => call(UV_PAGE_INVAL, [LPID, page(gfn(rng)), PAGE_ORDER, 0, 0]),
        88..92 => call(UV_REGISTER_MEM_SLOT, [LPID, page(PAGES), page(2), 0, 1]),
        92..94 => call(UV_UNREGISTER_MEM_SLOT, [LPID, 1, 0, 0, 0]),
        94..100 => call(rng.pick(ULTRACALLS).unwrap().number, [(); 5].map(|()| wild(rng))),
        100 => HostMove::Flip { ra: ra(rng), offset: rng.below(1 << 16) as u16 >> rng.below(16) },
        _ => HostMove::Copy { from: ra(rng), to: ra(rng) },
    }
}

struct Game<'a> {
    world: World,
    rng: Rng<'a>,
    /// What the guest knows: the first word of each private page, and which pages it has shared.
    private: BTreeMap<u64, u64>,
    shared: BTreeSet<u64>,
    secrets_made: u64,
    secrets_read_back: usize,
}

/// The VM is gone, which a hypervisor can always bring about.
struct Over;

impl Game<'_> {
    /// A VM that gets in has the kernel that was sealed.
    fn enter(&mut self) -> Result<(), Over> {
        self.world.start(UV_ESM, &[KERNEL, FDT]).map_err(|_| Over)?;
        if !self.rng.one_in(4) {
            self.world.serve_all();
        }
        self.let_host_run()?;
        if !self.world.r.is_secure() {
            return Err(Over);
        }
        assert_eq!(&self.access(|view| view.read::<17>(KERNEL, Access::Load))?, KERNEL_BYTES);
        Ok(())
    }

    fn run(&mut self) -> Result<(), Over> {
        self.enter()?;
        while self.rng.has_input() {
            let guest_move = guest_move(&mut self.rng);
            self.play(guest_move)?;
        }
        Ok(())
    }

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
            GuestMove::Ultracall(number, arguments) => drop(self.ultracall(number, &arguments)?),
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
            let host_move = self.rng.has_input().then(|| host_move(&mut self.rng)).ok_or(Over)?;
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

/// Plays until the input ends or the VM is gone. Returns how many secrets the guest read back.
pub fn play(input: &[u8]) -> usize {
    let files = [("key".into(), vec![7; 70])];
    let mut game = Game {
        world: World::new(SECURE_PAGES, &Plan { files: &files, ..plan() }, BootInfo::default()),
        rng: Rng::from_input(input),
        private: BTreeMap::new(),
        shared: BTreeSet::new(),
        secrets_made: 0,
        secrets_read_back: 0,
    };
    let _ = game.run();
    let World { mut uv, normal, .. } = game.world;
    uv.records().for_each(|record| check_words(&record.event));
    uv.destroy_svm(LPID);
    assert!(uv.secure.available() == SECURE_PAGES && uv.secure.free_frames_hold_zeros());
    for (ra, bytes) in normal.written_pages() {
        let half = ((SECRET >> 32) as u32).to_le_bytes();
        let has_secret = bytes.as_chunks().0.contains(&half);
        assert!(!has_secret, "a secret is in {ra:#x}");
    }
    game.secrets_read_back
}

pub fn fuzz(input: &[u8]) {
    play(input);
}

fn check_words(event: &Event) {
    let words = match event {
        Event::Finished { result: Err(refusal), .. } => refusal.to_string(),
        Event::Asked { purpose, .. } => purpose.to_string(),
        Event::Remark(remark) => remark.to_string(),
        Event::Killed(death) => death.to_string(),
        _ => return,
    };
    assert!(!words.is_empty() && !words.contains(char::is_control), "{words:?}");
}

//! Creates one object of each kind, uses it and revokes it, again and again.

use core::arch::naked_asm;

use crate::{NO_EVENTS, vm::*};

/// What a cycle creates. The new PD has the semaphores at the same selectors.
const OBJECTS: Sel = Sel(0x200);
const OBJECTS_ORDER: u8 = 4;
const PD: Sel = OBJECTS;
const LOCAL: Sel = Sel(OBJECTS.0 + 1);
const PORTAL: Sel = Sel(OBJECTS.0 + 2);
const HAS_RUN: Sel = Sel(OBJECTS.0 + 3);
const NEVER: Sel = Sel(OBJECTS.0 + 4);
const KERNEL_PAGE: Sel = Sel(OBJECTS.0 + 5);
const THREAD: Sel = Sel(OBJECTS.0 + 6);
const THREADS_SC: Sel = Sel(OBJECTS.0 + 7);
const VCPU: Sel = Sel(OBJECTS.0 + 8);
const VCPUS_SC: Sel = Sel(OBJECTS.0 + 9);

// Event bases in the new PD.
const THREAD_EVENTS: Sel = Sel(0x420);
const VCPU_EVENTS: Sel = Sel(0x500);

/// Where the new PD has its kernel page, and then its UTCBs.
const OWN_PAGES: u64 = slot(0x200);
// The local EC, the thread and the vCPU each count their runs, in the memory of the vCPU's guest.
const CALLS: u64 = RAM + DATA;
const THREAD_RUNS: u64 = RAM + DATA + 8;
const VCPU_RUNS: u64 = RAM + DATA + 16;
const VCPU_SPINS: u64 = RAM + DATA + 24;

#[unsafe(naked)]
extern "C" fn count_and_reply() -> ! {
    naked_asm!(
        "inc qword ptr [{calls}]", "mov edi, {reply}", "syscall", "ud2",
        calls = const CALLS, reply = const number::REPLY,
    )
}

#[unsafe(naked)]
extern "C" fn count_and_wait() -> ! {
    const fn sm_ctrl(semaphore: Sel, is_down: bool) -> u64 {
        semaphore.0 << 12 | (is_down as u64) << 8 | number::SM_CTRL as u64
    }
    naked_asm!(
        "inc qword ptr [{runs}]", "inc qword ptr [{kernel_page}]",
        "mov edi, {up}", "syscall",
        // On another CPU it may still be running when the semaphore goes.
        "2: mov edi, {down}", "xor esi, esi", "xor edx, edx", "syscall", "jmp 2b",
        runs = const THREAD_RUNS, kernel_page = const OWN_PAGES,
        up = const sm_ctrl(HAS_RUN, false), down = const sm_ctrl(NEVER, true),
    )
}

/// The roottask's portals, which every new PD gets.
pub struct Cycles {
    /// For each CPU that threads take turns on.
    thread_startups: [Sel; 2],
    cpus: u64,
    vcpu_startup: Sel,
    vcpu_exit: Sel,
}

impl Cycles {
    /// Each vCPU first runs `spins` instructions, so that native mode can give it a VM.
    pub fn new(spins: u64) -> Self {
        let model = Vm::new();
        model.prepare(code!(
            64,
            "mov rcx, [0x5018]; inc rcx; 2: loop 2b; inc qword ptr [0x5010]; mov [0x30000], al"
        ));
        model.enter_ring_3();
        model.mtd.set(Mtd::VCPU);
        at(VCPU_SPINS).set(spins);

        let cpus = hip().cpus().filter(|cpu| cpu.flags != 0).count().min(2) as u64;
        let thread_startups = [0, cpus as u16 - 1].map(|cpu| {
            Local::new(SELF, cpu, events(cpu)).portal_at(new_selector(), Mtd::THREAD, |utcb| {
                utcb.state().rip.set(count_and_wait as *const () as u64);
            })
        });
        let handler = Local::here();
        let vcpu_startup = handler.portal_at(new_selector(), Mtd::NONE, |utcb| {
            utcb.words.iter().zip(model.words()).for_each(|(word, first)| word.set(first.get()));
        });
        let vcpu_exit = handler.portal_replying_with(new_selector(), Mtd::NONE, |_| NEVER);
        Self { thread_startups, cpus, vcpu_startup, vcpu_exit }
    }

    /// Returns how many cycles there have been in all.
    pub fn run(&self, count: u64) -> u64 {
        let before = at(CALLS).get();
        for cycle in before..before + count {
            self.once((cycle % self.cpus) as u16).unwrap();
            let runs = [CALLS, THREAD_RUNS, VCPU_RUNS].map(|counter| at(counter).get());
            assert_eq!(runs, [cycle + 1; 3]);
        }
        at(CALLS).get()
    }

    fn once(&self, threads_cpu: u16) -> Result {
        let ec = |flags, cpu, page, event_base| {
            let utcb = OWN_PAGES + page * PAGE_SIZE;
            EcConfig { flags, pd: PD, cpu, utcb, stack: 0, event_base }
        };
        let above_the_root = Qpd::new(2, 10_000);
        let guests_memory = Crd::memory(RAM, RAM_ORDER, Rights::RWX);

        create_pd(PD, SELF, Crd::NULL)?;
        for range in [Crd::memory(IMAGE, ORDER_4_MIB, Rights::RWX), guests_memory] {
            pass(SELF, PD, range, range)?;
        }
        create_kp(KERNEL_PAGE, SELF)?;
        map_kp(KERNEL_PAGE, PD, OWN_PAGES)?;
        for semaphore in [HAS_RUN, NEVER] {
            create_sm(semaphore, SELF, 0)?;
            give(PD, semaphore, Rights::ALL, semaphore)?;
        }

        create_ec(LOCAL, ec(EcFlags::LOCAL, 0, 1, NO_EVENTS))?;
        create_pt(PORTAL, SELF, LOCAL, Mtd::NONE, count_and_reply as *const () as u64)?;
        root_utcb().set_counts(0, 0);
        call(PORTAL)?;

        let startup = self.thread_startups[usize::from(threads_cpu)];
        give(PD, startup, Rights::ALL, THREAD_EVENTS + event::STARTUP)?;
        create_ec(THREAD, ec(EcFlags::GLOBAL, threads_cpu, 2, THREAD_EVENTS))?;
        create_sc(THREADS_SC, SELF, THREAD, above_the_root)?;
        wait_for(HAS_RUN)?;

        map_guest(PD, 0, guests_memory)?;
        give(PD, self.vcpu_startup, Rights::ALL, VCPU_EVENTS + exit::STARTUP)?;
        give(PD, self.vcpu_exit, Rights::ALL, VCPU_EVENTS + exit::EPT_VIOLATION)?;
        create_ec(VCPU, ec(EcFlags::GLOBAL | EcFlags::VCPU, 0, 3, VCPU_EVENTS))?;
        create_sc(VCPUS_SC, SELF, VCPU, above_the_root)?;

        revoke(Crd::objects(OBJECTS, OBJECTS_ORDER, Rights::ALL), Revoke::SelfAndDescendants)
    }
}

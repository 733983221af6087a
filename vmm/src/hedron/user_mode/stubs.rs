//! The few pages at the top of every address space that carry `syscall` and exceptions out.
//!
//! | Page | Content | Who can use it |
//! |---|---|---|
//! | 0 | the syscall stub | everyone, since kvm_pvm runs it in ring 3 |
//! | 1 | the doorbell, which is no memory, so a store to it leaves KVM | everyone |
//! | 2 to 5 | a TSS for each CPU | ring 0 |
//! | 6, 7 | the PD's port bitmap | ring 0 |
//! | 8 | the byte that must follow a port bitmap | ring 0 |
//! | from 512 on | the GDT, a `hlt` for each exception, the switch of CR3, and each CPU's stack and IDT | ring 0 |
//!
//! The last is one large page, since kvm_pvm walks the page tables for each access that it emulates.
//!
//! **Invariant:** what user code can reach here gives it no more than `syscall` would. It has to be
//! able to reach the syscall stub, so a jump there is a hypercall with the registers as they are,
//! and a store of its own to the doorbell is ignored. All that decides a privilege (the descriptor
//! tables, the port bitmap and the pushed frames) is on pages for ring 0 alone.
//!
//! The exit stubs change no register and never return: hedrun reads the state at the exit, and loads the
//! whole next one. So one instruction each is enough, which matters where KVM interprets ring 0.
//!
//! Intel's manual has the layouts: "64-Bit Mode IDT", "64-Bit Mode Stack Frame", "Interrupt Stack
//! Table" and "Task Management in 64-bit Mode" in volume 3A, and "I/O Permission Bit Map" in
//! volume 1.

use hypercall_engine::hedron::CpuId;
use hypercall_engine::hedron::abi::{MAX_CPUS, PAGE_SIZE, Registers};
use hypercall_engine::x86::rflags;

use super::page_tables::{LARGE, NO_EXECUTE, USER, WRITABLE, leaf_entry};
use crate::hedron::trap::DESCRIPTORS;
use hedrun_kvm::UserModeLayout;
use hedrun_memory::Ram;

/// In the last slot of the top-level table, the only upper one that works on kvm_pvm.
pub const BASE: u64 = 0xffff_ffff_c000_0000;
/// The physical address of the doorbell. No device answers there.
pub const DOORBELL: u64 = 0xfffb_a000;
/// The frames that [`Stubs`] needs. They must lie within one large page.
pub const SHARED_FRAMES: u64 = (IDTS + MAX_CPUS as u64 * IDT_SIZE) / PAGE_SIZE;

pub(super) const LARGE_PAGE: u64 = BASE + LARGE_PAGE_SIZE;
const LARGE_PAGE_SIZE: u64 = 512 * PAGE_SIZE;

// Offsets into the frames, and up to `GDT` also from `BASE`. The doorbell's frame is unused.
const SYSCALL: u64 = 0;
const DOORBELL_PAGE: u64 = PAGE_SIZE;
const TSS: u64 = 2 * PAGE_SIZE;
const PORT_BITMAP: u64 = 6 * PAGE_SIZE;
const BITMAP_END: u64 = 8 * PAGE_SIZE;
const GDT: u64 = 9 * PAGE_SIZE;
const HALTS: u64 = GDT + 0x100;
const SWITCH: u64 = GDT + 0x200;
const STACKS: u64 = 10 * PAGE_SIZE;
const IDTS: u64 = 14 * PAGE_SIZE;

const EXCEPTIONS: u64 = 32;
const IDT_SIZE: u64 = EXCEPTIONS * 16;
/// The room for one CPU's stack, and for its TSS.
const PER_CPU: u64 = 128;
const _: () = assert!(MAX_CPUS as u64 * PER_CPU == 4 * PAGE_SIZE);

const HLT: u8 = 0xf4;
/// `mov [rip + 0xffa], al`: a store to the doorbell that changes no register.
const RING_DOORBELL: [u8; 6] = [0x88, 0x05, 0xfa, 0x0f, 0, 0];
/// `mov cr3, rax; pop rax; iretq`
const SWITCH_AND_RETURN: [u8; 6] = [0x0f, 0x22, 0xd8, 0x58, 0x48, 0xcf];
pub const SYSCALL_ENTRY: u64 = BASE + SYSCALL;
pub const AFTER_DOORBELL: u64 = SYSCALL_ENTRY + RING_DOORBELL.len() as u64;

const KERNEL_CS: u16 = 0x08;
const TSS_SELECTOR: u16 = 0x30;

#[derive(Clone)]
pub struct Stubs {
    ram: Ram,
    /// The physical address that `BASE` maps to.
    physical: u64,
}

/// What the processor pushed for an exception.
pub struct Frame {
    pub vector: u8,
    pub error_code: u64,
    pub rip: u64,
    pub cs: u16,
    pub rflags: u64,
    pub rsp: u64,
}

impl Stubs {
    pub fn install(ram: Ram, first_frame: u64, cpus: u8) -> Self {
        let stubs = Self { ram, physical: first_frame * PAGE_SIZE };
        stubs.write(SYSCALL, &[HLT; PAGE_SIZE as usize]);
        stubs.write(SYSCALL, &RING_DOORBELL);
        stubs.write(GDT, DESCRIPTORS.map(u64::to_le_bytes).as_flattened());
        stubs.write(HALTS, &[HLT; EXCEPTIONS as usize]);
        stubs.write(SWITCH, &SWITCH_AND_RETURN);
        for cpu in (0..cpus.into()).map(CpuId) {
            const FIRST_INTERRUPT_STACK: u64 = 0x24;
            const BITMAP_OFFSET: u64 = 0x66;
            stubs.write(
                tss(cpu) + FIRST_INTERRUPT_STACK,
                &stubs.linear(stack_top(cpu)).to_le_bytes(),
            );
            stubs.write(tss(cpu) + BITMAP_OFFSET, &((PORT_BITMAP - tss(cpu)) as u16).to_le_bytes());
            for vector in 0..EXCEPTIONS {
                let gate = gate(vector, stubs.linear(HALTS + vector));
                stubs.write(idt(cpu) + vector * 16, &gate.to_le_bytes());
            }
        }
        stubs.write(BITMAP_END, &[0xff]);
        stubs
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        self.ram.write(self.physical + offset, bytes);
    }

    /// Within the large page.
    fn linear(&self, offset: u64) -> u64 {
        LARGE_PAGE + self.physical % LARGE_PAGE_SIZE + offset
    }

    pub(super) fn large_entry(&self) -> u64 {
        leaf_entry((self.physical & !(LARGE_PAGE_SIZE - 1)) / PAGE_SIZE, WRITABLE | LARGE)
    }

    pub fn layout(&self, cpu: CpuId) -> UserModeLayout {
        UserModeLayout {
            gdt: (self.linear(GDT), size_of_val(&DESCRIPTORS) as u16 - 1),
            idt: (self.linear(idt(cpu)), EXCEPTIONS as u16 * 16 - 1),
            tss: (BASE + tss(cpu), (BITMAP_END - tss(cpu)) as u32),
            tss_selector: TSS_SELECTOR,
            kernel_cs: KERNEL_CS,
            syscall_entry: SYSCALL_ENTRY,
        }
    }

    /// The page table entries from `BASE` on, for a PD whose port bitmap is in these frames.
    pub(super) fn entries(&self, port_bitmap: [u64; 2]) -> impl Iterator<Item = u64> {
        (0..GDT / PAGE_SIZE).map(move |page| {
            let shared = self.physical / PAGE_SIZE + page;
            match page * PAGE_SIZE {
                SYSCALL => leaf_entry(shared, USER),
                DOORBELL_PAGE => leaf_entry(DOORBELL / PAGE_SIZE, USER | WRITABLE | NO_EXECUTE),
                offset @ PORT_BITMAP..BITMAP_END => leaf_entry(
                    port_bitmap[((offset - PORT_BITMAP) / PAGE_SIZE) as usize],
                    NO_EXECUTE,
                ),
                _ => leaf_entry(shared, NO_EXECUTE),
            }
        })
    }

    /// Returns the registers of ring 0 that load `page_table` and go on with those of `user`. The
    /// interrupt flag is clear, by which a kick in between can be told.
    pub fn prepare_switch(&self, cpu: CpuId, user: &Registers, page_table: u64) -> Registers {
        let (cs, ss) = (user.user_cs().into(), Registers::USER_SS.into());
        let frame = [user.rax, user.rip, cs, user.rflags, user.rsp, ss].map(u64::to_le_bytes);
        let start = stack_top(cpu) - size_of_val(&frame) as u64;
        self.write(start, frame.as_flattened());
        let (rip, rsp, rflags) = (self.linear(SWITCH), self.linear(start), rflags::ALWAYS_SET);
        Registers { rax: page_table, rip, rsp, rflags, cs: KERNEL_CS, ..*user }
    }

    /// Reads the frame of a CPU that has halted with these `rip` and `rsp`. None if it is not in
    /// an exception stub.
    pub(super) fn exception_frame(&self, cpu: CpuId, rip: u64, rsp: u64) -> Option<Frame> {
        let vector =
            rip.checked_sub(self.linear(HALTS) + 1).filter(|vector| *vector < EXCEPTIONS)?;
        let from_top = |words: u64| self.ram.read_u64(self.physical + stack_top(cpu) - 8 * words);
        let error_code = match self.linear(stack_top(cpu)).checked_sub(rsp)? {
            40 => 0,
            48 => from_top(6),
            _ => return None,
        };
        Some(Frame {
            vector: vector as u8,
            error_code,
            rip: from_top(5),
            cs: from_top(4) as u16,
            rflags: from_top(3),
            rsp: from_top(2),
        })
    }
}

fn tss(cpu: CpuId) -> u64 {
    TSS + u64::from(cpu.0) * PER_CPU
}

fn stack_top(cpu: CpuId) -> u64 {
    STACKS + u64::from(cpu.0 + 1) * PER_CPU
}

fn idt(cpu: CpuId) -> u64 {
    IDTS + u64::from(cpu.0) * IDT_SIZE
}

/// An interrupt gate that always switches stacks, because the syscall stub runs on the user's.
fn gate(vector: u64, target: u64) -> u128 {
    let target = u128::from(target);
    // User code may raise the breakpoint and overflow exceptions with `int`.
    let attributes: u128 = if matches!(vector, 3 | 4) { 0xee01 } else { 0x8e01 };
    target & 0xffff | u128::from(KERNEL_CS) << 16 | attributes << 32 | target >> 16 << 48
}

//! The few pages at the top of every address space that carry `syscall` and exceptions out.
//!
//! | Page | Content | Who can use it |
//! |---|---|---|
//! | 0 | the syscall stub | everyone, since kvm_pvm runs it in ring 3 |
//! | 1 | the doorbell, which is no memory, so a store to it leaves KVM | everyone |
//! | 2 | the GDT, the IDT and a `hlt` for each exception | ring 0 |
//! | 3 to 6 | an exception stack for each CPU | ring 0 |
//! | 7 to 10 | a TSS for each CPU | ring 0 |
//! | 11, 12 | the PD's port bitmap | ring 0 |
//! | 13 | the byte that must follow a port bitmap | ring 0 |
//! | from 64 on | for each CPU, the [exitless](crate::hedron::exitless) stub and the PD's mailbox | everyone |
//!
//! User code that jumps to the syscall stub has made a hypercall and no more.

use hypercall_engine::hedron::CpuId;
use hypercall_engine::hedron::abi::{MAX_CPUS, PAGE_SIZE, Registers};

use super::page_tables::{NO_EXECUTE, USER, WRITABLE, leaf_entry};
use crate::hedron::exitless::stub;
use crate::kvm::UserModeLayout;
use crate::memory::Ram;

/// In the last slot of the top-level table, the only upper one that works on kvm_pvm.
pub const BASE: u64 = 0xffff_ffff_c000_0000;
/// The physical address of the doorbell. No device answers there.
pub const DOORBELL: u64 = 0xfffb_a000;
/// The frames that [`Stubs`] needs: one for each of the first 14 pages above. The doorbell needs
/// none, so its frame holds the exitless stub.
pub const SHARED_FRAMES: u64 = 14;
pub const DOORBELL_ADDRESS: u64 = BASE + DOORBELL_PAGE;
pub const LANES: u64 = BASE + 64 * PAGE_SIZE;

// Offsets from `BASE`.
const SYSCALL: u64 = 0;
const DOORBELL_PAGE: u64 = PAGE_SIZE;
const GDT: u64 = 2 * PAGE_SIZE;
const IDT: u64 = GDT + 0x100;
const HALTS: u64 = IDT + EXCEPTIONS * 16;
const SWITCH: u64 = HALTS + EXCEPTIONS;
const STACKS: u64 = 3 * PAGE_SIZE;
const TSS: u64 = 7 * PAGE_SIZE;
const PORT_BITMAP: u64 = 11 * PAGE_SIZE;
const BITMAP_END: u64 = 13 * PAGE_SIZE;

const EXCEPTIONS: u64 = 32;
/// The room for one CPU's stack, and for its TSS.
const PER_CPU: u64 = 128;
const _: () = assert!(MAX_CPUS as u64 * PER_CPU == 4 * PAGE_SIZE);

/// How far below the top of the stack an exception leaves its rip.
const PUSHED_RIP: u64 = 40;

const HLT: u8 = 0xf4;
/// `mov [rip + 0xffa], al`: a store to the doorbell that changes no register.
const RING_DOORBELL: [u8; 6] = [0x88, 0x05, 0xfa, 0x0f, 0, 0];
const OVERFLOW: u64 = 4;
/// The handler of `int 4`. If the exitless stub raised it, this loads the page tables that hedrun
/// has put above the stack, and returns through the frame that lies there too.
#[rustfmt::skip]
const SWITCH_PD: [u8; 21] = [
    0x83, 0x7c, 0x24, 0x04, 0xff, // cmp dword [rsp + 4], -1
    0x0f, 0x85, TO_HALT[0], TO_HALT[1], TO_HALT[2], TO_HALT[3], // jne to this vector's hlt
    0x48, 0x83, 0xc4, 0x28, // add rsp, 40
    0x58, // pop rax
    0x0f, 0x22, 0xd8, // mov cr3, rax
    0x48, 0xcf, // iretq
];
const TO_HALT: [u8; 4] = ((HALTS + OVERFLOW).wrapping_sub(SWITCH + 11) as u32).to_le_bytes();
pub const SYSCALL_ENTRY: u64 = BASE + SYSCALL;
pub const AFTER_DOORBELL: u64 = SYSCALL_ENTRY + RING_DOORBELL.len() as u64;

const KERNEL_CS: u16 = 0x08;
const TSS_SELECTOR: u16 = 0x30;
/// The real kernel's selectors, all marked as accessed so that the table can be read-only.
const DESCRIPTORS: [u64; 6] = [
    0,
    0x00af_9b00_0000_ffff, // Ring 0 code.
    0x00cf_9300_0000_ffff, // Ring 0 data.
    0x00af_fb00_0000_ffff, // Ring 3 code.
    0x00cf_f300_0000_ffff, // Ring 3 data.
    0x00af_fb00_0000_ffff, // Ring 3 code, as `sysret` selects it.
];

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
        stubs.write(SWITCH, &SWITCH_PD);
        stubs.write(DOORBELL_PAGE, &stub::CODE);
        for vector in 0..EXCEPTIONS {
            stubs.write(IDT + vector * 16, &gate(vector).to_le_bytes());
        }
        for cpu in (0..cpus.into()).map(CpuId) {
            const FIRST_INTERRUPT_STACK: u64 = 0x24;
            const BITMAP_OFFSET: u64 = 0x66;
            stubs.write(tss(cpu) + FIRST_INTERRUPT_STACK, &(BASE + stack_top(cpu)).to_le_bytes());
            stubs.write(tss(cpu) + BITMAP_OFFSET, &((PORT_BITMAP - tss(cpu)) as u16).to_le_bytes());
            let (cs, ss) = (Registers::SYSRET_CS.into(), Registers::USER_SS.into());
            let frame = [after_switch(cpu), cs, Registers::BASE_FLAGS, 0, ss];
            stubs.write(stack_top(cpu) + 8, frame.map(u64::to_le_bytes).as_flattened());
        }
        stubs.write(BITMAP_END, &[0xff]);
        stubs
    }

    fn write(&self, offset: u64, bytes: &[u8]) {
        self.ram.write(self.physical + offset, bytes);
    }

    /// Where the exitless stub's switch leads. User code can make that switch at any time, so this
    /// must always be the PD that the kernel has chosen.
    pub fn set_next_page_table(&self, cpu: CpuId, page_table: u64) {
        self.ram.store_u64(self.physical + stack_top(cpu) - PUSHED_RIP, 0);
        self.ram.store_u64(self.physical + stack_top(cpu), page_table);
    }

    /// Whether the stub has begun that switch. The processor tells, in memory that no PD can write.
    pub fn has_switched(&self, cpu: CpuId) -> bool {
        self.ram.read_u64(self.physical + stack_top(cpu) - PUSHED_RIP) == after_switch(cpu)
    }

    pub(super) fn exitless_entry(&self) -> u64 {
        leaf_entry((self.physical + DOORBELL_PAGE) / PAGE_SIZE, USER)
    }

    pub fn layout(cpu: CpuId) -> UserModeLayout {
        UserModeLayout {
            gdt: (BASE + GDT, size_of_val(&DESCRIPTORS) as u16 - 1),
            idt: (BASE + IDT, EXCEPTIONS as u16 * 16 - 1),
            tss: (BASE + tss(cpu), (BITMAP_END - tss(cpu)) as u32),
            tss_selector: TSS_SELECTOR,
            kernel_cs: KERNEL_CS,
            syscall_entry: SYSCALL_ENTRY,
        }
    }

    /// The page table entries from `BASE` on, for a PD whose port bitmap is in these frames.
    pub(super) fn entries(&self, port_bitmap: [u64; 2]) -> impl Iterator<Item = u64> {
        (0..SHARED_FRAMES).map(move |page| {
            let shared = self.physical / PAGE_SIZE + page;
            match page * PAGE_SIZE {
                SYSCALL => leaf_entry(shared, USER),
                DOORBELL_PAGE => leaf_entry(DOORBELL / PAGE_SIZE, USER | WRITABLE | NO_EXECUTE),
                GDT => leaf_entry(shared, 0),
                STACKS..TSS => leaf_entry(shared, WRITABLE | NO_EXECUTE),
                offset @ PORT_BITMAP..BITMAP_END => leaf_entry(
                    port_bitmap[((offset - PORT_BITMAP) / PAGE_SIZE) as usize],
                    NO_EXECUTE,
                ),
                _ => leaf_entry(shared, NO_EXECUTE),
            }
        })
    }

    /// Reads the frame of a CPU that has halted with these `rip` and `rsp`. None if it is not in
    /// an exception stub.
    pub(super) fn exception_frame(&self, cpu: CpuId, rip: u64, rsp: u64) -> Option<Frame> {
        let vector = rip.checked_sub(BASE + HALTS + 1).filter(|vector| *vector < EXCEPTIONS)?;
        let from_top = |words: u64| self.ram.read_u64(self.physical + stack_top(cpu) - 8 * words);
        let error_code = match (BASE + stack_top(cpu)).checked_sub(rsp)? {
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

/// The stack has the lower half of the CPU's room, and the switch of the PD the upper half.
fn stack_top(cpu: CpuId) -> u64 {
    STACKS + u64::from(cpu.0) * PER_CPU + PER_CPU / 2
}

fn after_switch(cpu: CpuId) -> u64 {
    stub::addresses(cpu).start + stub::MARKS.switched
}

/// An interrupt gate that always switches stacks, because the syscall stub runs on the user's.
fn gate(vector: u64) -> u128 {
    let target = u128::from(BASE + if vector == OVERFLOW { SWITCH } else { HALTS + vector });
    // User code may raise the breakpoint and overflow exceptions with `int`.
    let attributes: u128 = if matches!(vector, 3 | 4) { 0xee01 } else { 0x8e01 };
    target & 0xffff | u128::from(KERNEL_CS) << 16 | attributes << 32 | target >> 16 << 48
}

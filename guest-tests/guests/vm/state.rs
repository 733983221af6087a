//! The memory and the first state of a test's guest.

use super::*;

/// Where the VMM sees the memory that all guests have at address 0.
pub const RAM: u64 = WINDOW;
pub const RAM_ORDER: u8 = 4;
pub const RAM_SIZE: u64 = PAGE_SIZE << RAM_ORDER;

// Guest-physical addresses. Real mode has its vectors at 0.
pub const CODE: u64 = 0x1000;
/// `hlt; iret` for each vector, in four bytes.
pub const STUBS: u64 = 0x2000;
pub const GDT: u64 = 0x3000;
pub const TSS: u64 = 0x3100;
pub const IDT: u64 = 0x4000;
pub const DATA: u64 = 0x5000;
pub const STACK: u64 = 0x8000;
/// Three levels, which map the first GiB to itself.
pub const PML4: u64 = 0x9000;
const SPIN: u64 = 0xc000;
const SPIN_COUNT: u64 = 0xc100;

/// EBX of CPUID leaf 0x40000000.
pub const SIGNATURE: u32 = 0x7473_6574;

/// Machine code for a mode of 16, 32 or 64 bits.
#[derive(Clone, Copy)]
pub struct Code {
    pub bits: u8,
    pub bytes: &'static [u8],
}

/// Assembles instructions, and a `hlt` after them.
#[macro_export]
macro_rules! code {
    ($bits:literal, $($text:expr),+) => {{
        let (start, end): (*const u8, *const u8);
        // SAFETY: The instructions are only data here, between two labels.
        let bytes = unsafe {
            core::arch::asm!(
                ".pushsection .rodata.guest, \"a\"", "8002:", concat!(".code", $bits), $($text,)+ "hlt",
                ".code64", "8003:", ".popsection",
                "lea {}, [rip + 8002b]", "lea {}, [rip + 8003b]",
                out(reg) start, out(reg) end, options(nomem, nostack),
            );
            core::slice::from_raw_parts(start, end.offset_from_unsigned(start))
        };
        $crate::vm::Code { bits: $bits, bytes }
    }};
}

/// A page of the VMM that no guest has yet, from 0 to 15.
pub const fn spare(index: u64) -> u64 {
    RAM + RAM_SIZE + index * PAGE_SIZE
}

pub(super) fn map_memory() {
    map_physical(free_ram(RAM_ORDER + 1), RAM, RAM_ORDER + 1, Rights::RWX).unwrap();
    (RAM..spare(16)).step_by(8).for_each(|address| at(address).set(0));
}

/// From a guest-physical address.
pub fn read<T: Copy>(address: u64) -> T {
    // SAFETY: Tests read integers from the guests' memory, which no reference covers.
    unsafe { ((RAM + address) as *const T).read_unaligned() }
}

pub fn write<T: Copy>(address: u64, value: T) {
    // SAFETY: As in `read`.
    unsafe { ((RAM + address) as *mut T).write_unaligned(value) }
}

pub fn place(address: u64, code: Code) {
    (address..).zip(code.bytes).for_each(|(address, byte)| write(address, *byte));
}

fn write_tables(bits: u8) {
    // Ring 0 has code, data, 64-bit code and a TSS. Ring 3 has code and data.
    const DESCRIPTORS: [u64; 8] = [
        0,
        0x00cf_9b00_0000_ffff,
        0x00cf_9300_0000_ffff,
        0x00af_9b00_0000_ffff,
        0x0000_8b00_3100_0067,
        0,
        0x00cf_fb00_0000_ffff,
        0x00cf_f300_0000_ffff,
    ];
    write(GDT, DESCRIPTORS);
    for vector in 0..256 {
        let stub = STUBS + 4 * vector;
        write::<u32>(stub, if bits == 64 { 0xf4cf_48f4 } else { 0xf4f4_cff4 });
        match bits {
            16 => write(4 * vector, stub as u32),
            32 => write(IDT + 8 * vector, 0x8e00_0008_0000 | stub),
            _ => write(IDT + 16 * vector, [0x8e00_0018_0000 | stub, 0]),
        }
    }
    write(TSS + 4, (STACK - 0x800) | if bits == 64 { 0 } else { 0x10 << 32 });
    write(TSS + 102, 104_u16);
    write(PML4, (PML4 + 0x1000) | 0x27);
    write(PML4 + 0x1000, (PML4 + 0x2000) | 0x27);
    (0..512).for_each(|index| write(PML4 + 0x2000 + 8 * index, index << 21 | 0xe7));
}

impl Vm {
    pub fn words(&self) -> &[Volatile<u64>] {
        &self.handler.utcb.words[..79]
    }

    /// Loads the code, and fills the message with a whole state in ring 0 of its mode.
    pub fn prepare(&self, code: Code) {
        write_tables(code.bits);
        place(CODE, code);
        self.words().iter().for_each(|word| word.set(0));
        self.rip.set(CODE);
        self.rsp.set(STACK);
        self.rflags.set(2);
        self.dr7.set(0x400);
        self.xcr0.set(1);
        self.pat.set(0x0007_0406_0007_0406);
        self.ldtr.set(Segment::UNUSABLE);
        self.tr.set(Segment { selector: 0x20, attributes: 0x8b, limit: 0x67, base: TSS });
        self.gdtr.set(Segment::table(GDT, 0x3f));
        if code.bits == 16 {
            self.cr0.set(0x30);
            self.cs.set(Segment { attributes: 0x9b, ..Segment::table(0, 0xffff) });
            self.set_data_segments(Segment { attributes: 0x93, ..self.cs.get() });
            return self.idtr.set(Segment::table(0, 0x3ff));
        }
        self.cr0.set(0x31);
        self.cs.set(Segment::flat(0x08, 0xc9b));
        self.set_data_segments(Segment::flat(0x10, 0xc93));
        self.idtr.set(Segment::table(IDT, 64 * u32::from(code.bits) - 1));
        if code.bits == 64 {
            self.cr0.set(0x8000_0031);
            self.cr3.set(PML4);
            self.cr4.set(0x20);
            self.efer.set(0x500);
            self.cs.set(Segment::flat(0x18, 0xa9b));
        }
    }

    pub fn enter_ring_3(&self) {
        self.cs.update(|cs| Segment::flat(0x33, cs.attributes | 0x60));
        self.set_data_segments(Segment::flat(0x3b, 0xcf3));
    }

    /// Sends the guest through a loop that changes no register, and then to its code.
    pub fn spin_first(&self, bits: u8) {
        let spin = match bits {
            16 => {
                code!(16, "pushf; 2: dec dword ptr [0xc100]; jnz 2b; popf; jmp word ptr [0xc108]")
            }
            32 => code!(
                32,
                "pushfd; 2: dec dword ptr [0xc100]; jnz 2b; popfd; jmp dword ptr [0xc108]"
            ),
            _ => code!(
                64,
                "pushfq; 2: dec dword ptr [0xc100]; jnz 2b; popfq; jmp qword ptr [0xc108]"
            ),
        };
        place(SPIN, spin);
        write(SPIN_COUNT, [12_000, CODE]);
        self.rip.set(SPIN);
    }
}

//! The layout of a user thread control block, as byte offsets. The constants are those of API 7.0.

use std::ops::Range;

use super::{Mtd, Registers};

/// Bits 15:0 count words, bits 31:16 typed items.
pub const COUNTS: u64 = 0x00;
pub const TRANSLATE_WINDOW: u64 = 0x08;
pub const DELEGATE_WINDOW: u64 = 0x10;
pub const THREAD_WORD: u64 = 0x18;
pub const WORDS: u64 = 0x20;
pub const MAX_WORDS: u64 = 508;
pub const MAX_ITEMS: u64 = 254;

/// The words of an event message.
pub const EVENT_WORDS: u64 = 79;
pub const MTD: u64 = 0x20;
pub const ERROR_CODE: u64 = 0xd8;
pub const FAULT_ADDRESS: u64 = 0xe0;

/// Typed items grow down from the end of the page: a CRD, then its flags.
pub const fn item(index: u64) -> u64 {
    0xff0 - 16 * index
}

/// Where an event message keeps each register, and the group that it belongs to.
pub fn register_fields(registers: &mut Registers) -> [(Mtd, u64, &mut u64); 18] {
    [
        (Mtd::RIP, 0x30, &mut registers.rip),
        (Mtd::RFLAGS, 0x38, &mut registers.rflags),
        (Mtd::GPR_ACDB, 0x58, &mut registers.rax),
        (Mtd::GPR_ACDB, 0x60, &mut registers.rcx),
        (Mtd::GPR_ACDB, 0x68, &mut registers.rdx),
        (Mtd::GPR_ACDB, 0x70, &mut registers.rbx),
        (Mtd::RSP, 0x78, &mut registers.rsp),
        (Mtd::GPR_BSD, 0x80, &mut registers.rbp),
        (Mtd::GPR_BSD, 0x88, &mut registers.rsi),
        (Mtd::GPR_BSD, 0x90, &mut registers.rdi),
        (Mtd::GPR_R8_R15, 0x98, &mut registers.r8),
        (Mtd::GPR_R8_R15, 0xa0, &mut registers.r9),
        (Mtd::GPR_R8_R15, 0xa8, &mut registers.r10),
        (Mtd::GPR_R8_R15, 0xb0, &mut registers.r11),
        (Mtd::GPR_R8_R15, 0xb8, &mut registers.r12),
        (Mtd::GPR_R8_R15, 0xc0, &mut registers.r13),
        (Mtd::GPR_R8_R15, 0xc8, &mut registers.r14),
        (Mtd::GPR_R8_R15, 0xd0, &mut registers.r15),
    ]
}

/// How a dialect's UTCB differs.
#[derive(Clone, Copy)]
pub(in crate::hedron) struct Layout {
    /// The first word of the page says where the current message is.
    pub nested_frames: bool,
    /// The parts of 7.0's event message that it has, each with the offset at which it has it.
    pub event_spans: &'static [(Range<u64>, u64)],
    /// The groups of state that it knows.
    pub groups: Mtd,
    /// Where an event message has the FPU state, if that does not travel in the registers.
    pub fpu: Option<u64>,
}

impl Layout {
    pub const V4_3: Self = Self {
        nested_frames: false,
        event_spans: &[(0x20..0x298, 0x20)],
        groups: Mtd::from_bits_retain(!0),
        fpu: None,
    };
    pub const V2_0: Self = Self {
        event_spans: &[(0x20..0x288, 0x20)],
        groups: Self::V4_3.groups.difference(Mtd::TSC_TIMEOUT),
        ..Self::V4_3
    };
    pub const V8_4: Self = Self { event_spans: &[(0x20..0x2a0, 0x20)], ..Self::V4_3 };
    pub const NRE: Self = Self {
        nested_frames: true,
        event_spans: &[
            (0x20..0x50, 0x28),
            (0x58..0xf0, 0x58),
            (0xf8..0x118, 0xf8),
            (0x138..0x148, 0x118),
            (0x170..0x240, 0x128),
        ],
        groups: Mtd::from_bits_retain((1 << 21) - 1),
        fpu: None,
    };
    pub const GENODE: Self = Self {
        nested_frames: false,
        event_spans: &[
            (0x20..0x50, 0x20),
            (0x58..0xf0, 0x50),
            (0xf8..0x118, 0xe8),
            (0x118..0x148, 0x118),
            (0x150..0x160, 0x148),
            (0x160..0x170, 0x160),
            (0x170..0x240, 0x178),
        ],
        groups: Mtd::from_bits_retain((1 << 24) - 1).union(Mtd::FPU),
        fpu: Some(0x258),
    };

    /// Where it keeps a field of an event message that all dialects have.
    pub fn place(&self, field: u64) -> u64 {
        let span = self.event_spans.iter().find(|(span, _)| span.contains(&field));
        span.map_or(field, |(span, start)| field - span.start + start)
    }

    pub fn event_words(&self) -> u64 {
        let end = self.event_spans.last().map_or(0, |(span, start)| start + span.end - span.start);
        if self.fpu.is_some() { MAX_WORDS } else { (end - self.place(MTD)) / 8 }
    }
}

/// The part of a UTCB that holds the current message.
#[derive(Clone, Copy)]
pub(in crate::hedron) struct Frame {
    /// To be added to the offsets of the counts, the windows and the words.
    pub start: u64,
    pub first_item: u64,
    /// In words.
    pub room: u64,
}

impl Frame {
    pub const WHOLE: Self = Self { start: 0, first_item: item(0), room: MAX_WORDS };

    /// `header` counts the words that outer frames take: bits 15:0 from the end of the page, and
    /// bits 31:16 from its start.
    pub fn nested(header: u64) -> Self {
        let (above, below) = (header & 0x7f, header >> 16 & 0xff);
        Self {
            start: 8 * (below + 1),
            first_item: item(above / 2),
            room: MAX_WORDS - 1 - below - above,
        }
    }

    pub fn max_items(self) -> u64 {
        self.room / 2
    }

    /// `index` must be below [`Self::max_items`].
    pub fn item(self, index: u64) -> u64 {
        self.first_item - 16 * index
    }
}

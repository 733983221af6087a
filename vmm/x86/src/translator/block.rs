//! A block: its instructions, the checks on the way in, and the stubs on the way out.
//!
//! ```text
//! indirect:  is T0 this block's RIP?
//! remote:    does the context allow this block's page?
//! local:     take the block's share of the budget
//! body:      does it allow the next page, if the instruction reaches into that?
//!            is the source unchanged, if nobody would tell?
//!            the instructions
//!            a stub for each exit
//! ```

use std::mem::offset_of;

use iced_x86::{
    Decoder, DecoderError, DecoderOptions, Encoder, EncodingKind, FlowControl, Instruction,
    InstructionInfoFactory, Mnemonic,
};

use super::abi::{T0, T1, field};
use super::assembler::{Alu, Assembler, Condition, Memory};
use super::builder::{Builder, Flags, Flow, LEAVE_STUB, NO_BLOCK_STUB, Tools};
use super::exits::{Cause, Exits, NO_BLOCK};
use crate::context::Caches;
use crate::decode::Undecodable;
use crate::mode::Mode;
use crate::paging::within_page;
use crate::unit::Ready;

const MAX_INSTRUCTIONS: usize = 64;
/// A block goes on past this many conditional jumps. More would translate code that never runs.
const MAX_SIDE_EXITS: usize = 2;
pub const MAX_BLOCK_SOURCE: usize = 320;
/// No instruction takes more than a quarter of its share of this.
pub const MAX_BLOCK_CODE: usize = MAX_INSTRUCTIONS << 11;

#[derive(Clone, Copy)]
pub struct SourcePage {
    pub id: u32,
    /// Where the block's bytes in this page are in the host's memory.
    pub host: *const u8,
    /// Some writes to the page go unnoticed, so the block has to compare its source as it starts.
    pub needs_check: bool,
    /// Even the block's own writes do.
    pub is_written: bool,
}

pub struct Source<'a> {
    pub mode: Mode,
    pub rip: u64,
    /// No instruction but the first starts here or later.
    pub end: u64,
    pub bytes: &'a [u8],
    pub first: SourcePage,
    /// With this, the block is the one instruction that reaches into it.
    pub second: Option<SourcePage>,
    /// The block then has no linked exit but at its end.
    pub is_on_clock: bool,
}

/// Offsets into the code.
#[derive(Clone, Copy)]
pub struct Entries {
    pub indirect: u32,
    pub remote: u32,
    pub local: u32,
    pub body: u32,
}

pub struct Translator {
    tools: Tools,
    instructions: Vec<Instruction>,
}

impl Translator {
    pub fn new() -> Self {
        let tools = Tools {
            asm: Assembler::default(),
            encoder: Encoder::new(64),
            info: InstructionInfoFactory::new(),
            stubs: Vec::new(),
        };
        Self { tools, instructions: Vec::new() }
    }

    /// What the code memory must start with.
    pub fn preamble(&mut self) -> &[u8] {
        let asm = &mut self.tools.asm;
        asm.restart(NO_BLOCK_STUB);
        asm.push_immediate(NO_BLOCK);
        assert_eq!(asm.offset(), LEAVE_STUB);
        asm.jump_through(Memory { displacement: field!(leave).displacement + 8, ..field!(leave) });
        asm.code()
    }

    /// Of the last translation.
    pub fn code(&self) -> &[u8] {
        self.tools.asm.code()
    }

    /// Makes code that is to lie at `origin`. Returns also how many bytes of the source it covers.
    pub fn translate(
        &mut self,
        source: &Source<'_>,
        (block, origin): (u32, u32),
        exits: &mut Exits,
    ) -> Result<(Entries, usize), Undecodable> {
        self.decode(source)?;
        let Tools { asm, encoder, info, stubs } = &mut self.tools;
        asm.restart(origin);
        let first_exit = exits.all.len();
        let mut builder = Builder {
            asm,
            encoder,
            info,
            stubs,
            exits,
            mode: source.mode,
            page: source.first.id,
            start: (source.rip, 0),
            is_on_clock: source.is_on_clock,
            instruction: self.instructions[0],
            done: u8::MAX,
            follows_sti: false,
            flags: Flags::Saved,
            ready: Ready::empty(),
            has_stored: false,
        };
        let entries = builder.entries(source, block);
        let pages = || [Some(source.first), source.second].into_iter().flatten();
        let check = pages().any(|page| page.needs_check).then(|| builder.asm.jump(None));
        let first_instruction = builder.asm.offset();

        let count = builder.body(&self.instructions, pages().any(|page| page.is_written));
        let length = self.instructions[..count].iter().map(Instruction::len).sum();
        // The share is the last byte of the subtraction, before the jump's six.
        builder.asm.overwrite(entries.body - 7, &[count as u8]);
        if let Some(check) = check {
            builder.asm.point(check, builder.asm.offset());
            (builder.instruction, builder.follows_sti, builder.done) =
                (self.instructions[0], false, 0);
            let changed = builder.add_exit(Cause::Changed { block });
            let (head, tail) = source.bytes[..length]
                .split_at(within_page(source.mode.linear(source.rip), length));
            pages()
                .zip([head, tail])
                .for_each(|(page, part)| builder.compare(page.host, part, changed));
            builder.asm.jump_to(None, first_instruction);
        }
        builder.stubs();
        for exit in &mut exits.all[first_exit..] {
            exit.unused = (count as u8).saturating_sub(exit.unused);
        }
        Ok((entries, length))
    }

    /// Fails only if there is no first instruction.
    fn decode(&mut self, source: &Source<'_>) -> Result<(), Undecodable> {
        let bits = source.mode.bits.into();
        let mut decoder = Decoder::with_ip(bits, source.bytes, source.rip, DecoderOptions::NONE);
        let (mut side_exits, most_side_exits) =
            (0, if source.is_on_clock { 0 } else { MAX_SIDE_EXITS });
        self.instructions.clear();
        while self.instructions.len() < MAX_INSTRUCTIONS && side_exits <= most_side_exits {
            let instruction = decoder.decode();
            match decoder.last_error() {
                DecoderError::None => self.instructions.push(instruction),
                _ if !self.instructions.is_empty() => break,
                DecoderError::NoMoreBytes => return Err(Undecodable::CutShort),
                _ => return Err(Undecodable::Invalid),
            }
            match instruction.flow_control() {
                _ if instruction.next_ip() >= source.end || source.second.is_some() => break,
                FlowControl::Next => {}
                FlowControl::ConditionalBranch => side_exits += 1,
                _ => break,
            }
        }
        Ok(())
    }
}

impl Builder<'_> {
    fn entries(&mut self, source: &Source<'_>, block: u32) -> Entries {
        let (indirect, linear) = (self.asm.offset(), self.mode.linear(source.rip));
        match i32::try_from(source.rip as i64) {
            Ok(rip) => self.asm.alu_immediate(Alu::Cmp, 8, T0, rip),
            Err(_) => {
                self.asm.load_constant(T1, source.rip);
                self.asm.alu(Alu::Cmp, 8, T0, T1);
            }
        }
        self.asm.jump_to(Some(Condition::NOT_EQUAL), NO_BLOCK_STUB);

        let (remote, refused) = (self.asm.offset(), self.add_exit(Cause::Entry { block }));
        self.check_page(linear, source.first.id, refused);
        let local = self.asm.offset();
        self.asm.alu_immediate(Alu::Sub, 4, field!(budget), 1);
        self.done = 0;
        let mut after_paying =
            |cause| if self.is_on_clock { self.add_exit(cause) } else { refused };
        let (too_long, refused) =
            (after_paying(Cause::Budget), after_paying(Cause::Entry { block }));
        self.stubs.push((self.asm.jump(Some(Condition::SIGN)), too_long));
        let body = self.asm.offset();
        if let Some(second) = source.second {
            self.check_page(linear.wrapping_add(source.bytes.len() as u64 - 1), second.id, refused);
        }
        self.start.1 = local;
        Entries { indirect, remote, local, body }
    }

    fn check_page(&mut self, linear: u64, id: u32, exit: u32) {
        let slot = offset_of!(Caches, code_pages) + 4 * Caches::code_page_slot(linear);
        self.asm.alu_immediate(Alu::Cmp, 4, self.in_caches(slot), id as i32);
        self.stubs.push((self.asm.jump(Some(Condition::NOT_EQUAL)), exit));
    }

    /// Returns how many of the instructions it covers.
    fn body(&mut self, instructions: &[Instruction], ends_after_store: bool) -> usize {
        let mut done = 0;
        while let Some(&instruction) = instructions.get(done) {
            (self.instruction, self.done) = (instruction, done as u8);
            let is_last = done + 1 == instructions.len();
            let together = if ends_after_store { 0 } else { self.stack_run(&instructions[done..]) };
            // The instruction in the shadow of `sti` must be in the same block.
            let flow = match instruction.mnemonic() {
                _ if together > 0 => Flow::Continues,
                Mnemonic::Sti if is_last => self.interpret(),
                _ => self.translate().unwrap_or_else(|| self.interpret()),
            };
            done += together.max(1);
            self.follows_sti = instruction.mnemonic() == Mnemonic::Sti;
            if flow == Flow::Ends {
                return done;
            }
            if ends_after_store && self.has_stored {
                break;
            }
        }
        self.instruction = instructions[done - 1];
        self.link_to_next();
        done
    }

    /// None if it is for the interpreter. No code has been made then.
    fn translate(&mut self) -> Option<Flow> {
        use Mnemonic::*;
        let instruction = &self.instruction;
        if instruction.encoding() != EncodingKind::Legacy && !self.mode.is_protected {
            return None;
        }
        match instruction.mnemonic() {
            Nop | Reservednop | Endbr32 | Endbr64 | Prefetch | Prefetchw | Prefetchwt1
            | Prefetchnta | Prefetcht0 | Prefetcht1 | Prefetcht2 | Prefetchit0 | Prefetchit1 => {
                Some(Flow::Continues)
            }
            Pause | Rdtsc | Rdtscp | Rdrand | Rdseed if self.is_on_clock => None,
            Lea => Some(self.load_address()),
            Push => self.push(),
            Pop => self.pop(),
            Pushfd | Pushfq => self.push_flags(),
            Leave => self.leave(),
            Jmp => self.jump(),
            Call => self.call(),
            Ret => Some(self.ret()),
            Jcxz | Jecxz | Jrcxz => self.jump_if_count_is_zero(),
            Loop => self.count_down_and_jump(),
            Cli | Sti | Cld | Std | Clac | Stac | Pause | Rdtsc | Rdtscp => self.system(),
            _ if instruction.is_jcc_short_or_near() => self.jump_if(),
            _ if instruction.is_string_instruction() => self.string(),
            _ => self.direct(),
        }
    }

    /// Takes the exit unless the host's memory holds these bytes.
    fn compare(&mut self, host: *const u8, bytes: &[u8], exit: u32) {
        self.asm.load_constant(T0, host as u64);
        let step = if bytes.len() < 8 { 1 } else { 8 };
        for offset in (0..bytes.len()).step_by(step).map(|at| at.min(bytes.len() - step)) {
            let place = Memory::at(T0, offset as i32);
            match bytes[offset..].first_chunk() {
                Some(word) => {
                    self.asm.load_constant(T1, u64::from_le_bytes(*word));
                    self.asm.alu(Alu::Cmp, 8, T1, place);
                }
                None => self.asm.alu_immediate(Alu::Cmp, 1, place, bytes[offset].into()),
            }
            self.stubs.push((self.asm.jump(Some(Condition::NOT_EQUAL)), exit));
        }
    }

    fn stubs(&mut self) {
        let mut last = None;
        for (jump, number) in self.stubs.drain(..) {
            let stub = match last {
                Some((same, stub)) if same == number => stub,
                _ => {
                    let stub = self.asm.offset();
                    self.asm.push_immediate(number);
                    self.asm.jump_to(None, LEAVE_STUB);
                    stub
                }
            };
            self.asm.point(jump, stub);
            last = Some((number, stub));
        }
    }
}

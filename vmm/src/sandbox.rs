//! Steps one unprivileged instruction on the host's processor, in a VM that holds nothing else.
//!
//! It runs in 64-bit ring 3, the one mode that every KVM runs natively, and on a copy of its memory
//! operand. So the guest's mode, tables and memory play no part here.

use std::sync::Arc;

use hypercall_engine::x86::sreg::CS;
use hypercall_engine::x86::{
    CpuState, DescriptorTable, Msrs, Segment, cr0, cr4, efer, gpr, msr, rflags, vector,
};
use iced_x86::{Encoder, Instruction, OpKind, Register};

use crate::error::{Context, Error};
use hedrun_kvm::{Exit, Host, KvmError, Vcpu, Vm};
use hedrun_memory::{GuestPhysical, Ram};
use hedrun_x86::protection::hides_protection_fault;
use hedrun_x86::{Job, Operand};

// Linear addresses equal physical ones.
const PAGE: u64 = 0x1000;
/// Four levels of one page each.
const PAGE_TABLES: u64 = 0x1000;
const GDT: u64 = 0x5000;
const TSS: u64 = 0x5100;
const IDT: u64 = 0x5200;
const KERNEL_STACK: u64 = 0x6000;
/// A `hlt` for each exception.
const STUBS: u64 = 0x6000;
const CODE: u64 = 0x7000;
/// Two pages, with none mapped just before them and none after.
const DATA: u64 = 0x9000;
const RAM_END: u64 = DATA + 2 * PAGE;
/// Mapped, with no memory behind it.
const DOORBELL: u64 = 0x2_0000;

const EXCEPTIONS: u64 = 32;
const KERNEL_CS: u64 = 8;
/// `mov [DOORBELL], al`
const RING_DOORBELL: [u8; 7] = [0x88, 0x04, 0x25, 0, 0, 2, 0];

trait Placed {
    fn address(&self) -> u64;
    fn reachable_part(&mut self) -> (u64, &mut [u8]);
}

impl Placed for Operand {
    fn address(&self) -> u64 {
        let page = match self.reachable {
            [true, true] => DATA,
            [true, false] => DATA + PAGE,
            [false, true] => DATA - PAGE,
            [false, false] => RAM_END,
        };
        page + self.page_offset
    }

    /// The bytes that are in reach, and their address.
    fn reachable_part(&mut self) -> (u64, &mut [u8]) {
        let address = self.address();
        let start = address.clamp(DATA, RAM_END);
        let end = (address + self.bytes.len() as u64).clamp(start, RAM_END);
        let skipped = start.saturating_sub(address) as usize;
        (start, &mut self.bytes[skipped..skipped + (end - start) as usize])
    }
}

pub struct Sandbox {
    /// Its FPU is the one that jobs work on.
    pub cpu: Vcpu,
    ram: Ram,
    user_mode: CpuState,
    encoder: Encoder,
    /// What [`CODE`] holds.
    code: Vec<u8>,
    hides_faults: bool,
}

impl Sandbox {
    pub fn new(host: Arc<Host>) -> Result<Self, Error> {
        let addresses = 0..RAM_END;
        let ram = Ram::new(&[addresses]).cannot("get memory to step instructions in")?;
        write_tables(&ram);
        let (user_mode, hides_faults) = (user_mode(host.xcr0()), !host.has_virtualization());
        let vm = Vm::new(host)?;
        vm.map_identity(&ram)?;
        let mut cpu = Vcpu::new(&vm, 0)?;
        cpu.set_up_deferred_transfer()?;
        cpu.load(&user_mode)?;
        Ok(Self { cpu, ram, user_mode, encoder: Encoder::new(64), code: Vec::new(), hides_faults })
    }

    /// The inner error is the vector of an exception. The job is then as it was.
    pub fn step(&mut self, job: &mut Job<'_>) -> Result<Result<(), u8>, KvmError> {
        let (mut instruction, mut state) = (job.instruction, self.user_mode);
        state.gpr = job.gpr;
        state.rflags |= job.rflags & rflags::ARITHMETIC;
        let implicit =
            Job::is_memory(instruction.op0_kind()) && instruction.op0_kind() != OpKind::Memory;
        if let Some(operand) = &mut job.operand {
            if implicit {
                instruction.set_op0_kind(OpKind::MemorySegRDI);
                state.gpr[gpr::RDI] = operand.address();
            } else {
                instruction.set_memory_base(Register::RIP);
                instruction.set_memory_index(Register::None);
                instruction.set_memory_index_scale(1);
                instruction.set_memory_displ_size(8);
                instruction.set_memory_displacement64(operand.address());
            }
            let (address, bytes) = operand.reachable_part();
            if !bytes.is_empty() {
                self.ram.write(address, bytes);
            }
        }
        instruction.set_segment_prefix(Register::None);
        // kvm_pvm does not run code on the processor while RSP is not canonical.
        let stand_in = rename_stack_pointer(&mut instruction);
        state.gpr[gpr::RSP] = 0;
        if let Some(stand_in) = stand_in {
            state.gpr[stand_in] = job.gpr[gpr::RSP];
        }
        if !self.place_code(&instruction) {
            return Ok(Err(vector::UD));
        }

        self.cpu.load_registers(&state);
        let exit = self.cpu.run_through_kicks()?;
        self.cpu.save_registers(&mut state);
        match exit {
            Exit::MmioWrite { address: GuestPhysical(DOORBELL) } => {}
            Exit::Halt if (STUBS + 1..=STUBS + EXCEPTIONS).contains(&state.rip) => {
                self.cpu.load_mode(&self.user_mode);
                let address = job.operand.as_ref().map(|operand| operand.address());
                let is_hidden =
                    || self.hides_faults && hides_protection_fault(&instruction, address);
                return Ok(Err(match (state.rip - STUBS - 1) as u8 {
                    vector::UD if is_hidden() => vector::GP,
                    vector => vector,
                }));
            }
            // KVM has tried to emulate what the processor took for undefined.
            Exit::EmulationFailed | Exit::InternalError => return Ok(Err(vector::UD)),
            other => return Err(KvmError::UnexpectedExit(format!("{other:?} in a single step"))),
        }
        if implicit {
            state.gpr[gpr::RDI] = job.gpr[gpr::RDI];
        }
        state.gpr[gpr::RSP] = match stand_in {
            Some(stand_in) => std::mem::replace(&mut state.gpr[stand_in], job.gpr[stand_in]),
            None => job.gpr[gpr::RSP],
        };
        (job.gpr, job.rflags) = (state.gpr, state.rflags);
        if let Some((address, bytes @ [_, ..])) = job.operand.as_mut().map(|o| o.reachable_part()) {
            self.ram.read(address, bytes);
        }
        Ok(Ok(()))
    }

    /// False if 64-bit mode has no such instruction.
    fn place_code(&mut self, instruction: &Instruction) -> bool {
        let encoded = self.encoder.encode(instruction, CODE);
        let mut code = self.encoder.take_buffer();
        code.extend(RING_DOORBELL);
        // Processors and emulators are slow to take a write to code that they have run.
        if code != self.code {
            self.ram.write(CODE, &code);
            self.code = code;
        }
        encoded.is_ok()
    }
}

/// Returns the number of the register that takes its place, if it is an operand.
fn rename_stack_pointer(instruction: &mut Instruction) -> Option<usize> {
    let operands_in = |instruction: Instruction, number: usize| {
        let whole = Register::RAX + number as u32;
        (0..instruction.op_count())
            .filter(move |operand| instruction.op_register(*operand).full_register() == whole)
    };
    // No instruction implies one of these, and RBP needs no prefix that would rule out AH.
    let mut spares = [gpr::RBP, 8, 9].into_iter();
    operands_in(*instruction, gpr::RSP).next()?;
    let spare = spares.find(|number| operands_in(*instruction, *number).next().is_none())?;
    for operand in operands_in(*instruction, gpr::RSP) {
        let renamed = instruction.op_register(operand) + (spare - gpr::RSP) as u32;
        instruction.set_op_register(operand, renamed);
    }
    Some(spare)
}

fn write_tables(ram: &Ram) {
    /// Present, writable, accessed and dirty.
    const KERNEL: u64 = 0x63;
    const USER: u64 = KERNEL | 4;
    let put = |address, value: u64| ram.write(address, &value.to_le_bytes());
    for table in (PAGE_TABLES..).step_by(PAGE as usize).take(3) {
        put(table, (table + PAGE) | USER);
    }
    let user_pages = [CODE, DATA, DATA + PAGE, DOORBELL].map(|page| page | USER);
    for entry in [GDT | KERNEL, STUBS | KERNEL].into_iter().chain(user_pages) {
        put(PAGE_TABLES + 3 * PAGE + entry / PAGE * 8, entry);
    }
    put(GDT + KERNEL_CS, 0x00af_9b00_0000_ffff);
    put(TSS + 4, KERNEL_STACK);
    for vector in 0..EXCEPTIONS {
        put(IDT + 16 * vector, 0x8e00_0000_0000 | KERNEL_CS << 16 | (STUBS + vector));
    }
    ram.write(STUBS, &[0xf4; EXCEPTIONS as usize]);
}

fn user_mode(xcr0: u64) -> CpuState {
    let mut segments = [Segment::flat(0x2b, 0xcf3); 6];
    segments[CS] = Segment::flat(0x33, 0xafb);
    CpuState {
        rip: CODE,
        rflags: rflags::ALWAYS_SET | rflags::IF,
        segments,
        ldtr: Segment::NULL,
        tr: Segment { selector: 0x10, attributes: 0x8b, limit: 0x67, base: TSS },
        gdtr: DescriptorTable { base: GDT, limit: 0xf },
        idtr: DescriptorTable { base: IDT, limit: 16 * EXCEPTIONS as u32 - 1 },
        cr0: cr0::PE | cr0::MP | cr0::ET | cr0::NE | cr0::WP | cr0::PG,
        cr3: PAGE_TABLES,
        cr4: cr4::PAE | cr4::OSFXSR | cr4::OSXMMEXCPT | cr4::OSXSAVE,
        efer: efer::LME | efer::LMA,
        xcr0,
        msrs: Msrs { pat: msr::PAT_AT_RESET, ..Msrs::default() },
        ..CpuState::default()
    }
}

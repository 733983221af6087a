//! The messages that exceptions, startup and recall send, and the replies to them.

use super::delegate::Windows;
use super::genode::OverQuota;
use super::ipc::Message;
use crate::hedron::abi::{Block, Crd, Mtd, PAGE_SIZE, Registers, Rights, Space, utcb};
use crate::hedron::objects::ExceptionFrame;
use crate::hedron::{EcId, Effect, Event, Kernel, Quirk, Remark};

impl Kernel {
    /// An event takes the whole UTCB, whatever frames it had.
    pub(in crate::hedron) fn begin_event_message(&self, handler: EcId) {
        let layout = &self.rules.utcb;
        let counts = layout.place(utcb::MTD) - utcb::WORDS;
        self.write_utcb(handler, counts, layout.event_words());
        if layout.nested_frames {
            self.host.write(self.ecs[handler].utcb(0), &[0; 4]);
        }
    }

    /// Writes the groups that the portal asks for. Other fields keep their content.
    pub(super) fn send_state(&mut self, sender: EcId, handler: EcId, event: Event, mtd: Mtd) {
        if let Event::VmExit(exit) = event {
            return self.send_vcpu_state(sender, handler, exit.reason, mtd);
        }
        let ExceptionFrame { error_code, cr2, .. } = self.ecs[sender].frame;
        self.write_state(handler, mtd, self.ecs[sender].registers, [error_code, cr2]);
        self.send_fpu(sender, handler, mtd);
    }

    pub(super) fn write_state(
        &self,
        to: EcId,
        mtd: Mtd,
        mut registers: Registers,
        [error_code, cr2]: [u64; 2],
    ) {
        let layout = &self.rules.utcb;
        self.begin_event_message(to);
        self.write_utcb(to, layout.place(utcb::MTD), mtd.bits());
        let mtd = mtd & layout.groups;
        if self.rules.returns_by_iret {
            registers.rflags =
                (registers.rflags | Registers::BASE_FLAGS) & !Registers::INTERRUPT_FLAG;
        }
        for (group, offset, value) in utcb::register_fields(&mut registers) {
            if mtd.contains(group) {
                self.write_utcb(to, layout.place(offset), *value);
            }
        }
        if mtd.contains(Mtd::QUALIFICATION) {
            self.write_utcb(to, layout.place(utcb::ERROR_CODE), error_code);
            self.write_utcb(to, layout.place(utcb::FAULT_ADDRESS), cr2);
        }
    }

    pub(in crate::hedron) fn send_fpu(&mut self, sender: EcId, handler: EcId, mtd: Mtd) {
        if !(mtd & self.rules.utcb.groups).contains(Mtd::FPU) {
            return;
        }
        match self.rules.utcb.fpu.map(|offset| self.ecs[handler].utcb(offset)) {
            Some(address) => self.effects.push_back(Effect::ExportFpu { ec: sender, address }),
            None => self.hand_over_fpu(Effect::LendFpu { from: sender, to: handler }),
        }
    }

    pub(in crate::hedron) fn take_fpu(&mut self, handler: EcId, sender: EcId, mtd: Mtd) {
        if !(mtd & self.rules.utcb.groups).contains(Mtd::FPU) {
            return;
        }
        match self.rules.utcb.fpu.map(|offset| self.ecs[handler].utcb(offset)) {
            Some(address) => self.effects.push_back(Effect::ImportFpu { ec: sender, address }),
            None => self.hand_over_fpu(Effect::PassFpu { from: handler, to: sender }),
        }
    }

    /// Takes back the groups that the reply names, which may be more than were sent.
    pub(super) fn take_state(&mut self, handler: EcId, sender: EcId) {
        if self.ecs[sender].vcpu.is_some() {
            return self.take_vcpu_state(handler, sender);
        }
        let layout = &self.rules.utcb;
        let mtd =
            Mtd::from_bits_retain(self.read_utcb(handler, layout.place(utcb::MTD))) & layout.groups;
        let mut registers = self.ecs[sender].registers;
        for (group, offset, value) in utcb::register_fields(&mut registers) {
            if mtd.contains(group) {
                *value = self.read_utcb(handler, layout.place(offset));
            }
        }
        if mtd.contains(Mtd::RFLAGS) {
            registers.rflags &= !Registers::PRIVILEGED_FLAGS;
            registers.rflags |= Registers::INTERRUPT_FLAG;
        }
        self.ecs[sender].registers = registers;
        self.ecs[sender].frame.rflags = registers.rflags;
        self.take_fpu(handler, sender, mtd);
    }

    /// Their window lies around the CPU's last page fault, whatever the event was.
    pub(super) fn map_items_of_reply(
        &mut self,
        event: Event,
        message: Message,
        sender: EcId,
    ) -> Result<(), OverQuota> {
        let address = self.ecs[sender].frame.cr2;
        if message.has_items() {
            match event {
                Event::Recall if address == ExceptionFrame::NO_CR2 => {
                    self.remark(message.from, Remark::NoWindowForRecall);
                    return Ok(());
                }
                Event::Exception { vector: Event::PAGE_FAULT, .. } | Event::VmExit(_) => {}
                _ if (address / PAGE_SIZE) >> Block::MAX_ORDER != 0 => {
                    self.quirk(message.from, Quirk::WindowFollowsLastFault { address });
                }
                _ => {}
            }
        }
        self.map_items_around(address, message, sender)
    }

    /// The window is the largest block around `address`, so a pager's hotspot is a page number.
    pub(super) fn map_items_around(
        &mut self,
        address: u64,
        message: Message,
        sender: EcId,
    ) -> Result<(), OverQuota> {
        let around = Block::around(address / PAGE_SIZE, Block::MAX_ORDER);
        let delegate = Crd::new(Space::Memory, around, Rights::ALL);
        self.transfer_items(message, sender, Windows { translate: Crd::NULL, delegate }).map(drop)
    }
}

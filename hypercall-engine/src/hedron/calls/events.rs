//! The messages that exceptions, startup and recall send, and the replies to them.

use super::delegate::Windows;
use super::ipc::Message;
use crate::hedron::abi::{Block, Crd, Mtd, PAGE_SIZE, Registers, Rights, Space, utcb};
use crate::hedron::{EcId, Effect, Event, Kernel};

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
        let error_code = match event {
            Event::Exception { error_code, .. } => error_code,
            Event::Startup | Event::Recall => 0,
            Event::VmExit(exit) => return self.send_vcpu_state(sender, handler, exit.reason, mtd),
        };
        let layout = &self.rules.utcb;
        self.begin_event_message(handler);
        self.write_utcb(handler, layout.place(utcb::MTD), mtd.bits());
        let mtd = mtd & layout.groups;
        let mut registers = self.ecs[sender].registers;
        for (group, offset, value) in utcb::register_fields(&mut registers) {
            if mtd.contains(group) {
                self.write_utcb(handler, layout.place(offset), *value);
            }
        }
        if mtd.contains(Mtd::QUALIFICATION) {
            self.write_utcb(handler, layout.place(utcb::ERROR_CODE), error_code);
            self.write_utcb(
                handler,
                layout.place(utcb::FAULT_ADDRESS),
                self.ecs[sender].fault_address,
            );
        }
        if mtd.contains(Mtd::FPU) {
            self.hand_over_fpu(Effect::LendFpu { from: sender, to: handler });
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
        if mtd.contains(Mtd::FPU) {
            self.hand_over_fpu(Effect::PassFpu { from: handler, to: sender });
        }
    }

    /// The window is the largest block around `address`, so a pager's hotspot is a page number.
    pub(super) fn map_items_around(&mut self, address: u64, message: Message, sender: EcId) {
        let around = Block::around(address / PAGE_SIZE, Block::MAX_ORDER);
        let delegate = Crd::new(Space::Memory, around, Rights::ALL);
        self.transfer_items(message, sender, Windows { translate: Crd::NULL, delegate });
    }
}

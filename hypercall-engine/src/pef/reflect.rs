//! Every passage between a secure VM and the hypervisor. The hypervisor gets registers that are
//! built afresh, so one that is not named here cannot reach it.

use rsa::rand_core::Rng;
use zeroize::Zeroizing;

use super::abi::{self, CALL_REGISTERS, HYPERCALLS, Passage, Status, msr, vector};
use super::calls::{Request, Step};
use super::svm::{Task, Waiting};
use super::ultravisor::find_svm;
use super::{
    Call, Death, EntryFailure, Event, NormalMemory, Purpose, Refusal, Registers, Remark, Ultravisor,
};

/// What the hypervisor reads from the decrementer.
const NEUTRAL_DECREMENTER: u64 = 0x7fff_ffff;
const COOKIE_REGISTER: usize = 31;

impl Ultravisor {
    /// Serves `sc 1` in secure mode.
    pub fn hypercall(&mut self, registers: &mut Registers) {
        let number = registers.gpr[3];
        if registers.msr & msr::PR != 0 {
            return self.answer(registers, Err(Refusal::NotFromKernel));
        }
        if number == abi::H_RANDOM {
            registers.gpr[4] = self.random.next_u64();
            return self.answer(registers, Ok(()));
        }
        let Some(Passage { arguments, results, .. }) = self.passage(number) else {
            return self.answer(registers, Err(Refusal::UnknownHypercall { number }));
        };
        let call = Call::hypercall(number, &registers.gpr[4..][..arguments.min(CALL_REGISTERS)]);
        let task =
            Task::Hypercall { results: results.min(CALL_REGISTERS), cede: number == abi::H_CEDE };
        self.leave(registers, Request::Hypercall(call, Purpose::Reflected), task);
    }

    /// Passes on an interrupt that is meant for the hypervisor and came in secure mode.
    pub fn interrupt(&mut self, registers: &mut Registers, vector: u64) {
        self.leave(registers, Request::Interrupt(vector), Task::Interrupt);
    }

    fn passage(&self, number: u64) -> Option<Passage> {
        let known = abi::signature(HYPERCALLS, number).map(|signature| Passage {
            number,
            arguments: signature.arguments.len(),
            results: signature.results,
        });
        known.or(self.extra_hypercalls.iter().copied().find(|extra| extra.number == number))
    }

    fn answer(&mut self, registers: &mut Registers, result: Result<(), Refusal>) {
        self.finish(registers, Call::hypercall(registers.gpr[3], &[]), result);
    }

    fn finish(&mut self, registers: &mut Registers, call: Call, result: Result<(), Refusal>) {
        registers.set_status(result.as_ref().map_or_else(Refusal::status, |()| Status::SUCCESS));
        self.record(registers, Event::Finished { call, result });
    }

    /// `registers` are those of the caller whom the step is about.
    pub(super) fn apply(
        &mut self,
        step: Step,
        registers: &mut Registers,
        normal: &mut NormalMemory,
    ) -> Result<(), Death> {
        match step {
            Step::Continue => {}
            Step::Finish(result) => self.finish(registers, Call::ultracall(registers), result),
            Step::Ask { request, task } => self.leave(registers, request, task),
            Step::Resume(waiting) => return self.resume(waiting, registers, normal),
            Step::Abort(failure) => self.abort(registers, failure),
            Step::Restart { kernel, fdt } => {
                self.finish(registers, Call::ultracall(registers), Ok(()));
                // The hypervisor chose all that the normal VM had in its registers.
                registers.switch_to(&Registers::new(kernel, msr::KERNEL | msr::S));
                (registers.gpr[3], registers.gpr[4]) = (fdt, kernel);
            }
            Step::Kill(death) => {
                self.record(registers, Event::Killed(death));
                self.destroy_svm(registers.hv.lpidr);
                registers.switch_to(&Registers::new(0, msr::KERNEL));
                return Err(death);
            }
        }
        Ok(())
    }

    fn leave(&mut self, registers: &mut Registers, request: Request, task: Task) {
        // No vector has the top bit, so HSRR0 tells a cookie from an injected interrupt.
        let cookie = self.random.next_u64() | 1 << 63;
        let guest = Box::new(Zeroizing::new(registers.clone()));
        let mut neutral = Registers::new(cookie, guest.msr | msr::S);
        neutral.gpr[COOKIE_REGISTER] = cookie;
        neutral.dec_deadline = match task {
            Task::Hypercall { cede: true, .. } => guest.dec_deadline,
            _ => guest.timebase + NEUTRAL_DECREMENTER,
        };
        let was_hypercall = matches!(request, Request::Hypercall(..));
        let (vector, event) = match request {
            Request::Interrupt(vector) => (vector, Event::Interrupted { vector }),
            Request::Fault(fault) => (registers.describe_fault(fault), Event::Faulted(fault)),
            Request::Hypercall(call, purpose) => {
                neutral.gpr[3] = call.number;
                neutral.gpr[4..][..call.arguments().len()].copy_from_slice(call.arguments());
                (vector::SYSTEM_CALL, Event::Asked { call, purpose })
            }
        };
        self.record(registers, event);
        (neutral.srr0, neutral.srr1) = (cookie, neutral.msr);
        (registers.hv.hsrr0, registers.hv.hsrr1) = (cookie, neutral.msr);
        registers.switch_to(&neutral);
        registers.enter_hypervisor(vector);
        self.wait(registers, Waiting { task, was_hypercall, cookie, guest });
    }

    /// The VM never became secure, so the hypervisor gets its own registers and can resume it.
    fn abort(&mut self, registers: &mut Registers, failure: EntryFailure) {
        let guest = Box::new(Zeroizing::new(registers.clone()));
        let call = Call::hypercall(abi::H_SVM_INIT_ABORT, &[]);
        self.record(registers, Event::Asked { call, purpose: Purpose::Abort(failure.clone()) });
        registers.gpr[3] = call.number;
        registers.enter_hypervisor(vector::SYSTEM_CALL);
        let task = Task::Abort(failure);
        self.wait(registers, Waiting { task, was_hypercall: true, cookie: 0, guest });
    }

    fn wait(&mut self, registers: &Registers, waiting: Waiting) {
        if let Some(svm) = self.svms.get_mut(&registers.hv.lpidr) {
            svm.waiting = Some(waiting);
        }
    }

    /// UV_RETURN. After an abort r31 is the guest's own, and there is nothing left to protect.
    pub(super) fn take_waiting(&mut self, registers: &Registers) -> Result<Step, Refusal> {
        let cookie = registers.gpr[COOKIE_REGISTER];
        let svm = find_svm(&mut self.svms, registers.hv.lpidr)?;
        let is_meant = |it: &mut Waiting| it.cookie == cookie || matches!(it.task, Task::Abort(_));
        svm.waiting.take_if(is_meant).map(Step::Resume).ok_or(Refusal::BadCookie { cookie })
    }

    fn resume(
        &mut self,
        Waiting { task, was_hypercall, cookie, guest }: Waiting,
        registers: &mut Registers,
        normal: &mut NormalMemory,
    ) -> Result<(), Death> {
        let reply = registers.clone();
        let status = Status::from_register(reply.gpr[0]);
        registers.switch_to(&guest);
        if was_hypercall {
            self.record(registers, Event::Answered(status));
        }
        let lpid = registers.hv.lpidr;
        let step = match task {
            Task::Hypercall { results, cede } => {
                registers.set_status(status);
                registers.gpr[4..][..results].copy_from_slice(&reply.gpr[4..][..results]);
                registers.msr |= if cede { msr::EE } else { 0 };
                Ok(Step::Continue)
            }
            Task::Interrupt => Ok(Step::Continue),
            Task::Fetch { gfn, store } => self.after_fetch(lpid, gfn, store),
            Task::Evict { gfn } => self.after_eviction(lpid, gfn),
            Task::Enter(entry) => self.continue_entry(lpid, entry, status),
            Task::Share(sharing) => self.continue_sharing(lpid, sharing, status, normal),
            Task::Unshare(unsharing) => Ok(unsharing.next()),
            Task::Abort(failure) => {
                self.destroy_svm(lpid);
                Err(failure.into())
            }
        };
        self.apply(step.unwrap_or_else(|why| Step::Finish(Err(why))), registers, normal)?;
        if let Some(vector) = injected_vector(&reply, cookie).filter(|_| registers.is_secure()) {
            self.inject(registers, vector);
        }
        Ok(())
    }

    /// Any other vector would let the hypervisor fake a system call or jump into a handler.
    fn inject(&mut self, registers: &mut Registers, vector: u64) {
        let enabling_bit = match vector {
            vector::EXTERNAL | vector::DECREMENTER | vector::DOORBELL => msr::EE,
            vector::SYSTEM_RESET | vector::MACHINE_CHECK => msr::RI,
            _ => return self.record(registers, Event::Remark(Remark::ForbiddenVector { vector })),
        };
        if registers.msr & enabling_bit == 0 {
            return self.record(registers, Event::Remark(Remark::MaskedVector { vector }));
        }
        self.record(registers, Event::Remark(Remark::Injected { vector }));
        registers.enter_kernel(vector, 0);
    }
}

/// Linux names the vector in HSRR0, and has an MSR in r2. The written interface names it in r2.
fn injected_vector(reply: &Registers, cookie: u64) -> Option<u64> {
    let in_hsrr0 = Some(reply.hv.hsrr0).filter(|address| *address != cookie);
    in_hsrr0.or(Some(reply.gpr[2]).filter(|r2| (1..vector::END).contains(r2)))
}

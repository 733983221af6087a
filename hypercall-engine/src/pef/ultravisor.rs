//! The ultravisor's state, and who may make which ultracall.

use std::collections::BTreeMap;

use chacha20::ChaCha20Rng;
use rsa::rand_core::SeedableRng;

use super::abi::{self, Passage, ULTRACALLS};
use super::calls::Step;
use super::esm::MachineKey;
use super::memory::{SecureMemory, Space};
use super::svm::Svm;
use super::{Call, Death, Event, Mode, NormalMemory, Record, Refusal, Registers, View};

#[derive(Default)]
pub struct Config {
    /// In bytes.
    pub secure_memory: u64,
    /// Stands for the key in the machine's TPM.
    pub key: Option<MachineKey>,
    /// The source of page keys, cookies and H_RANDOM.
    pub seed: [u8; 32],
    /// Ultracalls that answer U_FUNCTION.
    pub unsupported: Vec<u64>,
    /// Hypercalls to reflect besides those of [`abi::HYPERCALLS`].
    pub extra_hypercalls: Vec<Passage>,
}

pub struct Ultravisor {
    pub(super) secure: SecureMemory,
    pub(super) key: Option<MachineKey>,
    pub(super) random: ChaCha20Rng,
    unsupported: Vec<u64>,
    pub(super) extra_hypercalls: Vec<Passage>,
    /// The first word of each entry. Nothing here translates through the second, the process table.
    pub(super) partition_table: BTreeMap<u64, u64>,
    pub(super) svms: BTreeMap<u64, Svm>,
    records: Vec<Record>,
}

impl Ultravisor {
    pub fn new(config: Config) -> Self {
        Self {
            secure: SecureMemory::new(config.secure_memory),
            key: config.key,
            random: ChaCha20Rng::from_seed(config.seed),
            unsupported: config.unsupported,
            extra_hypercalls: config.extra_hypercalls,
            partition_table: BTreeMap::new(),
            svms: BTreeMap::new(),
            records: Vec::new(),
        }
    }

    /// Takes what has happened since the last time. Records pile up until then.
    pub fn records(&mut self) -> impl Iterator<Item = Record> {
        self.records.drain(..)
    }

    pub fn view<'a>(&'a mut self, registers: &Registers, normal: &'a mut NormalMemory) -> View<'a> {
        let lpid = registers.hv.lpidr;
        let space = match (registers.mode(), self.svms.get(&lpid)) {
            (Mode::Hypervisor | Mode::HostUser, _) => Space::Real,
            (Mode::SecureKernel | Mode::SecureUser, Some(svm)) => Space::Secure(svm),
            _ => Space::Radix { dw0: self.partition_table.get(&lpid).copied().unwrap_or(0) },
        };
        View::new(normal, &mut self.secure, space)
    }

    /// Serves `sc 2`. An error means that the secure VM is gone, and nothing runs next.
    pub fn ultracall(
        &mut self,
        registers: &mut Registers,
        normal: &mut NormalMemory,
    ) -> Result<(), Death> {
        let step = self.dispatch(registers, normal).unwrap_or_else(|why| Step::Finish(Err(why)));
        if matches!(step, Step::Ask { .. }) {
            self.record(registers, Event::Began(Call::ultracall(registers)));
        }
        self.apply(step, registers, normal)
    }

    fn dispatch(
        &mut self,
        registers: &mut Registers,
        normal: &mut NormalMemory,
    ) -> Result<Step, Refusal> {
        let number = registers.gpr[3];
        self.admit(number, registers.mode())?;
        match number {
            abi::UV_WRITE_PATE => self.write_pate(registers.arguments(), normal)?,
            abi::UV_REGISTER_MEM_SLOT => self.register_slot(registers.arguments())?,
            abi::UV_UNREGISTER_MEM_SLOT => self.unregister_slot(registers.arguments())?,
            abi::UV_PAGE_IN => self.page_in(registers.arguments(), normal)?,
            abi::UV_PAGE_OUT => self.page_out(registers.arguments(), normal)?,
            abi::UV_PAGE_INVAL => self.invalidate(registers.arguments())?,
            abi::UV_SVM_TERMINATE => self.terminate(registers.arguments())?,
            abi::UV_RETURN => return self.take_waiting(registers),
            abi::UV_ESM => return self.begin_entry(registers, normal),
            abi::UV_SHARE_PAGE => return self.share(registers, normal),
            abi::UV_UNSHARE_PAGE => return self.unshare(registers),
            abi::UV_UNSHARE_ALL_PAGES => return self.unshare_all(registers),
            abi::UV_ESMB_GET_FILE => return self.get_file(registers),
            _ => return Err(Refusal::UnknownUltracall { number }),
        }
        Ok(Step::Finish(Ok(())))
    }

    fn admit(&self, number: u64, caller: Mode) -> Result<(), Refusal> {
        use Mode::*;
        if abi::signature(ULTRACALLS, number).is_none() {
            return Err(Refusal::UnknownUltracall { number });
        }
        if self.unsupported.contains(&number) {
            return Err(Refusal::Unsupported);
        }
        let for_secure_vms = matches!(
            number,
            abi::UV_SHARE_PAGE
                | abi::UV_UNSHARE_PAGE
                | abi::UV_UNSHARE_ALL_PAGES
                | abi::UV_ESMB_GET_FILE
        );
        match (number, caller) {
            (abi::UV_ESM, NormalKernel | SecureKernel) => Ok(()),
            (abi::UV_ESM, Hypervisor | HostUser) => Err(Refusal::NotFromVm { caller }),
            (abi::UV_ESM, NormalUser | SecureUser) => Err(Refusal::NotFromKernel),
            (abi::UV_ESMB_GET_FILE, SecureUser) => Ok(()),
            (_, SecureKernel) if for_secure_vms => Ok(()),
            (_, SecureUser) if for_secure_vms => Err(Refusal::NotFromKernel),
            _ if for_secure_vms => Err(Refusal::NotFromSvm { caller }),
            (_, Hypervisor) => Ok(()),
            (abi::UV_RETURN, _) => Err(Refusal::ReturnFromOutside { caller }),
            _ => Err(Refusal::NotFromHypervisor { caller }),
        }
    }

    pub(super) fn record(&mut self, registers: &Registers, event: Event) {
        let (lpid, mode, pc) = (registers.hv.lpidr, registers.mode(), registers.pc);
        self.records.push(Record { lpid, mode, pc, event });
    }

    pub(super) fn destroy_svm(&mut self, lpid: u64) {
        if let Some(svm) = self.svms.remove(&lpid) {
            svm.destroy(&mut self.secure);
        }
    }
}

/// A free function, so that the caller can borrow the ultravisor's other fields too.
pub(super) fn find_svm(svms: &mut BTreeMap<u64, Svm>, lpid: u64) -> Result<&mut Svm, Refusal> {
    svms.get_mut(&lpid).ok_or(Refusal::NoSuchSvm { lpid })
}

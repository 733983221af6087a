//! A copy of a PD's guest memory space, which its vCPUs read without the machine's lock.

use std::io;
use std::ops::Range;

use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights};
use hypercall_engine::hedron::{Kernel, PdId, Table};
use hypercall_engine::x86::CpuState;

use super::native::{Quotas, View};
use crate::hedron::soft::{Mirror, page_of};
use hedrun_kvm::Host;
use hedrun_memory::Ram;
use hedrun_x86::Page;

pub struct GuestSpace {
    mirror: Mirror,
    /// Made when a vCPU first runs on KVM.
    pub view: Option<View>,
}

impl GuestSpace {
    pub fn new(kernel: &Kernel, pd: PdId) -> Self {
        Self { mirror: Mirror::new(kernel, pd, Table::Guest), view: None }
    }

    pub fn update(&mut self, kernel: &Kernel, pages: Range<u64>) -> io::Result<()> {
        self.mirror.update(kernel, pages.clone());
        self.view.as_mut().map_or(Ok(()), |view| view.update(&self.mirror.mappings, pages))
    }

    /// The error says why KVM cannot have the memory.
    pub fn show_to_kvm(&mut self, ram: &Ram, host: &Host, quotas: &Quotas) -> Result<(), String> {
        let new = || View::new(ram.clone(), host.vacant_address());
        self.view.get_or_insert_with(new).fill(&self.mirror.mappings, quotas)
    }

    pub fn page(&self, number: u64) -> Option<Page> {
        Some(page_of(&self.mirror.mappings.around(number)?, number))
    }

    pub fn has_memory_at(&self, addresses: Range<u64>) -> bool {
        let pages = addresses.start / PAGE_SIZE..addresses.end / PAGE_SIZE;
        self.mirror.mappings.within(pages).next().is_some()
    }

    /// The lowest guest-physical address that KVM cannot reach.
    pub fn first_hole(&self) -> u64 {
        let mut page = 0;
        for mapping in self.mirror.mappings.within(0..u64::MAX) {
            if mapping.pages.start > page || !mapping.rights.contains(Rights::EXECUTE) {
                break;
            }
            page = mapping.pages.end;
        }
        page * PAGE_SIZE
    }

    /// Guest-physical bytes within one page of RAM.
    pub fn read(&self, ram: &Ram, address: u64, bytes: &mut [u8]) -> Option<()> {
        ram.try_read(self.page(address / PAGE_SIZE)?.address + address % PAGE_SIZE, bytes)
    }

    /// The table at CR3, as PAE paging would load it.
    pub fn pdptes(&self, ram: &Ram, cpu: &CpuState) -> Option<[u64; 4]> {
        let mut entries = [[0; 8]; 4];
        self.read(ram, cpu.cr3 & 0xffff_ffe0, entries.as_flattened_mut())?;
        Some(entries.map(u64::from_le_bytes))
    }
}

impl AsRef<Mirror> for GuestSpace {
    fn as_ref(&self) -> &Mirror {
        &self.mirror
    }
}

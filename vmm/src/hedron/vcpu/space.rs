//! A copy of a PD's guest memory space, which its vCPUs read without the machine's lock.

use std::io;
use std::ops::Range;

use hypercall_engine::hedron::abi::{PAGE_SIZE, Rights};
use hypercall_engine::hedron::{AddressSpace, Kernel, PdId, Table};
use hypercall_engine::x86::CpuState;

use super::native::{Quotas, View};
use hedrun_kvm::Host;
use hedrun_memory::Ram;
use hedrun_x86::interpreter::Page;

#[derive(Default)]
pub struct GuestSpace {
    mappings: AddressSpace,
    /// Made when a vCPU first runs on KVM.
    pub view: Option<View>,
}

impl GuestSpace {
    pub fn new(kernel: &Kernel, pd: PdId) -> Self {
        let mut space = Self::default();
        space.copy(kernel, pd, 0..u64::MAX);
        space
    }

    fn copy(&mut self, kernel: &Kernel, pd: PdId, pages: Range<u64>) {
        let mappings: Vec<_> = kernel.mappings(pd, Table::Guest, pages.clone()).collect();
        self.mappings.replace(pages, &mappings);
    }

    pub fn update(&mut self, kernel: &Kernel, pd: PdId, pages: Range<u64>) -> io::Result<()> {
        self.copy(kernel, pd, pages.clone());
        self.view.as_mut().map_or(Ok(()), |view| view.update(&self.mappings, pages))
    }

    /// The error says why KVM cannot have the memory.
    pub fn show_to_kvm(&mut self, ram: &Ram, host: &Host, quotas: &Quotas) -> Result<(), String> {
        let new = || View::new(ram.clone(), host.vacant_address());
        self.view.get_or_insert_with(new).fill(&self.mappings, quotas)
    }

    pub fn page(&self, number: u64) -> Option<Page> {
        let mapping = self.mappings.within(number..number + 1).next()?;
        Some(Page {
            address: mapping.first_frame * PAGE_SIZE,
            writable: mapping.rights.contains(Rights::WRITE),
            executable: mapping.rights.contains(Rights::EXECUTE),
        })
    }

    /// The lowest guest-physical address that KVM cannot reach.
    pub fn first_hole(&self) -> u64 {
        let mut page = 0;
        for mapping in self.mappings.within(0..u64::MAX) {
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

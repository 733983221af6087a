//! The machine as reports, listings and traces read it.

use hedrun_memory::Ram;
use hypercall_engine::hedron::{CpuId, Kernel, PdId};

use super::address_space::AddressSpace;
use super::history::History;
use crate::debug::Symbols;
use crate::runtime::Pause;

pub struct StateView<'a> {
    pub kernel: &'a Kernel,
    pub ram: &'a Ram,
    pub pause: &'a Pause<CpuId>,
    pub symbols: &'a Symbols,
    pub history: &'a History,
}

impl<'a> StateView<'a> {
    pub fn address_space(&self, pd: PdId) -> AddressSpace<'a> {
        AddressSpace { kernel: self.kernel, ram: self.ram, pd }
    }
}

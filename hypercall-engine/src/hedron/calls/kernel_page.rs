//! Mapping and unmapping kernel pages.

use super::Caller;
use crate::hedron::abi::{Crd, PAGE_SIZE, Rights, Selector, Space, USER_END};
use crate::hedron::objects::PageIn;
use crate::hedron::{Kernel, KpId, PdId, Refusal, Table};

impl Kernel {
    pub(super) fn map_kp(
        &mut self,
        caller: Caller,
        kp: Selector,
        pd: Selector,
        address: u64,
    ) -> Result<(), Refusal> {
        let kp: KpId = self.resolve(caller, kp, Rights::CONTROL)?;
        let pd = self.resolve(caller, pd, Rights::NONE)?;
        self.place_kp(caller, kp, pd, address, Rights::READ_WRITE)
    }

    /// The page goes to the start of the window, and is writable only if the window says so.
    pub(super) fn map_kp_in_window(
        &mut self,
        caller: Caller,
        kp: Selector,
        pd: Selector,
        window: Crd,
    ) -> Result<(), Refusal> {
        let kp: KpId = self.resolve(caller, kp, Rights::CONTROL)?;
        let pd = self.resolve(caller, pd, Rights::NONE)?;
        if window.space() != Some(Space::Memory) || !window.rights().contains(Rights::READ) {
            return Err(Refusal::BadKpWindow { window });
        }
        let address = window.block().base() * PAGE_SIZE;
        self.place_kp(caller, kp, pd, address, window.rights() & Rights::READ_WRITE)
    }

    fn place_kp(
        &mut self,
        caller: Caller,
        kp: KpId,
        pd: PdId,
        address: u64,
        rights: Rights,
    ) -> Result<(), Refusal> {
        if let Some(PageIn { pd, page }) = self.kps[kp].mapping {
            return Err(Refusal::KpMapped { pd, address: page * PAGE_SIZE });
        }
        if !address.is_multiple_of(PAGE_SIZE) {
            return Err(Refusal::Unaligned { address });
        }
        if address >= USER_END {
            return Err(Refusal::NotUserAddress { address, end: USER_END });
        }
        let place = PageIn { pd, page: address / PAGE_SIZE };
        self.reserve(self.cost_of_page(place, Table::Host))?;
        self.remark_on_replacing(caller, place);
        self.kps[kp].mapping = Some(place);
        self.map_kernel_frame(place, self.kps[kp].frame, rights);
        Ok(())
    }

    pub(super) fn unmap_kp(&mut self, caller: Caller, kp: Selector) -> Result<(), Refusal> {
        let kp: KpId = self.resolve(caller, kp, Rights::CONTROL)?;
        let place = self.kps[kp].mapping.take().ok_or(Refusal::KpNotMapped)?;
        self.unmap_page(place);
        Ok(())
    }
}

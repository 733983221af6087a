//! Mapping and unmapping kernel pages.

use super::Caller;
use crate::hedron::abi::{PAGE_SIZE, Rights, Selector, USER_END};
use crate::hedron::heap::cost;
use crate::hedron::objects::PageIn;
use crate::hedron::{Kernel, KpId, Refusal};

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
        if let Some(PageIn { pd, page }) = self.kps[kp].mapping {
            return Err(Refusal::KpMapped { pd, address: page * PAGE_SIZE });
        }
        if !address.is_multiple_of(PAGE_SIZE) {
            return Err(Refusal::Unaligned { address });
        }
        if address >= USER_END {
            return Err(Refusal::NotUserAddress { address });
        }
        self.reserve(2 * cost::MAPPING)?;
        let place = PageIn { pd, page: address / PAGE_SIZE };
        self.remark_on_replacing(caller, place);
        self.kps[kp].mapping = Some(place);
        self.map_kernel_frame(place, self.kps[kp].frame);
        Ok(())
    }

    pub(super) fn unmap_kp(&mut self, caller: Caller, kp: Selector) -> Result<(), Refusal> {
        let kp: KpId = self.resolve(caller, kp, Rights::CONTROL)?;
        let place = self.kps[kp].mapping.take().ok_or(Refusal::KpNotMapped)?;
        self.unmap_page(place);
        Ok(())
    }
}

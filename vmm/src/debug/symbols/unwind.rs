//! The part of x86-64 unwind tables that leads to the caller.

use gimli::{
    BaseAddresses, CfaRule, DebugFrame, EhFrame, RegisterRule, UnwindContext, UnwindSection, X86_64,
};

pub type Reader = gimli::EndianArcSlice<gimli::RunTimeEndian>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Base {
    Rsp,
    Rbp,
}

/// The caller's rsp is `base + offset`, and the other offsets count from there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unwind {
    pub base: Base,
    pub offset: i64,
    /// None in the first function of a thread.
    pub return_address: Option<i64>,
    /// None if the function leaves rbp alone.
    pub rbp: Option<i64>,
}

impl Unwind {
    pub const FRAME_POINTER: Self =
        Self { base: Base::Rbp, offset: 16, return_address: Some(-8), rbp: Some(-16) };
    pub const JUST_CALLED: Self =
        Self { base: Base::Rsp, offset: 8, return_address: Some(-8), rbp: None };
}

pub struct UnwindTables {
    eh_frame: EhFrame<Reader>,
    debug_frame: DebugFrame<Reader>,
    bases: BaseAddresses,
}

impl UnwindTables {
    pub fn new((eh_frame, address): (Reader, u64), debug_frame: Reader) -> Self {
        let bases = BaseAddresses::default().set_eh_frame(address);
        Self { eh_frame: eh_frame.into(), debug_frame: debug_frame.into(), bases }
    }

    pub fn at(&self, address: u64) -> Option<Unwind> {
        self.look_in(&self.eh_frame, address).or_else(|| self.look_in(&self.debug_frame, address))
    }

    fn look_in<T: UnwindSection<Reader>>(&self, table: &T, address: u64) -> Option<Unwind> {
        let mut context = UnwindContext::new();
        let row =
            table.unwind_info_for_address(&self.bases, &mut context, address, T::cie_from_offset);
        let row = row.ok()?;
        let (base, offset) = match *row.cfa() {
            CfaRule::RegisterAndOffset { register: X86_64::RSP, offset } => (Base::Rsp, offset),
            CfaRule::RegisterAndOffset { register: X86_64::RBP, offset } => (Base::Rbp, offset),
            _ => return None,
        };
        let saved = |register| match row.register(register) {
            Some(RegisterRule::Offset(offset)) => Some(offset),
            _ => None,
        };
        Some(Unwind { base, offset, return_address: saved(X86_64::RA), rbp: saved(X86_64::RBP) })
    }
}

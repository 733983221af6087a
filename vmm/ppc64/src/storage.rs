//! Loads and stores. One that faults changes nothing, so it can run again.

use hypercall_engine::pef::Access;

use super::{Cpu, Executed, Stop, Word, bits_of, xer};

const CACHE_BLOCK: usize = 128;

/// Each has a size in bytes.
#[derive(Clone, Copy)]
enum Move {
    Load(u32),
    LoadSigned(u32),
    LoadReversed(u32),
    LoadReserved(u32),
    Store(u32),
    StoreReversed(u32),
    StoreConditional(u32),
}

impl Cpu<'_, '_> {
    /// The forms with a displacement.
    #[inline(always)]
    pub(super) fn load_or_store(&mut self, w: Word) -> Executed {
        use Move::*;
        let (short, update) = (w.si() & !3, w.opcode() & 1 != 0);
        match (w.opcode(), w.bits(30, 31)) {
            (32 | 33, _) => self.transfer(w, Load(4), w.si(), update), // lwz
            (34 | 35, _) => self.transfer(w, Load(1), w.si(), update), // lbz
            (36 | 37, _) => self.transfer(w, Store(4), w.si(), update), // stw
            (38 | 39, _) => self.transfer(w, Store(1), w.si(), update), // stb
            (40 | 41, _) => self.transfer(w, Load(2), w.si(), update), // lhz
            (42 | 43, _) => self.transfer(w, LoadSigned(2), w.si(), update), // lha
            (44 | 45, _) => self.transfer(w, Store(2), w.si(), update), // sth
            (58, 0 | 1) => self.transfer(w, Load(8), short, w.bit(31)), // ld
            (58, 2) => self.transfer(w, LoadSigned(4), short, false),  // lwa
            (62, 0 | 1) => self.transfer(w, Store(8), short, w.bit(31)), // std
            _ => w.unknown(),
        }
    }

    /// Those of opcode 31.
    #[inline(always)]
    pub(super) fn indexed(&mut self, w: Word) -> Option<Executed> {
        use Move::*;
        let with_update = |kind| (kind, w.bit(25));
        let (kind, update) = match w.extended() {
            87 | 119 => with_update(Load(1)),        // lbzx
            279 | 311 => with_update(Load(2)),       // lhzx
            23 | 55 => with_update(Load(4)),         // lwzx
            21 | 53 => with_update(Load(8)),         // ldx
            343 | 375 => with_update(LoadSigned(2)), // lhax
            341 | 373 => with_update(LoadSigned(4)), // lwax
            215 | 247 => with_update(Store(1)),      // stbx
            407 | 439 => with_update(Store(2)),      // sthx
            151 | 183 => with_update(Store(4)),      // stwx
            149 | 181 => with_update(Store(8)),      // stdx
            790 => (LoadReversed(2), false),         // lhbrx
            534 => (LoadReversed(4), false),         // lwbrx
            532 => (LoadReversed(8), false),         // ldbrx
            918 => (StoreReversed(2), false),        // sthbrx
            662 => (StoreReversed(4), false),        // stwbrx
            660 => (StoreReversed(8), false),        // stdbrx
            52 => (LoadReserved(1), false),          // lbarx
            116 => (LoadReserved(2), false),         // lharx
            20 => (LoadReserved(4), false),          // lwarx
            84 => (LoadReserved(8), false),          // ldarx
            694 => (StoreConditional(1), false),     // stbcx.
            726 => (StoreConditional(2), false),     // sthcx.
            150 => (StoreConditional(4), false),     // stwcx.
            214 => (StoreConditional(8), false),     // stdcx.
            1014 => return Some(self.zero_block(w)), // dcbz
            // dcbst, dcbf, dcbtst, dcbt, sync, eieio and icbi: there is one CPU and no cache.
            54 | 86 | 246 | 278 | 598 | 854 | 982 => return Some(Ok(())),
            _ => return None,
        };
        Some(self.transfer(w, kind, self.b(w), update))
    }

    #[inline(always)]
    fn transfer(&mut self, w: Word, kind: Move, offset: u64, update: bool) -> Executed {
        let address = self.a_or_zero(w).wrapping_add(offset);
        let unused = |size: u32| 64 - 8 * size;
        match kind {
            Move::Load(size) => self.r.gpr[w.rt()] = self.load(address, size)?,
            Move::LoadSigned(size) => {
                let at_top = (self.load(address, size)? << unused(size)) as i64;
                self.r.gpr[w.rt()] = (at_top >> unused(size)) as u64;
            }
            Move::LoadReversed(size) => {
                self.r.gpr[w.rt()] = self.load(address, size)?.swap_bytes() >> unused(size);
            }
            Move::Store(size) => self.store(address, size, self.s(w))?,
            Move::StoreReversed(size) => {
                self.store(address, size, self.s(w).swap_bytes() >> unused(size))?;
            }
            Move::LoadReserved(size) | Move::StoreConditional(size)
                if !address.is_multiple_of(size.into()) =>
            {
                return Err(Stop::UnalignedReservation { address });
            }
            Move::LoadReserved(size) => {
                self.r.gpr[w.rt()] = self.load(address, size)?;
                self.reservation = Some(address);
            }
            Move::StoreConditional(size) => {
                let reserved = self.reservation.take() == Some(address);
                if reserved {
                    self.store(address, size, self.s(w))?;
                }
                self.set_cr_field(0, bits_of([false, false, reserved, self.r.xer & xer::SO != 0]));
            }
        }
        if update {
            self.r.gpr[w.ra()] = address;
        }
        Ok(())
    }

    fn zero_block(&mut self, w: Word) -> Executed {
        let address = self.a_or_zero(w).wrapping_add(self.b(w)) & !(CACHE_BLOCK as u64 - 1);
        Ok(self.memory.write(address, [0; CACHE_BLOCK])?)
    }

    #[inline(always)]
    fn load(&mut self, address: u64, size: u32) -> Result<u64, Stop> {
        Ok(match size {
            1 => u8::from_le_bytes(self.memory.read(address, Access::Load)?).into(),
            2 => u16::from_le_bytes(self.memory.read(address, Access::Load)?).into(),
            4 => u32::from_le_bytes(self.memory.read(address, Access::Load)?).into(),
            _ => u64::from_le_bytes(self.memory.read(address, Access::Load)?),
        })
    }

    #[inline(always)]
    fn store(&mut self, address: u64, size: u32, value: u64) -> Executed {
        Ok(match size {
            1 => self.memory.write(address, [value as u8]),
            2 => self.memory.write(address, (value as u16).to_le_bytes()),
            4 => self.memory.write(address, (value as u32).to_le_bytes()),
            _ => self.memory.write(address, value.to_le_bytes()),
        }?)
    }
}

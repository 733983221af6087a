//! System calls, the MSR and the special registers. No instruction changes MSR[S].

use hypercall_engine::pef::abi::msr;

use super::{Cpu, Executed, Stop, Word};

/// POWER9 DD2.3, the first with the Protected Execution Facility.
const PROCESSOR_VERSION: u64 = 0x004e_1203;

mod spr {
    pub const XER: u32 = 1;
    pub const LR: u32 = 8;
    pub const CTR: u32 = 9;
    pub const DSISR: u32 = 18;
    pub const DAR: u32 = 19;
    pub const DEC: u32 = 22;
    pub const SRR0: u32 = 26;
    pub const SRR1: u32 = 27;
    pub const TB: u32 = 268;
    pub const TBU: u32 = 269;
    pub const SPRG0: u32 = 272;
    pub const SPRG3: u32 = 275;
    pub const PVR: u32 = 287;
    pub const HSPRG0: u32 = 304;
    pub const HSPRG1: u32 = 305;
    pub const HDSISR: u32 = 306;
    pub const HDAR: u32 = 307;
    pub const HDEC: u32 = 310;
    pub const HSRR0: u32 = 314;
    pub const HSRR1: u32 = 315;
    pub const LPIDR: u32 = 319;
    pub const ASDR: u32 = 816;
}

impl Cpu<'_, '_> {
    pub(super) fn system_call(&mut self, w: Word) -> Executed {
        match w.bits(20, 26) {
            level @ 0..=2 if w.bit(30) => Err(Stop::SystemCall { level }),
            _ => w.unknown(),
        }
    }

    /// The rest of opcode 31.
    pub(super) fn system(&mut self, w: Word) -> Executed {
        match w.extended() {
            4 | 68 => self.trap(w, w.extended() == 68, self.b(w)), // tw, td
            339 | 371 => self.move_from_special(w),                // mfspr, mftb
            467 => self.move_to_special(w),                        // mtspr
            83 => {
                self.require(false)?; // mfmsr
                self.r.gpr[w.rt()] = self.r.msr;
                Ok(())
            }
            178 => {
                self.require(false)?; // mtmsrd
                let changed = if w.bit(15) { msr::EE | msr::RI } else { !(msr::HV | msr::LE) };
                self.set_msr(self.r.msr & !changed | self.s(w) & changed)
            }
            // tlbiel, tlbie and tlbsync: no translation is cached while the hypervisor runs.
            274 | 306 | 566 => self.require(false),
            _ => self.condition(w),
        }
    }

    /// rfid and hrfid.
    pub(super) fn return_from_interrupt(&mut self, w: Word) -> Executed {
        let from_hypervisor = w.extended() == 274;
        self.require(from_hypervisor)?;
        let (address, wanted) = match from_hypervisor {
            true => (self.r.hv.hsrr0, self.r.hv.hsrr1),
            false => (self.r.srr0, self.r.srr1),
        };
        self.next = address & !3;
        self.set_msr(wanted & (self.r.msr | !msr::HV))
    }

    fn set_msr(&mut self, wanted: u64) -> Executed {
        /// In SRR1 these tell the cause of an interrupt.
        const CAUSE: u64 = 0x783f_0000;
        if wanted & (msr::KERNEL | msr::IR | msr::DR) != msr::KERNEL {
            return Err(Stop::UnsupportedMode { msr: wanted });
        }
        let forced = if wanted & msr::PR != 0 { msr::EE } else { 0 };
        self.r.msr = wanted & !(CAUSE | msr::S) | self.r.msr & msr::S | forced;
        Err(Stop::Pause)
    }

    fn require(&self, hypervisor: bool) -> Executed {
        let allowed = self.r.msr & msr::PR == 0 && (!hypervisor || self.r.msr & msr::HV != 0);
        if allowed { Ok(()) } else { Err(Stop::Privileged) }
    }

    fn special_number(&self, w: Word) -> Result<u32, Stop> {
        let number = w.bits(16, 20) << 5 | w.bits(11, 15);
        if number & 0x10 != 0 {
            self.require(number >= spr::HSPRG0)?;
        }
        Ok(number)
    }

    fn plain_special(&mut self, number: u32) -> Option<&mut u64> {
        let r = &mut *self.r;
        Some(match number {
            spr::XER => &mut r.xer,
            spr::LR => &mut r.lr,
            spr::CTR => &mut r.ctr,
            spr::DSISR => &mut r.dsisr,
            spr::DAR => &mut r.dar,
            spr::SRR0 => &mut r.srr0,
            spr::SRR1 => &mut r.srr1,
            spr::SPRG0..=spr::SPRG3 => &mut r.sprg[(number - spr::SPRG0) as usize],
            spr::HSPRG0 | spr::HSPRG1 => &mut r.hv.hsprg[(number - spr::HSPRG0) as usize],
            spr::HDSISR => &mut r.hv.hdsisr,
            // With translation off, the effective address of a fault is the guest's real one.
            spr::HDAR | spr::ASDR => &mut r.hv.hdar,
            spr::HSRR0 => &mut r.hv.hsrr0,
            spr::HSRR1 => &mut r.hv.hsrr1,
            spr::LPIDR => &mut r.hv.lpidr,
            _ => return None,
        })
    }

    fn move_from_special(&mut self, w: Word) -> Executed {
        let now = self.r.timebase;
        let left = |deadline: u64| {
            (deadline.wrapping_sub(now) as i64).clamp(i32::MIN.into(), i32::MAX.into()) as u64
        };
        self.r.gpr[w.rt()] = match self.special_number(w)? {
            spr::TB => now,
            spr::TBU => now >> 32,
            spr::PVR => PROCESSOR_VERSION,
            spr::DEC => left(self.r.dec_deadline),
            spr::HDEC => left(self.r.hv.hdec_deadline),
            number => *self.plain_special(number).ok_or(Stop::Unknown { word: w.0 })?,
        };
        Ok(())
    }

    fn move_to_special(&mut self, w: Word) -> Executed {
        let (number, value) = (self.special_number(w)?, self.s(w));
        let deadline = match number {
            spr::DEC => &mut self.r.dec_deadline,
            spr::HDEC => &mut self.r.hv.hdec_deadline,
            _ => {
                let width = match number {
                    spr::XER => u32::MAX.into(),
                    spr::LPIDR => hypercall_engine::pef::abi::LPIDS - 1,
                    _ => u64::MAX,
                };
                *self.plain_special(number).ok_or(Stop::Unknown { word: w.0 })? = value & width;
                return Ok(());
            }
        };
        *deadline = self.r.timebase.saturating_add_signed((value as i32).into());
        Err(Stop::Pause)
    }
}

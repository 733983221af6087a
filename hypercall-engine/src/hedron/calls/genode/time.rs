//! The time that ECs have run, and that of the SCs and ECs that are gone.

use crate::hedron::abi::{Rights, Selector};
use crate::hedron::calls::Caller;
use crate::hedron::hypercall::TimeKind;
use crate::hedron::{CpuId, EcId, Kernel, Output, Refusal, Sc, ScId};

/// In ticks.
#[derive(Clone, Copy, Default)]
pub struct Stopwatch {
    total: u64,
    /// What a hypercall has last returned.
    reported: u64,
}

/// In ticks. Of an SC or EC that is gone, only the time that no one has asked for counts.
#[derive(Clone, Copy, Default)]
pub struct CpuTimes {
    proxies: u64,
    ended_scs: u64,
    ended_ecs: u64,
    /// The EC that has the CPU, and since when.
    charged: Option<(EcId, u64)>,
}

impl CpuTimes {
    pub fn add_sc(&mut self, sc: &Sc) {
        let sum = if sc.is_proxy { &mut self.proxies } else { &mut self.ended_scs };
        *sum = sum.wrapping_add(sc.consumed.saturating_sub(sc.reported));
    }

    pub fn add_ec(&mut self, time: Stopwatch) {
        self.ended_ecs = self.ended_ecs.wrapping_add(time.total - time.reported);
    }
}

impl Kernel {
    /// To be called with each choice of what a CPU runs.
    pub(in crate::hedron) fn charge_ec(&mut self, cpu: CpuId, next: Option<EcId>) {
        let previous = self.cpus[cpu.index()].times.charged;
        if previous.map(|(ec, _)| ec) == next {
            return;
        }
        let now = self.now();
        self.cpus[cpu.index()].times.charged = next.map(|ec| (ec, now));
        if let Some((id, since)) = previous
            && let Some(ec) = self.ecs.get_mut(id)
        {
            ec.time.total += now.saturating_sub(since);
        }
    }

    fn report_time(&mut self, ec: EcId) -> u64 {
        let time = &mut self.ecs[ec].time;
        time.reported = time.total;
        time.total
    }

    pub(super) fn ec_time(&mut self, caller: Caller, ec: Selector) -> Result<Output, Refusal> {
        let ec = self.resolve(caller, ec, Rights::NONE)?;
        let ticks = self.report_time(ec);
        Ok(Output::Microseconds(self.microseconds(ticks)))
    }

    /// An idle SC stands for its CPU.
    pub(super) fn sc_times(
        &mut self,
        caller: Caller,
        sc: Selector,
        kind: TimeKind,
    ) -> Result<Output, Refusal> {
        let id: ScId = self.resolve(caller, sc, Rights::CONTROL)?;
        let sc = &mut self.scs[id];
        let of_cpu = Some(self.cpus[sc.cpu.index()].times).filter(|_| sc.ec.is_none());
        sc.reported = sc.consumed;
        let sc = match (of_cpu, kind) {
            (None, _) | (_, TimeKind::Own) => self.consumed_microseconds(id),
            (Some(times), TimeKind::CrossCpu) => self.microseconds(times.proxies),
            (Some(times), _) => self.microseconds(times.ended_scs),
        };
        let TimeKind::WithEc(ec) = kind else { return Ok(Output::Microseconds(sc)) };
        let ticks = match of_cpu.map(|times| times.ended_ecs) {
            Some(ticks @ 1..) => ticks,
            _ => self.object_at(caller.pd, ec, Rights::NONE).map_or(0, |ec| self.report_time(ec)),
        };
        Ok(Output::Times { sc, ec: self.microseconds(ticks) })
    }
}

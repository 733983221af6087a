//! Calls to a portal on another CPU. A proxy SC there runs the call, while the caller's own SCs wait.

use crate::hedron::abi::Rights;
use crate::hedron::{Activity, CpuId, EcId, Kernel, PtId, Request, Sc};

impl Kernel {
    /// Where the EC's calls can go without another proxy.
    pub(in crate::hedron) fn sending_cpu(&self, id: EcId) -> CpuId {
        let ec = &self.ecs[id];
        ec.proxy.map_or(ec.cpu, |proxy| self.scs[proxy].cpu)
    }

    pub(in crate::hedron) fn may_cross_cpus(&self, sender: EcId, request: Request) -> bool {
        match request {
            Request::Call { portal, .. } => {
                self.object_at::<PtId>(self.ecs[sender].pd, portal, Rights::PT_CROSS_CPU).is_ok()
            }
            Request::OutOfMemory(_) => true,
            Request::Event(_) => false,
        }
    }

    /// A proxy that finds the handler on yet another CPU hands the call back.
    pub(in crate::hedron) fn send_on(&mut self, sender: EcId, cpu: CpuId) {
        if self.ecs[sender].proxy.is_some() {
            return self.end_proxy(sender);
        }
        let home = &self.cpus[self.ecs[sender].cpu.index()];
        let Sc { priority, quantum, left, .. } = self.scs[home.current];
        let proxy = Sc { quantum, left, is_proxy: true, ..Sc::new(Some(sender), cpu, priority) };
        self.ecs[sender].proxy = Some(self.start_sc(proxy));
    }

    fn end_proxy(&mut self, id: EcId) {
        if let Some(proxy) = self.ecs[id].proxy.take() {
            self.scs[proxy].destroyed = true;
            self.unpark(id);
        }
    }

    /// Whether the CPU's current SC must leave the EC alone. An SC that is destroyed then ends.
    pub(in crate::hedron) fn is_out_of_reach(&mut self, cpu: CpuId, id: EcId) -> bool {
        let (current, ec) = (self.cpus[cpu.index()].current, &self.ecs[id]);
        match ec.proxy {
            Some(proxy) if proxy != current => true,
            Some(_)
                if matches!(ec.activity, Activity::Sending(_) | Activity::AwaitingReply { .. }) =>
            {
                false
            }
            Some(_) => {
                self.end_proxy(id);
                true
            }
            None => self.scs[current].ec == Some(id) && self.ends_at_wait(current),
        }
    }
}

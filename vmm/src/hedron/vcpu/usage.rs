//! Where the time of vCPUs has gone, for `--trace-summary`.

use std::collections::BTreeMap;
use std::fmt::Write;

use hedrun_kvm::Exit;
use hypercall_engine::hedron::EcId;

use crate::tsc::Tsc;

/// Later ones share a row, so that no guest can fill the host's memory with them.
const VCPUS_LISTED: usize = 64;

/// Why the software CPU runs a guest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InSoftware {
    ExactMode,
    BeforeVm,
    AroundExits,
    Stepped,
    Obstacle,
}

const IN_SOFTWARE: [&str; 5] = [
    "in exact mode",
    "before it had run long without an exit",
    "at exits and just after them",
    "under the monitor trap flag or an NMI window",
    "because KVM could not run it",
];
const DEPARTURES: [&str; 7] = [
    "a port",
    "an MSR",
    "missing or protected memory",
    "hlt",
    "a timer, a recall or an interrupt window",
    "a triple fault",
    "a state or an instruction that KVM could not run",
];

#[derive(Clone, Copy, Default)]
pub struct Usage {
    /// In TSC ticks.
    on_kvm: u64,
    in_software: [u64; IN_SOFTWARE.len()],
    departures: [u64; DEPARTURES.len()],
}

impl Usage {
    pub fn ran_in_software(&mut self, why: InSoftware, ticks: u64) {
        self.in_software[why as usize] += ticks;
    }

    pub fn on_kvm(&self) -> u64 {
        self.on_kvm
    }

    pub fn ran_on_kvm(&mut self, ticks: u64, exit: Exit) {
        self.on_kvm += ticks;
        self.departures[match exit {
            Exit::PortRead { .. } | Exit::PortWrite { .. } => 0,
            Exit::Msr { .. } => 1,
            Exit::MmioRead { .. } | Exit::MmioWrite { .. } | Exit::MemoryFault => 2,
            Exit::Halt => 3,
            Exit::Interrupted { .. } => 4,
            Exit::TripleFault => 5,
            Exit::EmulationFailed | Exit::InternalError | Exit::FailedEntry | Exit::Refused => 6,
        }] += 1;
    }

    fn add(&mut self, other: &Self) {
        self.on_kvm += other.on_kvm;
        let sums = self.in_software.iter_mut().chain(&mut self.departures);
        sums.zip(other.in_software.iter().chain(&other.departures)).for_each(|(sum, n)| *sum += n);
    }

    fn describe(&self, name: &str, tsc: Tsc) -> String {
        let seconds = |ticks| tsc.duration(ticks).as_secs_f64();
        let in_software: u64 = self.in_software.iter().sum();
        let mut text = format!(
            "{name} ran {:.6} s on KVM ({:.1}%) and {:.6} s in software\n",
            seconds(self.on_kvm),
            100.0 * self.on_kvm as f64 / (self.on_kvm + in_software).max(1) as f64,
            seconds(in_software)
        );
        for (why, ticks) in IN_SOFTWARE.iter().zip(self.in_software).filter(|row| row.1 > 0) {
            let _ = writeln!(text, "  {:.6} s in software {why}", seconds(ticks));
        }
        for (why, count) in DEPARTURES.iter().zip(self.departures).filter(|row| row.1 > 0) {
            let times = if count == 1 { "time" } else { "times" };
            let _ = writeln!(text, "  left KVM {count} {times} for {why}");
        }
        text
    }
}

#[derive(Default)]
pub struct Usages {
    listed: BTreeMap<EcId, Usage>,
    others: Option<Usage>,
}

impl Usages {
    pub fn add(&mut self, ec: EcId, usage: &Usage) {
        match self.listed.len() < VCPUS_LISTED || self.listed.contains_key(&ec) {
            true => self.listed.entry(ec).or_default().add(usage),
            false => self.others.get_or_insert_default().add(usage),
        }
    }

    /// Whole lines. Empty if no vCPU has run.
    pub fn describe(&self, tsc: Tsc) -> String {
        let listed = self.listed.iter().map(|(ec, it)| it.describe(&format!("{ec} (vCPU)"), tsc));
        listed.chain(self.others.map(|it| it.describe("The other vCPUs", tsc))).collect()
    }
}

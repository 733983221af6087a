//! The machine that a roottask's test asks for.

use std::time::Duration;

use hedrun_devices::vfio::HostAddress;
use hypercall_engine::hedron::Api;

use crate::hedron::Device;

/// Reads the words that follow the roottask's file in `hedrun run`. The error is one line.
pub type ParseSetup = fn(&[String]) -> Result<Setup, String>;

pub struct Setup {
    pub api: Api,
    pub cpus: u8,
    pub memory: u64,
    pub iommu: bool,
    pub devices: Vec<Device>,
    pub host_devices: Vec<HostAddress>,
    pub modules: Vec<String>,
    pub args: Vec<String>,
    pub timeout: Option<Duration>,
}

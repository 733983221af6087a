//! What a command line of `hedrun run` asks for, found without running it.

use std::ffi::OsString;
use std::time::Duration;

use clap::Parser;
use hedrun_devices::vfio::HostAddress;
use hypercall_engine::hedron::Api;

use super::{ApiChoice, Run};
use crate::hedron::Device;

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

#[derive(Parser)]
#[command(disable_help_flag = true, no_binary_name = true)]
struct Words {
    #[command(flatten)]
    run: Run,
}

impl Run {
    /// `words` are what follows `hedrun run`. The error is one line.
    pub fn from_words(words: Vec<OsString>) -> Result<Self, String> {
        Words::try_parse_from(words).map(|words| words.run).map_err(|error| {
            let text = error.to_string();
            text.lines().next().unwrap_or_default().trim_start_matches("error: ").to_owned()
        })
    }
}

impl Setup {
    /// `words` are what follows the roottask's file.
    pub fn parse(words: &[String]) -> Result<Self, String> {
        let line = ["roottask"].into_iter().chain(words.iter().map(String::as_str));
        let Run { modules, args, machine, .. } = Run::from_words(line.map(Into::into).collect())?;
        let ApiChoice::Speak(api) = machine.api else {
            return Err("`--api list` runs nothing".into());
        };
        let texts =
            |words: Vec<OsString>| words.iter().map(|w| w.to_string_lossy().into()).collect();
        Ok(Self {
            api,
            cpus: machine.cpus,
            memory: machine.memory,
            iommu: machine.iommu,
            devices: machine.devices,
            host_devices: machine.vfio,
            modules: texts(modules),
            args: texts(args),
            timeout: machine.limits.timeout,
        })
    }
}

//! What a command line of `hedrun run` asks for, found without running it.

use std::ffi::OsString;

use clap::Parser;

use super::{ApiChoice, Run};
use crate::conform::Setup;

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

/// `words` are what follows the roottask's file.
pub fn parse_setup(words: &[String]) -> Result<Setup, String> {
    let line = ["roottask"].into_iter().chain(words.iter().map(String::as_str));
    let Run { modules, args, machine, .. } = Run::from_words(line.map(Into::into).collect())?;
    let ApiChoice::Speak(api) = machine.api else {
        return Err("`--api list` runs nothing".into());
    };
    let texts = |words: Vec<OsString>| words.iter().map(|w| w.to_string_lossy().into()).collect();
    Ok(Setup {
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

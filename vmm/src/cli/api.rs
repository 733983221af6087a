//! `--api`.

use std::io::{self, Write};
use std::str::FromStr;

use hypercall_engine::hedron::Api;

use crate::error::{Context, Error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ApiChoice {
    Speak(Api),
    List,
}

impl FromStr for ApiChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text == "list" {
            return Ok(Self::List);
        }
        let is_named =
            |api: &&Api| [Some(api.name()), api.name().strip_suffix(".0")].contains(&Some(text));
        Api::ALL.iter().find(is_named).map(|api| Self::Speak(*api)).ok_or_else(|| {
            let names: Vec<_> = Api::ALL.iter().map(|api| api.name()).collect();
            format!("hedrun speaks {}. `--api list` describes them", names.join(", "))
        })
    }
}

pub fn list() -> Result<u8, Error> {
    let line = |api: &Api| {
        let default = if *api == Api::default() { " (the default)" } else { "" };
        format!("{api:<17}{}{default}\n", api.summary())
    };
    let text: String = Api::ALL.iter().map(line).collect();
    io::stdout().write_all(text.as_bytes()).cannot("write to standard output")?;
    Ok(0)
}

/// Refuses a machine that this dialect's kernel could not use.
pub fn check_machine(api: Api, cpus: u8, iommu: bool) -> Result<(), Error> {
    let problem = if usize::from(cpus) > api.max_cpus() {
        format!("--cpus {cpus}: API {api} has at most {} CPUs", api.max_cpus())
    } else if iommu && !api.drives_iommu() {
        format!("API {api} has no IOMMU, so it goes with neither --iommu nor --vfio")
    } else {
        return Ok(());
    };
    Err(Error::Usage(problem))
}

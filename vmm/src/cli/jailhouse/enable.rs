//! `hedrun jailhouse enable`.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, thread};

use clap::Args;

use super::client::{Client, refuse};
use crate::cli::cell::MachineOptions;
use crate::ending::STATUS_ERROR;
use crate::error::{Context, Error};
use crate::image::Image;
use crate::jailhouse::{Boot, Item, largest_item, read_system};

/// Tells a process that it is the machine, which another one has started.
const IN_BACKGROUND: &str = "HEDRUN_IN_BACKGROUND";

#[derive(Args)]
pub struct Enable {
    /// A binary system configuration of revision 10, 12, 13 or 14
    #[arg(value_name = "SYSCONFIG")]
    system: PathBuf,
    /// Stay until the machine ends, with COM1 on standard input too
    #[arg(long)]
    foreground: bool,
    /// Run this flat image at address 0 of the root cell, to manage cells by hypercalls. The
    /// machine then ends when nothing can run any more
    #[arg(long, value_name = "IMAGE")]
    root: Option<PathBuf>,
    #[command(flatten)]
    machine: MachineOptions,
}

impl Enable {
    pub fn execute(self, client: &Client) -> Result<u8, Error> {
        if client.is_enabled() {
            let reason = format!("a machine runs at {} already", client.socket.display());
            return Ok(refuse("JAILHOUSE_ENABLE", libc::EBUSY, &reason));
        }
        if !self.foreground && env::var_os(IN_BACKGROUND).is_none() {
            return start_in_background(client);
        }
        let system = read_system(&self.system)?;
        let image =
            self.root.map(|path| Image::open(&path, largest_item(&system.root))).transpose()?;
        let boot = image
            .map_or(Boot::Idle, |image| Boot::Root(Item { image, address: 0, may_be_code: true }));
        self.machine.run((system, true), boot, Some(client.socket.clone()), self.foreground)
    }
}

/// Returns once the machine listens, or has ended and said why.
fn start_in_background(client: &Client) -> Result<u8, Error> {
    let start = || {
        let mut command = Command::new(env::current_exe()?);
        command.args(env::args_os().skip(1)).env(IN_BACKGROUND, "1").stdin(Stdio::null());
        // Ctrl-C at a later command is not meant for the machine.
        let mut machine = command.process_group(0).spawn()?;
        loop {
            if let Some(status) = machine.try_wait()? {
                return std::io::Result::Ok(status.code().map_or(STATUS_ERROR, |code| code as u8));
            }
            if client.is_enabled() {
                return Ok(0);
            }
            thread::sleep(Duration::from_millis(1));
        }
    };
    start().cannot("start a machine")
}

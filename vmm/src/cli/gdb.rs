//! `hedrun gdb`.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::process::Command;

use clap::Args;

use crate::debug::gdb::{Address, INFERIORS_COMMAND};
use crate::error::{Context, Error};

pub const EXAMPLES: &str = "\
Examples:
  hedrun run roottask.elf --module server.elf --gdb 1234
  hedrun gdb 1234 roottask.elf -ex 'break serve' -ex continue";

#[derive(Args)]
pub struct Gdb {
    /// What was given to --gdb
    address: Address,
    /// The roottask's file, and other arguments for gdb
    #[arg(value_name = "ARGS", trailing_var_arg = true, allow_hyphen_values = true)]
    arguments: Vec<OsString>,
}

impl Gdb {
    pub fn execute(self) -> Result<u8, Error> {
        let mut target = OsString::from("target remote ");
        match self.address {
            // gdb takes brackets to mean IPv6.
            Address::Tcp { host, port } if host.contains(':') => {
                target.push(format!("[{host}]:{port}"))
            }
            Address::Tcp { host, port } => target.push(format!("{host}:{port}")),
            Address::Unix(path) => target.push(path),
        }
        let commands = [
            // The programs are files of this host, and all of them run whenever one does.
            "set sysroot".into(),
            "set schedule-multiple on".into(),
            target,
            // Until its first step, gdb takes each stop of this inferior for a part of connecting.
            "stepi 0".into(),
            format!("monitor {INFERIORS_COMMAND}").into(),
            // gdb learns of inferiors from the list of threads. This makes each ask for its registers' layout.
            "thread apply all -q unset tdesc filename".into(),
            "inferior 1".into(),
        ];
        let mut gdb = Command::new("gdb");
        gdb.args(commands.into_iter().flat_map(|command| ["-ex".into(), command]));
        Err(gdb.args(self.arguments).exec()).cannot("start gdb")
    }
}

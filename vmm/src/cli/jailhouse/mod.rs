//! `hedrun jailhouse`: the verbs of upstream's command, for a machine behind a control socket.

mod cell;
mod check;
mod client;
mod enable;
mod script;

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use clap::{Args, Subcommand};
use client::{Client, print};
pub use script::tidy_command_line;

use crate::error::Error;
use crate::jailhouse::{Request, escaped};

pub const EXAMPLES: &str = "\
Examples:
  alias jailhouse='hedrun jailhouse'
  jailhouse enable qemu-x86.cell
  jailhouse cell create apic-demo.cell
  jailhouse cell load apic-demo apic-demo.bin -s con-virtual -a 0x1000
  jailhouse cell start apic-demo
  jailhouse disable

Exit status:
  1    Jailhouse refused; the next line says why
  2    bad usage
  125  hedrun could not do it: a bad file, no KVM, a host error";

#[derive(Args)]
pub struct Jailhouse {
    /// The machine's control socket. Default: $HEDRUN_SOCKET, or else one for this user
    #[arg(long, value_name = "PATH", global = true)]
    socket: Option<PathBuf>,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Start a machine in the background. Its COM1 goes to this standard output
    Enable(Box<enable::Enable>),
    /// Destroy all cells and end the machine
    Disable,
    /// Print the hypervisor's console
    Console {
        /// Go on until the machine ends
        #[arg(short, long)]
        follow: bool,
    },
    /// Manage cells
    #[command(subcommand)]
    Cell(cell::Verb),
    /// Work with configurations
    #[command(subcommand)]
    Config(ConfigVerb),
    /// Run a shell script, however it was saved, in which `jailhouse` means this command
    Script(script::Script),
}

#[derive(Subcommand)]
enum ConfigVerb {
    /// Look for memory regions that overlap, and warn of further mistakes
    Check(check::Check),
}

impl Jailhouse {
    /// The words that clap leaves to hedrun.
    #[cfg(feature = "fuzzing")]
    pub fn has_bad_words(&self) -> bool {
        let Verb::Cell(cell::Verb::Load { words }) = &self.verb else { return false };
        cell::parse_load(words.clone()).is_err()
    }

    pub fn execute(self) -> Result<u8, Error> {
        let client = || Client::new(self.socket.clone());
        match self.verb {
            Verb::Enable(enable) => enable.execute(&client()?),
            Verb::Disable => {
                let client = client()?;
                let status = client.command("DISABLE", &Request::Disable {})?;
                if status == 0 {
                    client.await_end();
                }
                Ok(status)
            }
            Verb::Console { follow } => console(&client()?, follow),
            Verb::Cell(verb) => verb.execute(client()?),
            Verb::Config(ConfigVerb::Check(check)) => check.execute(),
            Verb::Script(script) => script.execute(self.socket),
        }
    }
}

fn console(client: &Client, follow: bool) -> Result<u8, Error> {
    const PERIOD: Duration = Duration::from_millis(50);
    if !client.is_enabled() {
        return Ok(client.not_enabled("CONSOLE"));
    }
    let mut from = 0;
    loop {
        let answer = match client.ask(&Request::Console { from }) {
            Err(_) if follow && !client.is_enabled() => return Ok(0),
            answer => answer?,
        };
        print(&escaped(answer["text"].as_str().unwrap_or_default().as_bytes()))?;
        from = answer["next"].as_u64().unwrap_or(from);
        if !follow {
            return Ok(0);
        }
        thread::sleep(PERIOD);
    }
}

//! `hedrun ctl`.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use crate::debug::control::{ask, to_text};
use crate::error::{Context, Error};
use crate::hedron::Request;
use crate::message::Printable;

#[derive(Args)]
pub struct Ctl {
    /// What the machine was given with --control
    socket: PathBuf,
    /// Print the answer as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    request: Request,
}

impl Ctl {
    pub fn execute(self) -> Result<u8, Error> {
        let answer = ask(&self.socket, &json!(self.request))?
            .map_err(|refusal| io::Error::other(Printable(refusal).to_string()))
            .cannot("do that")?;
        let text = if self.json { format!("{answer}\n") } else { to_text(&answer) };
        io::stdout().write_all(text.as_bytes()).cannot("write to standard output")?;
        Ok(0)
    }
}

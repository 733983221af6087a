//! `hedrun ctl`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use base64ct::{Base64, Encoding};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use crate::debug::control::{ask, to_text};
use crate::error::{Context, Error};
use crate::hedron::{Query, Request};
use crate::message::Printable;
use crate::screen::Format;

#[derive(Args)]
pub struct Ctl {
    /// What the machine was given with --control
    socket: PathBuf,
    /// Print the answer as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    Request(Request),
    /// Save the screen to a .png or .txt file, or without one print its text
    Screenshot { file: Option<PathBuf> },
}

impl Ctl {
    pub fn execute(self) -> Result<u8, Error> {
        let (request, file) = match self.command {
            Command::Request(request) => (request, None),
            Command::Screenshot { file } => {
                let format = file.as_deref().map_or(Ok(Format::Txt), Format::of)?;
                (Request::Query(Query::Screenshot { format }), file.zip(Some(format)))
            }
        };
        let answer = ask(&self.socket, &json!(request))?
            .map_err(|refusal| io::Error::other(Printable(refusal).to_string()))
            .cannot("do that")?;
        if let Some((path, format)) = file {
            return save(&path, format, &answer).map(|()| 0);
        }
        let text = if self.json { format!("{answer}\n") } else { to_text(&answer) };
        io::stdout().write_all(text.as_bytes()).cannot("write to standard output")?;
        Ok(0)
    }
}

fn save(path: &Path, format: Format, answer: &Value) -> Result<(), Error> {
    let bytes = answer.as_str().and_then(|text| match format {
        Format::Txt => Some(text.into()),
        Format::Png => Base64::decode_vec(text).ok(),
    });
    let bytes = bytes.ok_or_else(|| io::Error::other("the machine's answer is no screenshot"));
    bytes
        .and_then(|bytes| std::fs::write(path, bytes))
        .cannot(format_args!("write {}", Printable(path.display())))
}

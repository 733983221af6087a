//! `hedrun jailhouse cell`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::thread;
use std::time::Duration;

use clap::{Args, Subcommand};
use serde_json::Value;

use super::client::{Client, print, status_of};
use crate::cli::cell::{create, parse_number};
use crate::error::{Context, Error};
use crate::image::Image;
use crate::jailhouse::{
    self, CellName, CellRow, PARAMETERS, Piece, Request, largest_item, read_cell,
};
use crate::message::Printable;

#[derive(Subcommand)]
pub enum Verb {
    /// Create a cell, under the lowest free id
    Create {
        #[arg(value_name = "CELLCONFIG")]
        config: PathBuf,
    },
    /// List the cells
    List,
    /// Stop a cell and put files or strings into it
    #[command(override_usage = "hedrun jailhouse cell load { ID | [--name] NAME } \
        { IMAGE | { -s | --string } STRING } [{ -a | --address } ADDRESS] ...")]
    Load {
        #[arg(required = true, allow_hyphen_values = true, trailing_var_arg = true, hide = true)]
        words: Vec<OsString>,
    },
    /// Start a cell, or start it again
    Start(Which),
    /// Stop a cell
    Shutdown(Which),
    /// Stop a cell and give all that it has back to the root
    Destroy(Which),
    /// Show a cell's exits: each second on a terminal, otherwise once
    Stats(Which),
    /// Create a cell, and start Linux in it
    Linux(Linux),
}

#[derive(Args)]
pub struct Which {
    /// Take CELL as a name even if it is a number
    #[arg(long)]
    name: bool,
    /// An id or a name
    cell: String,
}

#[derive(Args)]
pub struct Linux {
    #[arg(value_name = "CELLCONFIG")]
    config: PathBuf,
    /// A bzImage with CONFIG_JAILHOUSE_GUEST
    kernel: PathBuf,
    #[arg(short, long, value_name = "FILE")]
    initrd: Option<PathBuf>,
    #[arg(short, long, default_value = "", allow_hyphen_values = true, hide_default_value = true)]
    cmdline: String,
    /// Only write the boot parameters, for upstream's linux-loader.bin
    #[arg(short, long, value_name = "PARAMS_FILE")]
    write_params: Option<PathBuf>,
    /// Leave at least this many times the kernel's size for it to unpack
    #[arg(short, long, value_name = "FACTOR", default_value_t = 0, hide_default_value = true)]
    kernel_decomp_factor: u32,
    #[arg(short, long, value_parser = ["x86", "x86_64"])]
    arch: Option<String>,
    /// Ignored, as on any x86 machine
    #[arg(short, long)]
    dtb: Option<PathBuf>,
}

impl Which {
    fn resolve(self) -> CellName {
        let id = parse_number(&self.cell).ok().and_then(|id| id.try_into().ok());
        id.filter(|_| !self.name).map_or(CellName::Name(self.cell), CellName::Id)
    }
}

impl Verb {
    pub fn execute(self, mut client: Client) -> Result<u8, Error> {
        let (call, request) = match self {
            Self::List => return list(&client),
            Self::Stats(which) => return stats(&client, which.resolve()),
            Self::Linux(linux) if linux.write_params.is_some() => return linux.write_parameters(),
            Self::Create { config } => {
                ("CELL_CREATE", Request::CellCreate { config: client.share(&config)? })
            }
            Self::Load { words } => {
                let (cell, mut items) =
                    parse_load(words).map_err(|text| Error::Usage(text.into()))?;
                for item in &mut items {
                    if let Piece::File { file, .. } = item {
                        *file = client.share(file)?;
                    }
                }
                ("CELL_LOAD", Request::CellLoad { cell, items })
            }
            Self::Start(which) => ("CELL_START", Request::CellStart { cell: which.resolve() }),
            Self::Shutdown(which) => {
                ("CELL_LOAD", Request::CellLoad { cell: which.resolve(), items: Vec::new() })
            }
            Self::Destroy(which) => {
                ("CELL_DESTROY", Request::CellDestroy { cell: which.resolve() })
            }
            Self::Linux(linux) => (
                "CELL_CREATE",
                Request::CellLinux {
                    config: client.share(&linux.config)?,
                    kernel: client.share(&linux.kernel)?,
                    initrd: linux.initrd.map(|path| client.share(&path)).transpose()?,
                    cmdline: linux.cmdline,
                    decompression_factor: linux.kernel_decomp_factor,
                },
            ),
        };
        client.command(call, &request)
    }
}

/// The order of these words matters, which clap cannot express.
pub fn parse_load(words: Vec<OsString>) -> Result<(CellName, Vec<Piece>), &'static str> {
    let text = |word: Option<OsString>, missing| {
        word.ok_or(missing)?
            .into_string()
            .map_err(|_| "a name, a string or an address must be UTF-8")
    };
    let mut words = words.into_iter().peekable();
    let name = words.next_if(|word| word == "--name").is_some();
    let cell = Which { name, cell: text(words.next(), "which cell?")? }.resolve();
    let mut items = Vec::new();
    while let Some(word) = words.next() {
        let string = match word.to_str() {
            Some("-s" | "--string") => Some(text(words.next(), "--string needs a text")?),
            Some("-a" | "--address") => return Err("--address must follow an image or a string"),
            _ => None,
        };
        let address = match words.next_if(|word| word == "-a" || word == "--address") {
            Some(_) => parse_number(&text(words.next(), "--address needs a number")?)?,
            None => 0,
        };
        items.push(match string {
            Some(text) => Piece::Text { text, address },
            None => Piece::File { file: word.into(), address },
        });
    }
    if items.is_empty() { Err("expected an image or a string to load") } else { Ok((cell, items)) }
}

/// Such as `0-1,3`.
fn cpu_list(cpus: &[u8]) -> String {
    let runs = cpus.chunk_by(|a, b| a.checked_add(1) == Some(*b)).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    });
    runs.collect::<Vec<_>>().join(",")
}

fn list(client: &Client) -> Result<u8, Error> {
    if !client.is_enabled() {
        return Ok(0);
    }
    let rows: Vec<CellRow> =
        serde_json::from_value(client.ask(&Request::CellList {})?).cannot("list the cells")?;
    let line = |[id, name, state, cpus, failed]: [&str; 5]| {
        format!("{id:8}{name:24}{state:18}{cpus:24}{failed:24}\n")
    };
    let mut text = line(["ID", "Name", "State", "Assigned CPUs", "Failed CPUs"]);
    for row in rows {
        let [name, state] = [row.name, row.state].map(|text| Printable(text).to_string());
        text += &line([
            &row.id.to_string(),
            &name,
            &state,
            &cpu_list(&row.cpus),
            &cpu_list(&row.failed_cpus),
        ]);
    }
    print(text.as_bytes()).map(|()| 0)
}

fn stats(client: &Client, cell: CellName) -> Result<u8, Error> {
    if !client.is_enabled() {
        return Ok(client.not_enabled("CELL_STATS"));
    }
    let (is_live, mut before) = (io::stdout().is_terminal(), Value::Null);
    loop {
        let answer = client.ask(&Request::CellStats { cell: cell.clone() })?;
        let Some(counters) = answer["counters"].as_object() else { return Ok(status_of(&answer)) };
        let name = Printable(answer["name"].as_str().unwrap_or_default());
        let mut text = String::from(if is_live { "\x1b[H\x1b[2J" } else { "" });
        text += &format!(
            "Statistics for {name} cell\n\n{:30}{:>10}{:>10}\n",
            "COUNTER", "SUM", "PER SEC"
        );
        let mut counters: Vec<_> =
            counters.iter().map(|(name, n)| (name, n.as_u64().unwrap_or(0))).collect();
        counters.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        for (name, count) in counters {
            let rate =
                before["counters"][name].as_u64().map(|old| count.saturating_sub(old).to_string());
            text += format!("{name:30}{count:>10}{:>10}", rate.unwrap_or_default()).trim_end();
            text.push('\n');
        }
        print(text.as_bytes())?;
        if !is_live {
            return Ok(0);
        }
        before = answer;
        thread::sleep(Duration::from_secs(1));
    }
}

impl Linux {
    fn write_parameters(self) -> Result<u8, Error> {
        let (config, path) = (read_cell(&self.config)?, self.write_params.unwrap_or_default());
        let open = |path: &Path| Image::open(path, largest_item(&config));
        let (kernel, initrd) = (open(&self.kernel)?, self.initrd.as_deref().map(open).transpose()?);
        let (command_line, decompression_factor) = (self.cmdline.into(), self.kernel_decomp_factor);
        let kernel_size = kernel.size();
        let items = jailhouse::Linux { kernel, initrd, command_line, decompression_factor }
            .items(&config, None)?;
        let mut file = create(&path)?;
        let written = io::copy(&mut items[1].image.reader()?, &mut file).and_then(|_| file.flush());
        written.cannot(format_args!("write {}", Printable(path.display())))?;

        let shown = |path: &Path| Printable(path.display()).to_string();
        // The file's real-mode part goes just below the kernel.
        let kernel_address = items[2].address.saturating_sub(kernel_size - items[2].image.size());
        let initrd = self.initrd.iter().zip(items.get(3));
        let initrd: String =
            initrd.map(|(path, item)| format!(" {} -a {:#x}", shown(path), item.address)).collect();
        let (name, [config, kernel, path]) =
            (config.name, [&self.config, &self.kernel, &path].map(|p| shown(p)));
        let text = format!(
            "The boot parameters are in {path}. These commands start Linux with them:\n\n\
             jailhouse cell create {config}\n\
             jailhouse cell load {name} linux-loader.bin -a 0x0 {kernel} -a {kernel_address:#x}{initrd} \
             {path} -a {PARAMETERS:#x}\n\
             jailhouse cell start {name}\n"
        );
        print(text.as_bytes()).map(|()| 0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Result<(CellName, Vec<Piece>), &'static str> {
        parse_load(line.split(' ').map(Into::into).collect())
    }

    #[test]
    fn an_address_belongs_to_the_item_before_it() {
        let items = vec![
            Piece::File { file: "a.bin".into(), address: 0 },
            Piece::Text { text: "-a".into(), address: 0x1000 },
            Piece::File { file: "b".into(), address: 8 },
        ];
        assert_eq!(
            parsed("0x2 a.bin -s -a -a 0x1000 b --address 010"),
            Ok((CellName::Id(2), items))
        );
        assert_eq!(parsed("--name 2 a").unwrap().0, CellName::Name("2".into()));
        for line in ["x", "x -a 1", "x a -a", "x a -a z", "x -s", "--name"] {
            assert!(parsed(line).is_err(), "{line}");
        }
    }

    #[test]
    fn neighbouring_cpus_form_a_range() {
        assert_eq!([cpu_list(&[0, 1, 3, 5, 6, 7]), cpu_list(&[])], ["0-1,3,5-7", ""]);
    }
}

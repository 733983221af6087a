//! What the control socket can ask of a machine with cells.

use std::io;
use std::path::{Path, PathBuf};

use hypercall_engine::jailhouse::config::CellConfig;
use hypercall_engine::jailhouse::{Activity, CellId, Change, CpuId, Errno, Refusal, Statistics};
use parking_lot::MutexGuard;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::linux::Linux;
use super::load::{Item, read_cell};
use super::machine::Machine;
use super::options::Payload;
use super::state::State;
use super::{driver, report};
use crate::debug::control::Answer;
use crate::ending::Ending;
use crate::error::{Context, Error};
use crate::image::Image;
use crate::message::Printable;
use crate::runtime::PausedBy;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum CellName {
    Id(u32),
    Name(String),
}

/// Something to load. The machine opens the file.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Piece {
    File { file: PathBuf, address: u64 },
    Text { text: String, address: u64 },
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Status {},
    Report {},
    Pause {},
    Resume {},
    Quit {
        #[serde(default)]
        status: u8,
    },
    Console {
        #[serde(default)]
        from: u64,
    },
    CellList {},
    CellStats {
        cell: CellName,
    },
    CellCreate {
        config: PathBuf,
    },
    CellLoad {
        cell: CellName,
        items: Vec<Piece>,
    },
    CellStart {
        cell: CellName,
    },
    CellDestroy {
        cell: CellName,
    },
    CellLinux {
        config: PathBuf,
        kernel: PathBuf,
        initrd: Option<PathBuf>,
        #[serde(default)]
        cmdline: String,
        #[serde(default)]
        decompression_factor: u32,
    },
    Disable {},
}

/// The answer to a request that Jailhouse itself could refuse.
#[derive(Default, Serialize, Deserialize)]
pub struct Reply {
    /// 0, or the number of the error.
    pub errno: i32,
    /// The driver's call that failed.
    pub call: Option<String>,
    pub reason: Option<String>,
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct CellRow {
    pub id: u32,
    pub name: String,
    pub state: String,
    pub cpus: Vec<u8>,
    pub failed_cpus: Vec<u8>,
}

enum Failure {
    Refused(Reply),
    Bad(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Bad(error.to_string())
    }
}

fn refused(call: &str, errno: Errno, reason: impl ToString) -> Failure {
    let (call, reason) = (Some(format!("JAILHOUSE_{call}")), Some(reason.to_string()));
    Failure::Refused(Reply { errno: errno as i32, call, reason, warnings: Vec::new() })
}

fn in_call(call: &str) -> impl Fn(Refusal) -> Failure {
    move |refusal| refused(call, refusal.errno(), refusal)
}

pub fn answer(machine: &Machine, request: Value) -> Answer {
    let request = Request::deserialize(&request).map_err(|error| error.to_string())?;
    match serve(machine, &mut machine.state.lock(), request) {
        Ok(value) => Ok(value),
        Err(Failure::Refused(reply)) => Ok(json!(reply)),
        Err(Failure::Bad(text)) => Err(text),
    }
}

fn serve(
    machine: &Machine,
    state: &mut MutexGuard<'_, State>,
    request: Request,
) -> Result<Value, Failure> {
    match request {
        Request::Status {} => {
            return Ok(json!({
                "state": if state.board.pause.is_active() { "paused" } else { "running" },
                "uptime_ns": state.board.pause.uptime().as_nanos() as u64,
                "cpus": state.cpus.ids().len(),
                "cells": state.hypervisor.cells().len(),
            }));
        }
        Request::Report {} => {
            let was_paused = state.board.pause.is_active();
            if !was_paused {
                machine.pause_and_wait(state, PausedBy::Control);
            }
            let text = report::overview(state).join("\n");
            if !was_paused {
                machine.unpause(state, PausedBy::Control)?;
            }
            return Ok(text.into());
        }
        Request::Console { from } => {
            let text = state.board.console.since(from);
            return Ok(
                json!({"text": String::from_utf8_lossy(&text), "next": state.board.console.written}),
            );
        }
        Request::CellList {} => return Ok(json!(list(state))),
        Request::CellStats { cell } => {
            return Ok(statistics(state, find(state, &cell, "CELL_STATS")?));
        }
        Request::Pause {} => machine.pause_and_wait(state, PausedBy::Control),
        Request::Resume {} => machine.unpause(state, PausedBy::Control)?,
        Request::Quit { status } => machine.runtime.finish.end(Ok(Ending::Quit(status))),
        // A paused cell cannot reply, and no other request is served meanwhile.
        _ if state.board.pause.is_active() => {
            return Err(Failure::Bad("the machine is paused".into()));
        }
        _ if !state.hypervisor.is_enabled() => {
            return Err(Failure::Bad("the root cell has disabled the hypervisor".into()));
        }
        request => {
            state.observer.collect_warnings();
            let result = manage(machine, state, request);
            let warnings = state.observer.take_warnings();
            return match result {
                Ok(()) => Ok(json!(Reply { warnings, ..Reply::default() })),
                Err(Failure::Refused(reply)) => Ok(json!(Reply { warnings, ..reply })),
                Err(bad) => Err(bad),
            };
        }
    }
    Ok(Value::Null)
}

fn manage(
    machine: &Machine,
    state: &mut MutexGuard<'_, State>,
    request: Request,
) -> Result<(), Failure> {
    let change = |state: &mut MutexGuard<'_, State>, change, id, call| {
        driver::change(machine, state, change, id)?.map_err(in_call(call))
    };
    let create = |state: &mut MutexGuard<'_, State>, config: CellConfig| {
        if config.cpus().next() == Some(0) {
            return Err(refused("CELL_CREATE", Errno::Inval, "CPU 0 cannot leave the root cell"));
        }
        driver::create(machine, state, config)?.map_err(in_call("CELL_CREATE"))
    };
    match request {
        Request::CellCreate { config } => create(state, read_cell(plain_file(&config)?)?).map(drop),
        Request::CellLoad { cell, items } => {
            let id = find(state, &cell, "CELL_LOAD")?;
            if id == CellId::ROOT {
                return Err(in_call("CELL_LOAD")(Refusal::RootCell));
            }
            let items = items.into_iter().map(open_piece).collect::<Result<_, _>>()?;
            let config = state.hypervisor.cell(id).expect("it was just found").config.clone();
            let items = driver::place(Payload::Items(items), &config, state)?;
            driver::load(machine, state, id, items)?.map_err(in_call("CELL_LOAD"))
        }
        Request::CellStart { cell } => {
            let id = find(state, &cell, "CELL_START")?;
            change(state, Change::Start, id, "CELL_START")
        }
        Request::CellDestroy { cell } => {
            let id = find(state, &cell, "CELL_DESTROY")?;
            change(state, Change::Destroy, id, "CELL_DESTROY")
        }
        Request::CellLinux { config, kernel, initrd, cmdline, decompression_factor } => {
            let config = read_cell(plain_file(&config)?)?;
            let (kernel, initrd) = (open(&kernel)?, initrd.as_deref().map(open).transpose()?);
            let linux =
                Linux { kernel, initrd, command_line: cmdline.into(), decompression_factor };
            let items = driver::place(Payload::Linux(linux), &config, state)?;
            let id = create(state, config)?;
            driver::load(machine, state, id, items)?.map_err(in_call("CELL_LOAD"))?;
            change(state, Change::Start, id, "CELL_START")
        }
        Request::Disable {} => {
            while let Some(id) = state.hypervisor.cells().get(1).map(|cell| cell.id) {
                change(state, Change::Destroy, id, "DISABLE")?;
            }
            machine.runtime.finish.end(Ok(Ending::Quit(0)));
            Ok(())
        }
        _ => unreachable!("those are served before"),
    }
}

/// Opening a pipe could block the machine.
fn plain_file(path: &Path) -> Result<&Path, Error> {
    let is_plain = |metadata: std::fs::Metadata| match metadata.is_file() {
        true => Ok(path),
        false => Err(io::Error::other("it is not a plain file")),
    };
    path.metadata().and_then(is_plain).cannot(format_args!("read {}", Printable(path.display())))
}

fn open(path: &Path) -> Result<Image, Error> {
    Ok(Image::open(plain_file(path)?, 0)?)
}

fn open_piece(piece: Piece) -> Result<Item, Error> {
    Ok(match piece {
        Piece::File { file, address } => Item { image: open(&file)?, address, may_be_code: true },
        Piece::Text { text, address } => Item::text(text.as_bytes(), address),
    })
}

fn find(state: &State, wanted: &CellName, call: &str) -> Result<CellId, Failure> {
    let mut cells = state.hypervisor.cells().iter();
    let (found, what) = match wanted {
        CellName::Id(id) => (cells.find(|cell| cell.id.0 == *id), format!("the id {id}")),
        CellName::Name(name) => (
            cells.find(|cell| cell.config.name.bytes() == name.as_bytes()),
            format!("the name \"{}\"", Printable(name)),
        ),
    };
    found
        .map(|cell| cell.id)
        .ok_or_else(|| refused(call, Errno::NoEnt, format!("no cell has {what}")))
}

fn list(state: &mut State) -> Vec<CellRow> {
    let State { hypervisor, board, .. } = state;
    let has_failed = |cpu: &&CpuId| hypervisor.cpus()[*cpu].activity == Activity::Failed;
    let rows = hypervisor.cells().iter().map(|cell| CellRow {
        id: cell.id.0,
        name: String::from_utf8_lossy(cell.config.name.bytes()).into(),
        state: cell.state(board).to_string(),
        cpus: cell.cpus.iter().map(|cpu| cpu.0).collect(),
        failed_cpus: cell.cpus.iter().filter(has_failed).map(|cpu| cpu.0).collect(),
    });
    let mut rows: Vec<_> = rows.collect();
    rows.sort_by_key(|row| row.id);
    rows
}

fn statistics(state: &State, id: CellId) -> Value {
    let cpus = state.hypervisor.cpus().values().filter(|cpu| cpu.cell == id);
    let sum = |index: usize| cpus.clone().map(|cpu| cpu.statistics.0[index]).sum::<u64>();
    let counters: Value =
        Statistics::NAMES.iter().enumerate().map(|(n, name)| (*name, sum(n))).collect();
    let name = state.hypervisor.cell(id).map(|cell| cell.config.name.to_string());
    json!({"name": name, "counters": counters})
}

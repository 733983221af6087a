//! What Jailhouse's Linux driver does for its command: hedrun does it in the root cell's place.

use hypercall_engine::jailhouse::config::{CellConfig, CellFlags, MemoryFlags, Name};
use hypercall_engine::jailhouse::{CellId, Change, Refusal, Request};
use parking_lot::MutexGuard;

use super::error::CellError;
use super::load::{Item, Placed};
use super::machine::Machine;
use super::manage::{self, Caller};
use super::options::Payload;
use super::state::State;
use super::{patching, trace};
use crate::error::Error;

/// The inner error is the hypervisor's.
pub type Outcome<T> = Result<Result<T, Refusal>, Error>;

/// Checks everything, so that a mistake disturbs no cell.
pub fn place(
    payload: Payload,
    config: &CellConfig,
    state: &mut State,
) -> Result<Vec<Placed>, Error> {
    let items = match payload {
        Payload::Items(items) => items,
        Payload::Linux(linux) => {
            for mistake in config.mistakes_for_linux() {
                state.warn(format_args!("cell \"{}\": {mistake}", config.name));
            }
            linux.items(config, Some(&state.hypervisor))?
        }
    };
    items.iter().map(|item| item.place(config)).collect()
}

pub fn boot_root(machine: &Machine, item: Item) -> Result<(), Error> {
    let state = &mut *machine.state.lock();
    let mut config = state.hypervisor.system().root.clone();
    config.memory.iter_mut().for_each(|region| region.flags |= MemoryFlags::LOADABLE);
    patching::load(state, item.place(&config)?)?;
    state.hypervisor.start_root(&mut state.board);
    state.follow_configuration();
    Ok(())
}

pub fn boot_cell(machine: &Machine, config: CellConfig, payload: Payload) -> Result<(), Error> {
    let (mut state, cell) = (machine.state.lock(), config.name);
    let refused = |refusal| CellError::Create { cell, refusal };
    let items = place(payload, &config, &mut state)?;
    let id = create(machine, &mut state, config)?.map_err(refused)?;
    load(machine, &mut state, id, items)?.map_err(refused)?;
    Ok(change(machine, &mut state, Change::Start, id)?.map_err(refused)?)
}

/// Under the lowest free id.
pub fn create(
    machine: &Machine,
    state: &mut MutexGuard<'_, State>,
    mut config: CellConfig,
) -> Outcome<CellId> {
    let id = (1..).map(CellId).find(|id| state.hypervisor.cell(*id).is_none());
    let id = id.expect("there are more ids than cells");
    config.id = id.0;
    config.name = Name::new(config.name.bytes().get(..31).unwrap_or(config.name.bytes()));
    if config.flags.contains(CellFlags::PUTC_IS_CONSOLE) {
        config.flags |= CellFlags::PUTC_PERMITTED;
    }
    Ok(drive(machine, state, Request::Create(Box::new(config)))?.map(|()| id))
}

pub fn load(
    machine: &Machine,
    state: &mut MutexGuard<'_, State>,
    id: CellId,
    items: Vec<Placed>,
) -> Outcome<()> {
    let result = change(machine, state, Change::SetLoadable, id)?;
    if result.is_ok() {
        items.into_iter().try_for_each(|item| patching::load(state, item))?;
    }
    Ok(result)
}

pub fn change(
    machine: &Machine,
    state: &mut MutexGuard<'_, State>,
    change: Change,
    id: CellId,
) -> Outcome<()> {
    drive(machine, state, Request::Change(change, id.0.into()))
}

fn drive(machine: &Machine, state: &mut MutexGuard<'_, State>, request: Request) -> Outcome<()> {
    let (began, call) = (state.board.pause.uptime(), trace::describe(&request));
    let result = manage::call(machine, state, Caller::Driver, request)?.ok_or(CellError::Ended)?;
    trace::request(&state.view(), call, began, result);
    Ok(result)
}

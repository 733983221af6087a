//! What Jailhouse's Linux driver does for its command: hedrun does it in the root cell's place.

use hypercall_engine::jailhouse::config::{CellConfig, CellFlags, MemoryFlags, Name};
use hypercall_engine::jailhouse::{CellId, Change, Refusal, Request};
use parking_lot::MutexGuard;

use super::load::Placed;
use super::machine::Machine;
use super::manage::Caller;
use super::state::State;
use super::{CellError, Item, Payload, trace};
use crate::error::Error;

/// The inner error is the hypervisor's.
pub type Outcome<T> = Result<Result<T, Refusal>, Error>;

impl Payload {
    /// Checks everything, so that a mistake disturbs no cell.
    pub(super) fn place(self, config: &CellConfig, state: &State) -> Result<Vec<Placed>, Error> {
        let items = match self {
            Self::Items(items) => items,
            Self::Linux(linux) => linux.items(config, Some(&state.hypervisor))?,
        };
        items.iter().map(|item| item.place(config)).collect()
    }
}

impl Machine {
    pub fn boot_root(&self, item: Item) -> Result<(), Error> {
        let state = &mut *self.state.lock();
        let mut config = state.hypervisor.system().root.clone();
        config.memory.iter_mut().for_each(|region| region.flags |= MemoryFlags::LOADABLE);
        state.load(item.place(&config)?, self.trapping)?;
        state.hypervisor.start_root(&mut state.board);
        state.follow_configuration()
    }

    pub fn boot_cell(&self, config: CellConfig, payload: Payload) -> Result<(), Error> {
        let (mut state, cell) = (self.state.lock(), config.name);
        let refused = |refusal| CellError::Create { cell, refusal };
        let items = payload.place(&config, &state)?;
        let id = self.create(&mut state, config)?.map_err(refused)?;
        self.load(&mut state, id, items)?.map_err(refused)?;
        Ok(self.change(&mut state, Change::Start, id)?.map_err(refused)?)
    }

    /// Under the lowest free id.
    pub fn create(
        &self,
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
        Ok(self.drive(state, Request::Create(Box::new(config)))?.map(|()| id))
    }

    pub fn load(
        &self,
        state: &mut MutexGuard<'_, State>,
        id: CellId,
        items: Vec<Placed>,
    ) -> Outcome<()> {
        let result = self.change(state, Change::SetLoadable, id)?;
        if result.is_ok() {
            items.into_iter().try_for_each(|item| state.load(item, self.trapping))?;
        }
        Ok(result)
    }

    pub fn change(
        &self,
        state: &mut MutexGuard<'_, State>,
        change: Change,
        id: CellId,
    ) -> Outcome<()> {
        self.drive(state, Request::Change(change, id.0.into()))
    }

    fn drive(&self, state: &mut MutexGuard<'_, State>, request: Request) -> Outcome<()> {
        let (began, call) = (state.board.pause.uptime(), trace::describe(&request));
        let result = self.manage(state, Caller::Driver, request)?.ok_or(CellError::Ended)?;
        trace::request(state, call, began, result);
        Ok(result)
    }
}

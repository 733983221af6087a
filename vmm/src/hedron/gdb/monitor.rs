//! gdb's `monitor` commands.

use clap::builder::BoolishValueParser;
use clap::{ArgAction, Parser};
use hypercall_engine::hedron::{Hypercall, PdId};

use crate::debug::control::to_text;
use crate::debug::trace::names;
use crate::hedron::control::{self, Query, Request};
use crate::hedron::debugger::{Catches, Settings};
use crate::hedron::machine::Machine;

#[derive(Parser)]
#[command(name = "monitor", no_binary_name = true, about = "Looks into the kernel")]
pub enum Command {
    #[command(flatten)]
    Query(Query),
    /// Stop after a hypercall with these words in its name, after `refusals`, or after `none`
    Catch { what: String },
    /// Let breakpoints and watchpoints hit in this PD alone, or without a number in all
    OnlyPd { pd: Option<u64> },
    /// Let a step follow a call into its handler, and the reply back
    StepInto {
        #[arg(value_name = "on|off", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
        on: bool,
    },
    /// Let breakpoints hit at linear addresses of vCPUs' guests too, which slows those down
    Guests {
        #[arg(value_name = "on|off", action = ArgAction::Set, value_parser = BoolishValueParser::new())]
        on: bool,
    },
}

impl Command {
    pub fn from_line(line: &str) -> Result<Self, clap::Error> {
        Self::try_parse_from(line.split_whitespace())
    }
}

pub fn execute(machine: &Machine, line: &str) -> String {
    let change = |change: &dyn Fn(&mut Settings)| {
        change(&mut machine.state.lock().debugger.get_or_insert_default().settings);
        String::new()
    };
    match Command::from_line(line) {
        Err(usage) => usage.to_string(),
        Ok(Command::Query(query)) => control::answer(machine, Request::Query(query))
            .map_or_else(|error| format!("{error}\n"), |answer| to_text(&answer)),
        Ok(Command::Catch { what }) => match what.as_str() {
            "none" => change(&|settings| settings.catches = Catches::default()),
            "refusals" | "errors" => change(&|settings| settings.catches.refusals = true),
            term if Hypercall::NAMES.iter().any(|name| names(term, name)) => change(&|settings| {
                settings.catches.hypercalls.retain(|known| known != term);
                settings.catches.hypercalls.push(term.into());
            }),
            _ => format!("no hypercall has that name. They are: {}\n", Hypercall::NAMES.join(", ")),
        },
        Ok(Command::Guests { on }) => change(&|settings| settings.breaks_in_guests = on),
        Ok(Command::OnlyPd { pd }) => change(&|settings| settings.only_pd = pd.map(PdId)),
        Ok(Command::StepInto { on }) => change(&|settings| settings.steps_into_portals = on),
    }
}

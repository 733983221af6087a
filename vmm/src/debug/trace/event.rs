//! One thing that a guest did. The fields are those of the JSON schema in `docs/traces.md`.

use std::fmt::Display;
use std::time::Duration;

use crate::debug::Frame;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    Hypercall,
    Call,
    Event,
    Reply,
    Block,
    Schedule,
    Interrupt,
    VmExit,
    Kill,
    Warning,
    #[default]
    Note,
    /// A CPU turns to another EC or, without one, goes idle. Only the timeline shows these.
    Run,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Hypercall => "hypercall",
            Self::Call => "call",
            Self::Event => "event",
            Self::Reply => "reply",
            Self::Block => "block",
            Self::Schedule => "schedule",
            Self::Interrupt => "interrupt",
            Self::VmExit => "vm_exit",
            Self::Kill => "kill",
            Self::Warning => "warning",
            Self::Note => "note",
            Self::Run => "run",
        }
    }
}

/// Who did it. Each machine fills in what it has.
#[derive(Clone, Copy, Default)]
pub struct Subject {
    pub cpu: Option<u64>,
    pub ec: Option<u64>,
    pub pd: Option<u64>,
    pub cell: Option<u64>,
}

impl Subject {
    pub const NAMES: [&str; 4] = ["cpu", "ec", "pd", "cell"];

    /// Those that are present, with their names.
    pub fn numbers(self) -> impl Iterator<Item = (&'static str, u64)> {
        let numbers = Self::NAMES.into_iter().zip([self.cpu, self.ec, self.pd, self.cell]);
        numbers.filter_map(|(name, number)| Some((name, number?)))
    }
}

/// Who did it, on a POWER machine.
#[derive(Clone, Copy)]
pub struct Partition {
    pub lpid: u64,
    /// How many of its calls are open around this one.
    pub depth: u64,
    pub caller: &'static str,
}

/// The EC that gets a message.
#[derive(Clone, Copy)]
pub struct Peer {
    pub ec: u64,
    /// None if the EC is gone.
    pub pd: Option<u64>,
}

/// The code that did it.
#[derive(Clone, Copy, Default)]
pub struct Site<'a> {
    pub function: Option<&'a str>,
    /// The file and the line.
    pub source: Option<(&'a str, u32)>,
    pub address: Option<u64>,
}

impl<'a> Site<'a> {
    /// `caller` may be further up the stack than the instruction at `address`.
    pub fn new(caller: &'a Frame, address: u64) -> Self {
        let source = caller.source.as_ref().map(|(file, line)| (&**file, *line));
        Self { function: caller.function.as_deref(), source, address: Some(address) }
    }
}

/// The value of an argument.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    Flag(bool),
    Text(&'a dyn Display),
}

pub trait AsValue {
    fn as_value(&self) -> Value<'_>;
}

impl AsValue for String {
    fn as_value(&self) -> Value<'_> {
        Value::Text(self)
    }
}

/// A call's named arguments, in the type that its engine has for them.
pub trait Arguments {
    fn argument(&self, index: usize) -> Option<(&'static str, Value<'_>)>;
}

impl<V: AsValue> Arguments for Vec<(&'static str, V)> {
    fn argument(&self, index: usize) -> Option<(&'static str, Value<'_>)> {
        self.get(index).map(|(name, value)| (*name, value.as_value()))
    }
}

impl dyn Arguments + '_ {
    pub fn iter(&self) -> impl Iterator<Item = (&'static str, Value<'_>)> {
        (0..).map_while(|index| self.argument(index))
    }
}

/// It only borrows, and each text is formatted straight into the outputs that want it.
#[derive(Clone, Copy, Default)]
pub struct Event<'a> {
    pub kind: Kind,
    /// Since boot.
    pub time: Duration,
    pub duration: Option<Duration>,
    pub subject: Subject,
    pub partition: Option<Partition>,
    pub peer: Option<Peer>,
    pub hypercall: Option<&'a str>,
    pub text: Option<&'a dyn Display>,
    pub arguments: Option<&'a dyn Arguments>,
    pub status: Option<&'a str>,
    pub purpose: Option<&'a dyn Display>,
    pub result: Option<&'a dyn Display>,
    pub reason: Option<&'a dyn Display>,
    pub remarks: Option<&'a dyn Display>,
    pub site: Site<'a>,
    /// Further up the stack than the site. Only for people.
    pub callers: &'a [Frame],
}

/// For the optional texts of an [`Event`].
pub fn displayed<T: Display>(value: &Option<T>) -> Option<&dyn Display> {
    value.as_ref().map(|value| value as _)
}

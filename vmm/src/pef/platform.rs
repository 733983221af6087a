//! All that a hypervisor has: normal memory, the registers, a console and ultracalls.

use std::io::Write;

use hypercall_engine::pef::abi::{H_EXIT, H_GET_TERM_CHAR, H_PUT_TERM_CHAR, Status};
use hypercall_engine::pef::{NormalMemory, Registers, Ultravisor};

use super::trace::Trace;
use crate::console::{Input, Output};
use crate::ending::Ending;
use crate::error::{Context, Error};

/// What two registers hold.
const BYTES_PER_CALL: usize = 16;

/// Why the machine goes no further.
pub enum Halt {
    Ended(Ending),
    /// With the report.
    Stuck(String),
    /// The ultravisor ended the secure VM.
    Killed,
    Failed(Error),
}

pub struct Console {
    pub input: Option<Input>,
    pub output: Output,
}

/// The ultravisor is private, so that the built-in hypervisor cannot look into it.
pub struct Platform<'a> {
    pub normal: &'a mut NormalMemory,
    pub registers: &'a mut Registers,
    pub trace: &'a mut Trace,
    console: &'a mut Console,
    ultravisor: &'a mut Ultravisor,
}

impl<'a> Platform<'a> {
    pub fn new(
        normal: &'a mut NormalMemory,
        registers: &'a mut Registers,
        trace: &'a mut Trace,
        console: &'a mut Console,
        ultravisor: &'a mut Ultravisor,
    ) -> Self {
        Self { normal, registers, trace, console, ultravisor }
    }

    /// `sc 2`, with the registers as they are.
    pub fn enter_ultravisor(&mut self) -> Result<(), Halt> {
        let outcome = self.ultravisor.ultracall(self.registers, self.normal);
        self.trace.take(self.ultravisor.records());
        outcome.map_err(|_| Halt::Killed)
    }

    /// Any but UV_RETURN. It leaves the registers as they were.
    pub fn ultracall(&mut self, number: u64, arguments: &[u64]) -> Result<Status, Halt> {
        let saved = self.registers.gpr;
        self.registers.gpr[3] = number;
        self.registers.gpr[4..][..arguments.len()].copy_from_slice(arguments);
        self.enter_ultravisor()?;
        Ok(Status::from_register(std::mem::replace(&mut self.registers.gpr, saved)[3]))
    }

    /// Serves the hypercall in the registers if it is for the console or is H_EXIT.
    pub fn serve_basic_hypercall(&mut self) -> Result<Status, Halt> {
        let [first, length, high, low] = self.registers.arguments();
        match self.registers.gpr[3] {
            H_EXIT => Err(Halt::Ended(Ending::Exit(first as u8))),
            H_PUT_TERM_CHAR if length > BYTES_PER_CALL as u64 => {
                Ok(self.refuse(Status::PARAMETER, "one call takes up to 16 bytes"))
            }
            H_PUT_TERM_CHAR => {
                let bytes = [high, low].map(u64::to_be_bytes);
                let output = &self.console.output;
                let written = output.sink().write_all(&bytes.as_flattened()[..length as usize]);
                match written.and_then(|()| output.flush()).cannot("write to standard output") {
                    Ok(false) => Ok(Status::SUCCESS),
                    Ok(true) => Err(Halt::Ended(Ending::TextSeen)),
                    Err(error) => Err(Halt::Failed(error)),
                }
            }
            H_GET_TERM_CHAR => {
                let (mut bytes, mut count) = ([0; BYTES_PER_CALL], 0);
                if let Some(input) = &mut self.console.input {
                    input.pump(|available| {
                        let taken = (&mut bytes[count..]).write(available).unwrap_or(0);
                        count += taken;
                        taken
                    });
                }
                let both = u128::from_be_bytes(bytes);
                let results = [count as u64, (both >> 64) as u64, both as u64];
                self.registers.gpr[4..7].copy_from_slice(&results);
                Ok(Status::SUCCESS)
            }
            _ => Ok(self.refuse(Status::FUNCTION, "hedrun does not serve this hypercall")),
        }
    }

    /// Gives the trace the reason for the status of the hypercall that is being served.
    pub fn refuse(&mut self, status: Status, reason: &'static str) -> Status {
        self.trace.explain(self.registers.hv.lpidr, reason);
        status
    }
}

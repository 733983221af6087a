//! A root cell that manages other cells by hypercalls.

use super::*;
use crate::puppet::Step::*;
use crate::puppet::{self, DATA, Width};

pub type Instruction = fn(u32, u32, u32) -> Step;

/// The script of the root's CPU 0 and its data, as they are put together.
pub struct Root {
    width: Width,
    pub(super) instruction: Instruction,
    pub system: SystemConfig,
    script: Vec<Step>,
    /// Those of its other CPUs.
    pub(super) others: Vec<(u8, Vec<Step>)>,
    data: Vec<u8>,
    pub(super) expected: Vec<i64>,
}

impl Root {
    /// The data lie above the puppet's stacks.
    const FREE: u32 = puppet::MEMORY_NEEDED;

    pub fn new(width: Width, instruction: Instruction) -> Self {
        let data = vec![0; (Self::FREE - DATA) as usize];
        let (script, others, expected) = Default::default();
        Self { width, instruction, system: system(), script, others, data, expected }
    }

    fn store(&mut self, bytes: &[u8]) -> u32 {
        self.data.extend(bytes);
        DATA + (self.data.len() - bytes.len()) as u32
    }

    pub fn does(&mut self, steps: &[Step]) {
        self.script.extend(steps);
    }

    pub fn sees(&mut self, step: Step, result: i64) {
        self.does(&[step, Print]);
        self.expected.push(result);
    }

    pub fn calls(&mut self, code: u32, first: u32, second: u32, result: i64) {
        self.sees((self.instruction)(code, first, second), result);
    }

    pub fn creates(&mut self, config: &CellConfig, result: i64) {
        let address = self.store(&config.to_bytes(Revision::R14));
        self.calls(CREATE, address, 0, result);
    }

    /// Creates, loads and starts a cell, which leaves COM1 to the root.
    pub fn launches(&mut self, mut config: CellConfig, script: &[Step]) {
        config.ports.retain(|range| range.first != 0x3f8);
        self.launches_with_serial(config, script);
        self.does(&[Print]);
        self.expected.push(0);
    }

    /// The root cannot print until it has destroyed the cell.
    pub(super) fn launches_with_serial(&mut self, config: CellConfig, script: &[Step]) {
        let (id, call) = (config.id, self.instruction);
        let address = self.store(&config.to_bytes(Revision::R14));
        self.does(&[call(CREATE, address, 0), call(SET_LOADABLE, id, 0)]);
        // The root completes the hypercalls, so that only the search at Cell Start can find them.
        let image = puppet::image(self.width, &[(id as u8, script)], &[]);
        let sites: Vec<_> = (0u32..)
            .zip(image.windows(2))
            .filter(|(_, pair)| *pair == [0x0f, 0x01])
            .map(|(at, _)| at)
            .collect();
        let mut hidden = image.clone();
        sites.iter().for_each(|at| hidden[*at as usize] = 0);
        let from = self.store(&hidden[..0xc000]);
        self.does(&[Copy { to: id * MIB, from, words: 0xc000 / 4 }]);
        self.script.extend(sites.iter().map(|at| AddTo(id * MIB + at, 0x0f)));
        self.does(&[call(START, id, 0)]);
    }

    /// The arguments for hedrun that run it, in a directory with its [files](Self::files).
    pub const COMMAND: &[&str] = &[
        "jailhouse",
        "enable",
        "system.cell",
        "--socket",
        "socket",
        "--foreground",
        "--root",
        "root.bin",
    ];

    pub fn files(&self) -> [(&'static str, Vec<u8>); 2] {
        let others = self.others.iter().map(|(cpu, script)| (*cpu, &script[..]));
        let scripts: Vec<_> = others.chain([(0, &self.script[..])]).collect();
        [
            ("root.bin", puppet::image(self.width, &scripts, &self.data)),
            ("system.cell", self.system.to_bytes(Revision::R13)),
        ]
    }

    /// The results that it must print.
    pub fn expected(&self) -> &[i64] {
        &self.expected
    }
}

//! Every return code of every hypercall, with a guest as the root cell.

use hedrun_guests::puppet::DATA;
use hedrun_guests::puppet::Step::*;

use super::*;
use crate::harness::trial;

const EPERM: i64 = -1;
const ENOENT: i64 = -2;
const E2BIG: i64 = -7;
const ENOMEM: i64 = -12;
const EBUSY: i64 = -16;
const EEXIST: i64 = -17;
const EINVAL: i64 = -22;
const ENOSYS: i64 = -38;

pub const DISABLE: u32 = 0;
pub const CREATE: u32 = 1;
pub const START: u32 = 2;
pub const SET_LOADABLE: u32 = 3;
pub const DESTROY: u32 = 4;
const INFO: u32 = 5;
pub const GET_STATE: u32 = 6;
const CPU_INFO: u32 = 7;
const PUTC: u32 = 8;

pub type Instruction = fn(u32, u32, u32) -> Step;

pub fn trials() -> Vec<Trial> {
    let mut trials = crate::trials![a_silent_cell_times_out_or_hangs_the_root];
    let instructions: [(&str, Instruction); 2] = [("vmcall", Vmcall), ("vmmcall", Vmmcall)];
    for (bits, width) in [(32, Width::Bits32), (64, Width::Bits64)] {
        for (name, call) in instructions {
            let mut add = |what, test: fn(Root)| {
                let name = format!("{what}_with_{name}_from_{bits}_bits");
                trials.push(trial(module_path!(), &name, move || test(Root::new(width, call))));
            };
            add("the_checks_of_create", the_checks_of_create);
            add("the_life_of_a_cell", the_life_of_a_cell);
        }
    }
    trials
}

/// The script of the root's CPU 0 and its data, as they are put together.
pub struct Root {
    width: Width,
    instruction: Instruction,
    pub system: SystemConfig,
    script: Vec<Step>,
    /// Those of its other CPUs.
    others: Vec<(u8, Vec<Step>)>,
    data: Vec<u8>,
    expected: Vec<i64>,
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
    fn launches_with_serial(&mut self, config: CellConfig, script: &[Step]) {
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

    #[track_caller]
    pub fn run(self) -> Outcome {
        let others = self.others.iter().map(|(cpu, script)| (*cpu, &script[..]));
        let scripts: Vec<_> = others.chain([(0, &self.script[..])]).collect();
        let folder = Folder::new();
        folder.write("root.bin", &puppet::image(self.width, &scripts, &self.data));
        folder.write("system.cell", &self.system.to_bytes(Revision::R13));
        let options = ["--socket", "socket", "--foreground", "--root", "root.bin"];
        folder
            .hedrun(&[&["jailhouse", "enable", "system.cell"][..], &options].concat())
            .finish()
            .prints(&self.expected)
    }
}

fn ivshmem(peer_id: u8, peers: u8, msix_vectors: u16) -> Vec<PciDevice> {
    vec![PciDevice {
        kind: PciDevice::IVSHMEM,
        peer_id,
        peers,
        msix_vectors,
        ..PciDevice::default()
    }]
}

fn the_checks_of_create(mut root: Root) {
    let quiet = |id| CellConfig { ports: Vec::new(), ..cell(id) };
    root.calls(CREATE, 17 * MIB, 0, ENOMEM);
    root.creates(&CellConfig { pci_devices: ivshmem(1, 1, 0), ..quiet(1) }, 0);
    for (config, result) in [
        (CellConfig { name: Name::new("cell1"), ..quiet(2) }, EEXIST),
        (CellConfig { id: 0, ..quiet(2) }, EEXIST),
        (CellConfig { stream_ids: vec![0; 1 << 14], cpu_set: vec![1], ..quiet(2) }, E2BIG),
        (CellConfig { stream_ids: vec![0; 1 << 14], id: 1, ..quiet(2) }, EEXIST),
        (
            CellConfig {
                memory: vec![MemoryRegion::default(); 1000],
                cpu_set: vec![1],
                ..quiet(2)
            },
            ENOMEM,
        ),
        (CellConfig { cpu_set: vec![1; 4097], ..quiet(2) }, EINVAL),
        (CellConfig { cpu_set: vec![1], pci_devices: ivshmem(12, 1, 0), ..quiet(2) }, EBUSY),
        (CellConfig { cpu_set: vec![2], ..quiet(2) }, EBUSY),
        (CellConfig { cpu_set: vec![0x10], ..quiet(2) }, EBUSY),
        (CellConfig { pci_devices: ivshmem(1, 1, 0), ..quiet(2) }, EBUSY),
        (CellConfig { pci_devices: ivshmem(12, 1, 0), ..quiet(2) }, EINVAL),
        (CellConfig { pci_devices: ivshmem(0, 2, 0), ..quiet(2) }, EINVAL),
        (CellConfig { pci_devices: ivshmem(0, 1, 17), ..quiet(2) }, EINVAL),
        (CellConfig { flags: CellFlags::TEST_DEVICE, memory: Vec::new(), ..quiet(2) }, EINVAL),
        (
            CellConfig {
                interrupt_chips: vec![InterruptChip { first_pin: 1, ..Default::default() }],
                ..quiet(2)
            },
            EINVAL,
        ),
        (CellConfig { memory: quiet(1).memory, ..quiet(2) }, 0),
    ] {
        root.creates(&config, result);
    }
    root.system.hypervisor_memory.size = 6 << 20;
    root.calls(INFO, 0, 0, 979);
    root.calls(INFO, 2, 0, 131_072);
    root.calls(INFO, 4, 0, 3);
    root.calls(INFO, 5, 0, EINVAL);
    root.calls(PUTC, 0x41, 0, EPERM);
    root.calls(9, 0, 0, ENOSYS);
    root.calls(DISABLE, 0, 0, EBUSY);
    for code in [START, SET_LOADABLE, DESTROY] {
        root.calls(code, 3, 0, ENOENT);
        root.calls(code, 0, 0, EINVAL);
    }
    root.calls(GET_STATE, 3, 0, ENOENT);
    root.calls(GET_STATE, 1, 0, 2);
    root.calls(CPU_INFO, 4, 0, EINVAL);
    root.calls(CPU_INFO, 1, 1012, EINVAL);
    root.calls(CPU_INFO, 1, 0, 0);
    root.calls(DESTROY, 1, 0, 0);
    root.calls(DESTROY, 2, 0, 0);

    // Disable needs all CPUs: 3 has waited for its cue, and 1 and 2 start again.
    let disable = vec![Await(SHARED, 1), (root.instruction)(DISABLE, 0, 0)];
    root.others = [1, 2, 3].map(|cpu| (cpu, disable.clone())).into();
    root.does(&[Store32(SHARED, 1), WriteMsr(ICR, 0xc_4600)]);
    root.calls(DISABLE, 0, 0, 0);
    let invalid_opcode = 6;
    root.calls(INFO, 4, 0, invalid_opcode);
    root.run().exits(0).says(&["CPU 0: Unknown hypercall 9, RIP: 0x", "Shutting down hypervisor"]);
}

fn the_life_of_a_cell(mut root: Root) {
    let call = root.instruction;
    let reply =
        |message, reply| [Await(MESSAGE, message), Store32(MESSAGE, 0), Store32(REPLY, reply)];
    let meet = |number: u32| [Store32(SHARED, number), Await(SHARED, number + 1)];
    let join = |number| [Await(SHARED, number)];
    let release = |number: u32| [Store32(SHARED, number + 1)];

    // The cell prints while the root waits, and then gives COM1 up with its life.
    let own_calls =
        [DISABLE, CREATE, START, SET_LOADABLE, DESTROY, GET_STATE].map(|code| call(code, 1, 0));
    let more_calls = [
        call(CPU_INFO, 0, 0),
        call(CPU_INFO, 3, 1003),
        call(CPU_INFO, 3, 1004),
        call(INFO, 4, 0),
        call(PUTC, 0x21, 0),
    ];
    let mut talker = cell(3);
    talker.flags |= CellFlags::PUTC_PERMITTED;
    let talk = [
        &[Await(SHARED, 1)][..],
        &printing(&own_calls),
        &printing(&more_calls),
        &[Store32(SHARED, 2)],
    ]
    .concat();
    root.launches_with_serial(talker, &talk);
    root.does(&[Store32(SHARED, 1), Await(SHARED, 2), call(DESTROY, 3, 0), Print]);
    root.expected.extend([EPERM, EPERM, EPERM, EPERM, EPERM, EPERM, EPERM, 8, 0, 2, 0, 0]);

    let script = [
        &reply(2, 4)[..],
        &[Store32(STATE, 1)],
        &meet(3),
        &[Store32(STATE, 5)],
        &meet(5),
        &[Store32(STATE, 4)],
        &meet(7),
        &[Store32(STATE, 0), Store32(SHARED, 9)],
        &[reply(1, 2), reply(1, 1), reply(1, 4), reply(2, 4), reply(1, 3)].concat(),
    ];
    root.launches(CellConfig { flags: CellFlags::empty(), ..cell(1) }, &script.concat());
    root.calls(GET_STATE, 1, 0, 0);
    root.launches(cell(2), &[In8(0x70)]);
    root.does(&join(3));
    root.calls(GET_STATE, 1, 0, 1);
    root.creates(&cell(3), EPERM);
    root.calls(DESTROY, 2, 0, EPERM);
    root.does(&[release(3), join(5)].concat());
    root.calls(GET_STATE, 1, 0, EINVAL);
    root.does(&[release(5), join(7)].concat());
    root.calls(GET_STATE, 1, 0, 4);
    root.does(&[release(7), join(9)].concat());
    for code in [START, SET_LOADABLE, DESTROY] {
        root.calls(code, 1, 0, EPERM);
    }
    root.does(&[AwaitResult(GET_STATE, 2, 3)]);
    root.calls(GET_STATE, 2, 0, 3);
    root.calls(CPU_INFO, 2, 0, 2);
    root.calls(CPU_INFO, 2, 1004, 1);
    root.calls(DESTROY, 2, 0, 0);
    root.calls(CPU_INFO, 2, 1004, 0);
    root.calls(SET_LOADABLE, 1, 0, 0);
    root.calls(GET_STATE, 1, 0, 2);
    root.run().exits(0).says(&[
        "!",
        "Closing cell \"cell3\"",
        "Parking CPU 2",
        "Cell \"cell1\" can be loaded",
    ]);
}

fn a_silent_cell_times_out_or_hangs_the_root() {
    let silent = |reply_timeout| CellConfig { flags: CellFlags::empty(), reply_timeout, ..cell(1) };
    let mut root = Root::new(Width::Bits64, Vmmcall);
    root.launches(silent(1000), &[Await(SHARED, 1)]);
    root.calls(DESTROY, 1, 0, 0);
    root.run().exits(0).says(&["Timeout expired while waiting for reply from target cell"]);

    let mut root = Root::new(Width::Bits64, Vmmcall);
    root.launches(silent(0), &[]);
    root.does(&[Vmmcall(DESTROY, 1, 0), Print]);
    root.run().exits(123).says(&["waits for cell \"cell1\" to reply to a shutdown request"]);
}

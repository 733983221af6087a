//! A machine with one small VM, and a hypervisor that does as it is asked.

use std::sync::LazyLock;

use crate::pef::abi::*;
use crate::pef::esm::{BootInfo, MachineKey, Plan, seal};
use crate::pef::*;

pub const LPID: u64 = 1;
pub const PAGES: u64 = 16;
pub const KERNEL: u64 = page(1);
pub const FDT: u64 = page(2);
pub const BLOB: u64 = page(3);
pub const KERNEL_BYTES: &[u8] = b"the kernel's code";
/// The real address of the guest's address 0, and of the radix tree.
const GUEST_MEMORY: u64 = 2 << 20;
const ROOT: u64 = page(1);
pub const DW0: u64 = radix::RADIX | radix::TREE_52_BITS | ROOT | radix::ROOT_INDEX_BITS;

/// The fuzzer's is the shortest that there is, since RSA would take most of its time.
pub static KEY: LazyLock<MachineKey> =
    LazyLock::new(|| MachineKey::with_bits(if cfg!(test) { 2048 } else { 1024 }, [1; 32]));

pub const fn page(number: u64) -> u64 {
    number << PAGE_ORDER
}

pub fn frame(gpa: u64) -> u64 {
    GUEST_MEMORY + gpa
}

pub fn plan() -> Plan<'static> {
    static MACHINES: LazyLock<[esm::PublicKey; 1]> = LazyLock::new(|| [KEY.public()]);
    Plan { machines: &*MACHINES, kernel_base: KERNEL, kernel: KERNEL_BYTES, ..Plan::default() }
}

/// A cpio archive of these files.
pub fn archive(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut archive = Vec::new();
    for (name, bytes) in files.iter().chain([&("TRAILER!!!", &[][..])]) {
        let (size, name_size) = (bytes.len(), name.len() + 1);
        archive.extend(
            format!("070701{:048}{size:08x}{:032}{name_size:08x}{:08}{name}\0", 0, 0, 0).bytes(),
        );
        archive.resize(archive.len().next_multiple_of(4), 0);
        archive.extend(*bytes);
        archive.resize(archive.len().next_multiple_of(4), 0);
    }
    archive
}

pub struct World {
    pub uv: Ultravisor,
    pub normal: NormalMemory,
    pub r: Registers,
}

impl World {
    /// The guest runs, as a normal VM.
    pub fn new(secure_pages: u64, plan: &Plan<'_>, boot: BootInfo) -> Self {
        let mut world = Self::without_files(secure_pages);
        let blob = seal(plan, [2; 32]).unwrap();
        let boot = BootInfo { blob: Some(BLOB..BLOB + blob.len() as u64), ..boot };
        world.put(KERNEL, plan.kernel);
        world.put(BLOB, &blob);
        world.put(FDT, &boot.to_tree());
        world
    }

    pub fn without_files(secure_pages: u64) -> Self {
        let (secure_memory, key) = (page(secure_pages), Some(KEY.clone()));
        let uv = Ultravisor::new(Config { secure_memory, key, ..Config::default() });
        let normal = NormalMemory::new(2 * GUEST_MEMORY);
        let mut world = Self { uv, normal, r: Registers::new(0, msr::KERNEL | msr::HV) };
        let tables = [ROOT, page(2), page(3)];
        let entries = [page(2) | 9, page(3) | 9, radix::LEAF | GUEST_MEMORY | 7];
        for (table, entry) in tables.into_iter().zip(entries) {
            world.normal.write(table, &(radix::VALID | entry).to_be_bytes()).unwrap();
        }
        assert_eq!(world.call(UV_WRITE_PATE, &[LPID, DW0, 0]), Status::SUCCESS);
        world.r = Registers::new(KERNEL + 8, msr::KERNEL);
        world.r.hv.lpidr = LPID;
        world
    }

    pub fn normal_vm() -> Self {
        Self::new(PAGES, &plan(), BootInfo::default())
    }

    pub fn secure_vm(secure_pages: u64) -> Self {
        let mut world = Self::new(secure_pages, &plan(), BootInfo::default());
        assert_eq!(world.enter(), Ok(()));
        world
    }

    pub fn put(&mut self, gpa: u64, bytes: &[u8]) {
        self.normal.write(frame(gpa), bytes).unwrap();
    }

    pub fn in_hypervisor(&self) -> bool {
        self.r.mode() == Mode::Hypervisor
    }

    /// Executes `sc 2`, and leaves the registers as the ultravisor does.
    pub fn start(&mut self, number: u64, arguments: &[u64]) -> Result<(), Death> {
        self.r.gpr[3] = number;
        self.r.gpr[4..][..arguments.len()].copy_from_slice(arguments);
        self.uv.ultracall(&mut self.r, &mut self.normal)
    }

    /// An ultracall that returns at once.
    pub fn call(&mut self, number: u64, arguments: &[u64]) -> Status {
        let saved = self.r.gpr;
        self.start(number, arguments).unwrap();
        Status::from_register(std::mem::replace(&mut self.r.gpr, saved)[3])
    }

    pub fn guest_call(&mut self, number: u64, arguments: &[u64]) -> Status {
        self.start(number, arguments).unwrap();
        self.serve_all();
        Status::from_register(self.r.gpr[3])
    }

    pub fn move_page(&mut self, number: u64, ra: u64, gpa: u64, flags: u64) -> Status {
        self.call(number, &[LPID, ra, gpa, flags, PAGE_ORDER])
    }

    pub fn uv_return(&mut self, status: Status) -> Result<(), Death> {
        self.r.gpr[0] = status.to_register();
        self.start(UV_RETURN, &[])
    }

    /// Lets the hypervisor run, until its UV_RETURN.
    pub fn preempt(&mut self) {
        self.uv.interrupt(&mut self.r, vector::HV_DECREMENTER);
    }

    pub fn serve(&mut self) -> Result<(), Death> {
        let gpa = self.r.gpr[4];
        let status = match (self.r.pc, self.r.gpr[3]) {
            (vector::HV_DATA_STORAGE, _) => {
                self.move_page(UV_PAGE_IN, frame(self.r.hv.hdar), self.r.hv.hdar, 0)
            }
            (_, H_SVM_INIT_START) => self.call(UV_REGISTER_MEM_SLOT, &[LPID, 0, page(PAGES), 0, 0]),
            (_, H_SVM_PAGE_IN) => self.move_page(UV_PAGE_IN, frame(gpa), gpa, 0),
            (_, H_SVM_PAGE_OUT) => self.move_page(UV_PAGE_OUT, frame(gpa), gpa, 0),
            _ => Status::SUCCESS,
        };
        self.uv_return(status)
    }

    pub fn serve_all(&mut self) {
        while self.in_hypervisor() {
            self.serve().unwrap();
        }
    }

    /// Serves hypercalls until this one comes.
    pub fn serve_until(&mut self, number: u64) {
        while self.r.gpr[3] != number {
            assert!(self.in_hypervisor(), "hypercall {number:#x} never came");
            self.serve().unwrap();
        }
    }

    pub fn enter(&mut self) -> Result<(), Refusal> {
        self.guest_call(UV_ESM, &[KERNEL, FDT]);
        let Some(Event::Finished { result, .. }) = self.uv.records().last().map(|it| it.event)
        else {
            panic!("UV_ESM did not finish");
        };
        assert_eq!(self.r.is_secure(), result.is_ok());
        result
    }

    pub fn access<T>(
        &mut self,
        access: impl Fn(&mut View<'_>) -> Result<T, Fault>,
    ) -> Result<T, Death> {
        loop {
            match access(&mut self.uv.view(&self.r, &mut self.normal)) {
                Ok(value) => return Ok(value),
                Err(fault) => self.uv.fault(&mut self.r, &mut self.normal, fault)?,
            }
            while self.in_hypervisor() {
                self.serve()?;
            }
        }
    }

    pub fn read<const N: usize>(&mut self, gpa: u64) -> [u8; N] {
        self.access(|view| view.read(gpa, Access::Load)).unwrap()
    }

    pub fn write<const N: usize>(&mut self, gpa: u64, bytes: [u8; N]) {
        self.access(|view| view.write(gpa, bytes)).unwrap();
    }
}

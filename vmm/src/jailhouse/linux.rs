//! Linux as a non-root cell: where its parts go, and what it is told of the cell.

use std::io::Cursor;

use hypercall_engine::jailhouse::config::{CellConfig, MemoryFlags, SystemConfig};
use hypercall_engine::jailhouse::{Hypervisor, PAGE_SIZE};
use linux_loader::loader::bootparam::{boot_e820_entry, boot_params, setup_header};
use linux_loader::loader::{BzImage, KernelLoader};
use vm_memory::{ByteValued, Bytes, GuestAddress, GuestMemoryMmap};
use zerocopy::{FromZeros, Immutable, IntoBytes};

use super::error::CellError;
use super::load::{Item, largest_item, misfit};
use crate::error::{Context, Error};
use crate::image::Image;

/// The address of the boot parameters. The setup data and the command line follow a page later.
pub const PARAMETERS: u64 = 0x1000;
const SETUP_DATA: u64 = PARAMETERS + PAGE_SIZE;
const SETUP_JAILHOUSE: u32 = 6;
const E820_RAM: u32 = 1;
const E820_RESERVED: u32 = 2;
/// The first with a preferred address and the size to unpack.
const OLDEST_PROTOCOL: u16 = 0x20a;
const UARTS: [u64; 4] = [0x3f8, 0x2f8, 0x3e8, 0x2e8];

/// `struct jailhouse_setup_data` of Linux's boot protocol, behind its `struct setup_data`.
#[derive(FromZeros, IntoBytes, Immutable)]
#[repr(C, packed)]
struct SetupData {
    next: u64,
    kind: u32,
    length: u32,
    version: u16,
    compatible_version: u16,
    pm_timer_port: u16,
    cpus: u16,
    mmconfig_base: u64,
    tsc_khz: u32,
    apic_khz: u32,
    has_ioapic: u8,
    apic_ids: [u8; 255],
    uarts: u32,
}

const _: () = assert!(size_of::<SetupData>() == 16 + 284);

pub struct Linux {
    pub kernel: Image,
    pub initrd: Option<Image>,
    pub command_line: Vec<u8>,
    /// Leaves at least this many times the kernel's size free for it to unpack.
    pub decompression_factor: u32,
}

impl Linux {
    pub fn is_kernel(image: &Image) -> bool {
        let mut start = [0; 0x206];
        image.reader().is_ok_and(|mut file| file.read_exact(&mut start).is_ok())
            && start.ends_with(b"HdrS")
    }

    /// Our loader, the parameters, the kernel and any initrd. Without a hypervisor, the parameters
    /// are for upstream's loader to complete.
    pub fn items(
        self,
        config: &CellConfig,
        hypervisor: Option<&Hypervisor>,
    ) -> Result<Vec<Item>, Error> {
        let file = self.kernel.to_string();
        let refuse = |why: &str| CellError::Linux { file: file.clone(), why: why.into() };
        if self.kernel.size() > largest_item(config) {
            return Err(refuse("it is larger than any memory region of the cell").into());
        }
        let (mut header, code) = unwrap_kernel(&self.kernel)?
            .filter(|(header, _)| header.version >= OLDEST_PROTOCOL)
            .ok_or_else(|| refuse("it is not a bzImage of Linux 2.6.31 or later"))?;
        if config.reset_address != 0 {
            return Err(refuse("the cell's .cpu_reset_address must be 0").into());
        }
        if self.command_line.len() > header.cmdline_size as usize {
            return Err(refuse(&format!("its command line may have {} bytes", {
                header.cmdline_size
            }))
            .into());
        }
        let address = header.pref_address;
        let wanted = (code.len() as u64).saturating_mul(u64::from(self.decompression_factor) + 1);
        let room = wanted.max(header.init_size.into());
        let end = address.saturating_add(room);
        let initrd_size = self.initrd.as_ref().map_or(0, Image::size);
        if config.place_to_load(address, room).is_none()
            || end.saturating_add(PAGE_SIZE + initrd_size) > 1 << 32
        {
            return Err(misfit(config, format!("{file}, with room to unpack"), address..end).into());
        }
        let initrd_address = end.next_multiple_of(PAGE_SIZE);

        header.type_of_loader = 0xff;
        header.code32_start = address as u32;
        header.setup_data = SETUP_DATA;
        header.cmd_line_ptr = SETUP_DATA as u32 + size_of::<SetupData>() as u32;
        header.ramdisk_image = if initrd_size == 0 { 0 } else { initrd_address as u32 };
        header.ramdisk_size = initrd_size as u32;
        if hypervisor.is_none() {
            header.kernel_alignment = address as u32;
        }
        let parameters = with_memory_map(header, config)
            .ok_or_else(|| refuse("Linux takes at most 128 regions of RAM"))?;
        let data = setup_data(config, hypervisor);
        let parameters =
            [parameters.as_slice(), data.as_bytes(), &self.command_line, &[0]].concat();

        if address < PARAMETERS + parameters.len() as u64 {
            let why = format!("it wants to lie at {address:#x}, on the loader or its parameters");
            return Err(refuse(&why).into());
        }

        let item = |image, address| Item { image, address, may_be_code: false };
        let mut items = vec![
            item(Image::from_bytes("the loader", hedrun_guests::LINUX_LOADER.into()), 0),
            item(Image::from_bytes("the boot parameters", parameters), PARAMETERS),
            item(Image::from_bytes(file, code), address),
        ];
        items.extend(self.initrd.map(|initrd| item(initrd, initrd_address)));
        Ok(items)
    }
}

/// The setup header and the protected-mode part.
fn unwrap_kernel(kernel: &Image) -> Result<Option<(setup_header, Vec<u8>)>, Error> {
    let (bytes, start) = (kernel.read_all()?, GuestAddress(0));
    let scratch = GuestMemoryMmap::<()>::from_ranges(&[(start, bytes.len() + 1)]);
    let scratch = scratch.map_err(std::io::Error::other).cannot("get memory for a kernel")?;
    let loaded = BzImage::load(&scratch, Some(start), &mut Cursor::new(&bytes), None).ok();
    Ok(loaded.and_then(|loaded| {
        let mut code = vec![0; loaded.kernel_end as usize];
        scratch.read_slice(&mut code, start).ok()?;
        let header = loaded.setup_header?;
        (code.len() as u64 + 16 >= 16 * u64::from(header.syssize)).then_some((header, code))
    }))
}

fn with_memory_map(hdr: setup_header, config: &CellConfig) -> Option<boot_params> {
    let mut parameters = boot_params { hdr, ..Default::default() };
    let mut table = parameters.e820_table;
    for region in config.regions_with(MemoryFlags::empty()) {
        let r#type = match region.flags {
            flags if flags.contains(MemoryFlags::COMM_REGION) => E820_RESERVED,
            flags if flags.intersects(MemoryFlags::IO | MemoryFlags::ROOTSHARED) => continue,
            flags if flags.contains(MemoryFlags::RAM) => E820_RAM,
            _ => continue,
        };
        let entry = table.get_mut(usize::from(parameters.e820_entries))?;
        *entry = boot_e820_entry { addr: region.address, size: region.size, r#type };
        parameters.e820_entries += 1;
    }
    parameters.e820_table = table;
    Some(parameters)
}

fn setup_data(config: &CellConfig, hypervisor: Option<&Hypervisor>) -> SetupData {
    let has_port = |port| config.ports.iter().any(|range| range.ports().contains(port));
    let mut data = SetupData {
        kind: SETUP_JAILHOUSE,
        length: size_of::<SetupData>() as u32 - 16,
        version: 2,
        compatible_version: 1,
        has_ioapic: config.interrupt_chips.iter().any(|c| c.address == SystemConfig::IOAPIC).into(),
        uarts: UARTS.iter().rfold(0, |bits, base| bits << 1 | u32::from(has_port(base))),
        ..SetupData::new_zeroed()
    };
    if let Some(hypervisor) = hypervisor {
        let (system, platform) = (hypervisor.system(), hypervisor.platform());
        (data.pm_timer_port, data.mmconfig_base) = (system.pm_timer_port, system.mmconfig_base);
        (data.tsc_khz, data.apic_khz) = (platform.tsc_khz, platform.apic_khz);
        data.cpus = config.cpus().count() as u16;
        data.apic_ids.iter_mut().zip(config.cpus()).for_each(|(id, cpu)| *id = cpu as u8);
    }
    data
}

/// A bzImage that needs 1 MiB at this address.
#[cfg(any(test, feature = "fuzzing"))]
pub fn empty_kernel(pref_address: u64) -> Vec<u8> {
    let header = setup_header {
        setup_sects: 1,
        syssize: 1,
        header: u32::from_le_bytes(*b"HdrS"),
        version: 0x20f,
        loadflags: 1,
        code32_start: 1 << 20,
        cmdline_size: 255,
        pref_address,
        init_size: 1 << 20,
        ..setup_header::default()
    };
    let mut kernel = [&[0; 0x1f1], header.as_slice()].concat();
    kernel.resize(1024 + 16, 0);
    kernel
}

#[cfg(test)]
mod tests {
    use hypercall_engine::jailhouse::config::MemoryRegion;

    use super::*;

    /// In a cell whose RAM has every address.
    fn refusal(address: u64) -> Option<String> {
        let flags = MemoryFlags::RAM | MemoryFlags::LOADABLE;
        let memory = vec![MemoryRegion { physical: 0, address: 0, size: u64::MAX, flags }];
        let kernel = Image::from_bytes("kernel", empty_kernel(address));
        let linux =
            Linux { kernel, initrd: None, command_line: "a".into(), decompression_factor: 0 };
        let items = linux.items(&CellConfig { memory, ..CellConfig::default() }, None);
        items.err().map(|error| error.to_string())
    }

    #[test]
    fn a_kernel_may_not_lie_on_its_loader_or_its_parameters() {
        let first_free = SETUP_DATA + size_of::<SetupData>() as u64 + 2;
        for address in [0, PARAMETERS, first_free - 1] {
            assert!(refusal(address).unwrap().ends_with("on the loader or its parameters"));
        }
        assert_eq!(refusal(first_free), None);
    }

    #[test]
    fn a_kernel_at_the_end_of_the_address_space_does_not_wrap_around() {
        assert!(refusal(u64::MAX - (1 << 20)).unwrap().contains("with room to unpack"));
    }
}

//! Reading configurations, and finding the place of an image in a cell.

use std::io::Read;
use std::ops::Range;
use std::path::Path;

use hedrun_memory::{GuestPhysical, HostPhysical};
use hypercall_engine::jailhouse::config::{CellConfig, ConfigError, MemoryFlags, SystemConfig};

use super::error::CellError;
use crate::error::Error;
use crate::image::Image;

const LARGEST_CONFIG: u64 = 1 << 20;
const LARGEST_ITEM: u64 = 1 << 30;

fn read_config<T>(path: &Path, parse: fn(&[u8]) -> Result<T, ConfigError>) -> Result<T, Error> {
    let image = Image::open(path, LARGEST_CONFIG)?;
    let file = image.to_string();
    if image.size() > LARGEST_CONFIG {
        return Err(CellError::Huge { file, limit: LARGEST_CONFIG }.into());
    }
    Ok(parse(&image.read_all()?).map_err(|source| CellError::Config { file, source })?)
}

pub fn read_cell(path: &Path) -> Result<CellConfig, Error> {
    read_config(path, CellConfig::parse)
}

pub fn read_system(path: &Path) -> Result<SystemConfig, Error> {
    read_config(path, SystemConfig::parse)
}

/// How much of a pipe is worth reading.
pub fn largest_item(config: &CellConfig) -> u64 {
    config.memory.iter().map(|region| region.size).max().unwrap_or(0).min(LARGEST_ITEM)
}

/// Something to put at an address of a cell.
pub struct Item {
    pub image: Image,
    pub address: u64,
    /// Whether to look for hypercalls in it.
    pub may_be_code: bool,
}

/// An item that is known to fit.
pub struct Placed {
    pub address: GuestPhysical,
    pub physical: HostPhysical,
    pub bytes: Vec<u8>,
    pub may_be_code: bool,
}

pub fn misfit(config: &CellConfig, file: String, place: Range<u64>) -> CellError {
    let usable = config.regions_with(MemoryFlags::LOADABLE | MemoryFlags::WRITE).take(8);
    let ranges =
        usable.map(|region| format!("{:#x}-{:#x}", region.address, region.addresses().end - 1));
    let regions = Some(ranges.collect::<Vec<_>>().join(", ")).filter(|text| !text.is_empty());
    CellError::Misfit {
        file,
        size: place.end.wrapping_sub(place.start),
        address: place.start,
        cell: config.name,
        regions: regions.unwrap_or("none".into()),
    }
}

impl Item {
    /// With its terminating NUL.
    pub fn text(text: &[u8], address: u64) -> Self {
        let image = Image::from_bytes("the string", [text, &[0]].concat());
        Self { image, address, may_be_code: false }
    }

    pub fn place(&self, config: &CellConfig) -> Result<Placed, Error> {
        let Self { ref image, address, may_be_code } = *self;
        let (file, end) = (image.to_string(), address.wrapping_add(image.size()));
        let mut magic = [0; 4];
        let is_elf = image.reader()?.read_exact(&mut magic).is_ok() && magic == *b"\x7fELF";
        // Elsewhere it may be something that the cell itself loads.
        if is_elf && address == config.reset_address {
            return Err(CellError::Elf { file }.into());
        }
        if image.size() == 0 {
            return Err(CellError::Empty { file }.into());
        }
        let physical =
            config.place_to_load(address, image.size()).filter(|_| image.size() <= LARGEST_ITEM);
        let physical = physical.ok_or_else(|| misfit(config, file, address..end))?;
        Ok(Placed {
            address: GuestPhysical(address),
            physical: HostPhysical(physical),
            bytes: image.read_all()?,
            may_be_code,
        })
    }
}

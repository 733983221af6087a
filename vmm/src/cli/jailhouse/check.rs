//! `hedrun jailhouse config check`, with the output that scripts for upstream's expect.

use std::ops::Range;
use std::path::PathBuf;

use clap::Args;
use hypercall_engine::jailhouse::config::{CellConfig, MemoryRegion, SystemConfig, overlap};
use hypercall_engine::jailhouse::{APIC_PAGE, PAGE_SIZE};

use super::client::{STATUS_REFUSED, print};
use crate::error::Error;
use crate::jailhouse::{read_cell, read_system};
use crate::message::Printable;

#[derive(Args)]
pub struct Check {
    #[arg(value_name = "SYSCONFIG")]
    system: PathBuf,
    #[arg(value_name = "CELLCONFIG")]
    cells: Vec<PathBuf>,
    #[arg(short, long, value_parser = ["x86", "x86_64"])]
    arch: Option<String>,
}

/// A heading, and a paragraph for each finding.
type Section = (&'static str, Vec<String>);

impl Check {
    pub fn execute(self) -> Result<u8, Error> {
        let system = read_system(&self.system)?;
        let mut text = String::from("Reading configuration set:\n  Architecture:  x86\n");
        text += &format!(
            "  Root cell:     {} ({})\n",
            system.root.name,
            Printable(self.system.display())
        );
        let mut cells = vec![system.root.clone()];
        for path in &self.cells {
            let cell = read_cell(path)?;
            text += &format!("  Non-root cell: {} ({})\n", cell.name, Printable(path.display()));
            cells.push(cell);
        }
        let sections = sections(&system, &cells);
        for (heading, findings) in &sections {
            let findings =
                if findings.is_empty() { " None".into() } else { findings.concat() + "\n" };
            text += &format!("{heading}:{findings}\n");
        }
        print(text.as_bytes())?;
        Ok(if sections.iter().all(|(_, findings)| findings.is_empty()) {
            0
        } else {
            STATUS_REFUSED
        })
    }
}

fn sections(system: &SystemConfig, cells: &[CellConfig]) -> Vec<Section> {
    let regions =
        || cells.iter().flat_map(|cell| (0..cell.memory.len()).map(move |index| (cell, index)));
    let covering = |resources: &[(&str, MemoryRegion)]| {
        let pairs =
            regions().flat_map(|region| resources.iter().map(move |resource| (region, resource)));
        let found = pairs.filter(|((cell, index), (_, resource))| {
            overlap(&cell.memory[*index].physical_range(), &resource.physical_range()).is_some()
        });
        found
            .map(|((cell, index), (name, resource))| {
                finding(cell, index, &format!("overlaps with {name}"), resource)
            })
            .collect()
    };
    let resource = |range: Range<u64>| MemoryRegion {
        physical: range.start,
        address: range.start,
        size: range.end - range.start,
        ..MemoryRegion::default()
    };
    let page = |address: u64| resource(address..address.saturating_add(PAGE_SIZE));

    let mut sections = vec![
        (
            "Overlapping memory regions inside cell",
            regions().flat_map(|(cell, index)| within(cell, index)).collect(),
        ),
        (
            "Overlapping memory regions with hypervisor",
            covering(&[("hypervisor memory region", system.hypervisor_memory)]),
        ),
    ];
    if system.mmconfig_base != 0 {
        sections.push((
            "Missing PCI MMCONFIG interceptions",
            covering(&[("MMCONFIG", resource(system.mmconfig()))]),
        ));
    }
    let iommus = system.iommus.iter().take_while(|iommu| iommu.base != 0);
    let iommus: Vec<_> =
        iommus.map(|i| ("IOMMU", resource(i.base..i.base.saturating_add(i.size.into())))).collect();
    if !iommus.is_empty() {
        sections.push(("Missing IOMMU interceptions", covering(&iommus)));
    }
    let ioapics = system.root.interrupt_chips.iter().map(|chip| ("IOAPIC", page(chip.address)));
    let controllers: Vec<_> = [("xAPIC", page(APIC_PAGE))].into_iter().chain(ioapics).collect();
    sections.push(("Missing resource interceptions for architecture x86", covering(&controllers)));
    sections
}

/// The first later region of the same cell that overlaps this one.
fn within(cell: &CellConfig, index: usize) -> Option<String> {
    let own = &cell.memory[index];
    cell.memory.iter().enumerate().skip(index + 1).find_map(|(later, other)| {
        let physically = overlap(&own.physical_range(), &other.physical_range());
        let how = match (physically, overlap(&own.addresses(), &other.addresses())) {
            (Some(_), Some(_)) => "physically and virtually",
            (Some(_), None) => "physically",
            (None, Some(_)) => "virtually",
            (None, None) => return None,
        };
        Some(finding(cell, index, &format!("{how} overlaps with region {later}"), other))
    })
}

fn finding(cell: &CellConfig, index: usize, relation: &str, other: &MemoryRegion) -> String {
    let shown = |MemoryRegion { physical, address, size, flags }: &MemoryRegion| {
        format!(
            "  phys_start: {physical:#018x}\n  virt_start: {address:#018x}\n  size:       \
             {size:#018x}\n  flags:      {flags}"
        )
    };
    let (own, other) = (shown(&cell.memory[index]), shown(other));
    format!("\n\nIn cell '{}', region {index}\n{own}\n{relation}\n{other}", cell.name)
}

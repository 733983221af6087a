//! `hedrun jailhouse config check`, with the output that scripts for upstream's expect.

use std::path::PathBuf;

use clap::Args;
use hypercall_engine::jailhouse::config::{CellConfig, MemoryRegion, SystemConfig};
use hypercall_engine::jailhouse::{Mistake, Resource};

use super::client::{STATUS_REFUSED, print};
use crate::error::Error;
use crate::jailhouse::{read_cell, read_system};
use crate::message::{Printable, say};

/// For each cell.
const MOST_FINDINGS: usize = 10_000;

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
        let mut cells = Vec::new();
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

/// What upstream has no section for becomes a warning.
fn sections(system: &SystemConfig, cells: &[CellConfig]) -> Vec<Section> {
    let mut findings: [Vec<String>; 5] = Default::default();
    let mut add = |cell: &CellConfig, mistakes: &mut dyn Iterator<Item = Mistake>| {
        for mistake in mistakes.take(MOST_FINDINGS) {
            match mistake {
                Mistake::Overlap { region, other, how } => {
                    let relation = format!("{how} overlaps with region {other}");
                    findings[0].push(finding(cell, region, &relation, &cell.memory[other]));
                }
                Mistake::Covers { region, resource, place } => {
                    let section = match resource {
                        Resource::Hypervisor => 1,
                        Resource::Mmconfig => 2,
                        Resource::Iommu => 3,
                        Resource::Xapic | Resource::Ioapic => 4,
                    };
                    findings[section].push(finding(
                        cell,
                        region,
                        &format!("overlaps with {resource}"),
                        &place,
                    ));
                }
                _ => say!("warning: cell \"{}\": {mistake}", cell.name),
            }
        }
        if mistakes.next().is_some() {
            say!(
                "warning: cell \"{}\" has more than the {MOST_FINDINGS} mistakes that are shown",
                cell.name
            );
        }
    };
    add(&system.root, &mut system.mistakes_of_root());
    for (index, cell) in cells.iter().enumerate() {
        add(cell, &mut system.mistakes_of(cell, &cells[..index].iter().collect::<Vec<_>>()));
    }
    let headings = [
        Some("Overlapping memory regions inside cell"),
        Some("Overlapping memory regions with hypervisor"),
        (system.mmconfig_base != 0).then_some("Missing PCI MMCONFIG interceptions"),
        ({ system.iommus[0].base } != 0).then_some("Missing IOMMU interceptions"),
        Some("Missing resource interceptions for architecture x86"),
    ];
    headings
        .into_iter()
        .zip(findings)
        .filter_map(|(heading, findings)| Some((heading?, findings)))
        .collect()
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

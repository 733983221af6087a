//! Finds the tables as an operating system does, and lets ACPICA's `iasl` judge them.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use super::*;
use crate::register::value_of;

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

fn walk(blob: &FirmwareBlob) -> BTreeMap<String, &[u8]> {
    let table_at = |pointer: &[u8]| {
        let rest = &blob.bytes[(value_of(pointer) - blob.address) as usize..];
        &rest[..value_of(&rest[4..8]) as usize]
    };
    let rsdp = &blob.bytes[..36];
    assert_eq!((&rsdp[..8], sum(&rsdp[..20]), sum(rsdp)), (&b"RSD PTR "[..], 0, 0));
    let (rsdt, xsdt) = (table_at(&rsdp[16..20]), table_at(&rsdp[24..32]));
    let mut tables: Vec<_> = xsdt[36..].chunks(8).map(table_at).collect();
    assert_eq!(tables, rsdt[36..].chunks(4).map(table_at).collect::<Vec<_>>());
    let fadt = tables[0];
    tables.extend([rsdt, xsdt, table_at(&fadt[36..40]), table_at(&fadt[40..44])]);
    tables.into_iter().map(|table| (String::from_utf8_lossy(&table[..4]).into(), table)).collect()
}

fn iasl(directory: &Path, args: &[&str]) -> String {
    let output = Command::new("iasl").args(args).current_dir(directory).output();
    let output = output.expect("iasl is missing. Run: sudo apt-get install acpica-tools");
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success(), "{said}");
    said
}

#[test]
fn iasl_reads_every_table_without_complaint() {
    let tables = Tables::new(&Config { cpus: 128, iommu: true, ..Config::default() });
    assert!(tables.blob.address + tables.blob.bytes.len() as u64 <= BIOS_AREA.end);
    let tables = walk(&tables.blob);
    let all = ["APIC", "DMAR", "DSDT", "FACP", "FACS", "HPET", "MCFG", "RSDT", "XSDT"];
    assert!(tables.keys().eq(all));

    let directory = tempfile::tempdir().unwrap();
    let directory = directory.path();
    let source = |name| fs::read_to_string(directory.join(format!("{name}.dsl"))).unwrap();
    for (name, table) in &tables {
        fs::write(directory.join(format!("{name}.dat")), table).unwrap();
        let said = iasl(directory, &["-d", &format!("{name}.dat")]) + &source(name.as_str());
        for complaint in ["warning", "error", "incorrect", "invalid", "unknown", "****"] {
            assert!(!said.to_lowercase().contains(complaint), "{said}");
        }
    }
    for name in ["_S3", "_S5", "_PRT"] {
        assert!(source("DSDT").contains(&format!("Name ({name}, Package")), "{name}");
    }
    assert_eq!(source("APIC").matches("[Processor Local APIC]").count(), 128);
    let said = iasl(directory, &["DSDT.dsl"]);
    assert!(said.contains(" 0 Errors, 0 Warnings"), "{said}");
}

#[test]
fn only_a_machine_with_an_iommu_has_a_dmar() {
    let tables = Tables::new(&Config::default());
    assert!(tables.dmar.is_none() && !walk(&tables.blob).contains_key("DMAR"));
}

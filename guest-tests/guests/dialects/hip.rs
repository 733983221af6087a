//! The HIP, by the offsets that each version gives its fields.

use crate::prelude::*;

const MODULE: u32 = -2i32 as u32;

pub fn field(offset: u64) -> u32 {
    at(user_end() - PAGE_SIZE + offset).get()
}

fn wide_field(offset: u64) -> u64 {
    u64::from(field(offset + 4)) << 32 | u64::from(field(offset))
}

/// The offset and the entry size of the table whose place is given at `offset`.
fn table(offset: u64) -> (u64, u64) {
    ((field(offset) & 0xffff).into(), (field(offset) >> 16).into())
}

/// With a table of IOAPICs, there are three tables before the feature flags.
pub fn features() -> u64 {
    let (third_table, _) = table(0x10);
    if third_table > 0x100 { 0x14 } else { 0x10 }
}

pub fn tsc_khz() -> u64 {
    features() + if version() > 13000 { 0x1c } else { 0x20 }
}

pub fn cpu_slots() -> u64 {
    let ((cpus, size), (next, _)) = (table(8), table(0xc));
    (next - cpus) / size
}

/// The offset of each memory descriptor.
fn memory() -> impl Iterator<Item = u64> {
    let (start, size) = table(features() - 4);
    (start..u64::from(field(4) >> 16)).step_by(size as usize)
}

pub fn command_line() -> u64 {
    let module = memory().find(|entry| field(entry + 16) == MODULE).unwrap();
    field(module + if version() == NRE { 24 } else { 20 }).into()
}

fn say_fields(name: &str, first: u64, count: usize) {
    let values: [u32; 12] = core::array::from_fn(|index| field(first + 4 * index as u64));
    say(name, format_args!("{:x?}", &values[..count]));
}

pub fn show() {
    let (features, version) = (features(), version());
    say("signature", core::str::from_utf8(&field(0).to_le_bytes()).unwrap());
    say("version", version);
    let halves = (0..u64::from(field(4) >> 16))
        .step_by(2)
        .map(|n| at::<u16>(user_end() - PAGE_SIZE + n).get());
    // Genode's kernel changes the page after it has summed it.
    if version != GENODE {
        say("checksum", halves.fold(0, u16::wrapping_add));
    }
    say_fields("table sizes and offsets", 8, (features as usize - 8) / 4);
    say_fields("limits", features + 8, (tsc_khz() - features - 8) as usize / 4);
    let (cpus, cpu_size) = table(8);
    // The rest of Genode's descriptor is the processor's model.
    say_fields("boot cpu", cpus, if version == GENODE { 1 } else { cpu_size as usize / 4 });
    if features == 0x14 {
        say_fields("ioapic", table(0xc).0, 4);
    }
    let last_type = field(memory().last().unwrap() + 16);
    if version == GENODE {
        return say("the last descriptor is the rsdt or xsdt", matches!(last_type as i32, -4 | -3));
    }
    say_hex("last memory type", last_type);
    if version == NRE {
        return;
    }
    let (mmconfig, root_table) = if version > 13000 { (0x30, 0x50) } else { (0x40, 0x68) };
    say_fields("mmconfig and dmar", mmconfig, 6);
    if version < 13000 {
        say_hex("hpet", wide_field(0x58));
    }
    let signature: [u8; 4] = at(view(wide_field(root_table))).get();
    say("has a root table", signature.ends_with(b"SDT"));
    say_fields("after the root table", root_table + 8, (cpus - root_table - 8) as usize / 4);
}

//! `assign_pci`, DMA through the IOMMU, and interrupt remapping.

use crate::support::{devices::*, *};

const INPUT_BUS: u64 = 0x10_0000;
const OUTPUT_BUS: u64 = 0x10_1000;

fn expose(pd: Sel, address: u64, rights: Rights, bus_address: u64) {
    let item = Item::delegate(page(address, rights)).with(Transfer::NO_HOST | Transfer::DEVICE);
    delegate(SELF, pd, item, page(bus_address, Rights::ALL)).unwrap();
}

pub fn dma() {
    let edu = Edu::open();
    let (input, output) = (new_pages(&[0]), new_pages(&[0]));
    let copies = |from, to| {
        at(input).update(|word| word + 0x1111);
        at(output).set(0);
        edu.copy(from, to);
        at(output).get() == at(input).get()
    };
    say("HIP has the IOMMU flag", hip().features & hip::Hip::FEATURE_IOMMU != 0);
    say_hex(
        "signature at dmar_table",
        u32::from_le_bytes(typed_at(view_physical(hip().dmar_table)).get()),
    );
    expose(SELF, input, Rights::R, INPUT_BUS);
    expose(SELF, output, Rights::RW, OUTPUT_BUS);
    say("copy before assign_pci", copies(INPUT_BUS, OUTPUT_BUS));
    say("assign_pci, unmapped page", assign_pci(SELF, WINDOW, edu.requester_id));
    say("assign_pci, hint names no device", assign_pci(SELF, edu.config, 0x7700));
    say("assign_pci", assign_pci(SELF, edu.config, edu.requester_id));
    say("copy", copies(INPUT_BUS, OUTPUT_BUS));
    say("copy to a page in the host table only", copies(INPUT_BUS, output));
    expose(SELF, output, Rights::R, OUTPUT_BUS);
    say("copy to a read-only page", copies(INPUT_BUS, OUTPUT_BUS));
    expose(SELF, output, Rights::RW, OUTPUT_BUS);
    say("copy once it is writable again", copies(INPUT_BUS, OUTPUT_BUS));
    unmap(INPUT_BUS, 0).unwrap();
    say("copy from a revoked page", copies(INPUT_BUS, OUTPUT_BUS));
    expose(SELF, input, Rights::R, INPUT_BUS);

    let pd = new_pd();
    let unmapped = assign_pci(pd, edu.config, edu.requester_id);
    say("assign_pci, page not mapped in the target PD", unmapped);
    lend(pd, page(edu.config, Rights::R), WINDOW).unwrap();
    say("assign_pci, the target PD's address", assign_pci(pd, WINDOW, edu.requester_id));
    say("copy with the old PD's addresses", copies(INPUT_BUS, OUTPUT_BUS));
    expose(pd, input, Rights::R, 0x20_0000);
    expose(pd, output, Rights::RW, 0x30_0000);
    say("copy with the new PD's addresses", copies(0x20_0000, 0x30_0000));

    let semaphore = new_sm(0);
    configure_vector(vector(3), semaphore, new_kp(), 0).unwrap();
    edu.use_msi(assign_msi(vector(3), edu.config).unwrap());
    edu.raise();
    say("remapped MSI", wait_for(semaphore));
}

//! QEMU's `edu`: registers, DMA, INTx and MSI.

use crate::expose;
use crate::support::{devices::*, *};

const ORDER_2_MIB: u8 = 9;
const MEMORY: u64 = WINDOW + (4 << 20);
const BUS: u64 = 0x20_0000;
const MSI_ADDRESS: u64 = 0xfee0_0000;
const IDENTIFICATION: u32 = 0x0100_00ed;

pub fn drive() {
    let edu = Edu::open();
    dma(&edu);
    interrupts(&edu);
    moved_bar(&edu);
}

/// Writes a register 1000 times, asks for a bus address that no IOMMU has, and waits for an MSI.
pub fn wait_forever() {
    let (edu, semaphore) = (Edu::open(), new_sm(0));
    configure_vector(vector(1), semaphore, new_kp(), 0).unwrap();
    edu.use_msi(assign_msi(vector(1), edu.config).unwrap());
    (0..1000).for_each(|_| edu.lower());
    assign_pci(SELF, edu.config, edu.requester_id).unwrap();
    expose(new_pages(&[0]), 0, Rights::RW, MSI_ADDRESS);
    println!("waiting");
    down(semaphore).unwrap();
}

fn dma(edu: &Edu) {
    map_physical(free_ram(ORDER_2_MIB), MEMORY, ORDER_2_MIB, Rights::RW).unwrap();
    let word = |page| at(MEMORY + page * PAGE_SIZE);
    let copies_to = |page| {
        word(0).update(|word| word.wrapping_add(0x1111));
        word(page).set(0);
        edu.copy(BUS, BUS + page * PAGE_SIZE);
        word(page).get() == word(0).get()
    };
    expose(MEMORY, ORDER_2_MIB, Rights::RW, BUS);
    say("DMA before assign_pci", copies_to(1));
    assign_pci(SELF, edu.config, edu.requester_id).unwrap();
    say("DMA round trip", copies_to(1));
    unmap(BUS + PAGE_SIZE, 0).unwrap();
    say("DMA to a revoked page", copies_to(1));
    say("DMA to its neighbour", copies_to(2));
    expose(MEMORY + 2 * PAGE_SIZE, 0, Rights::R, BUS + 2 * PAGE_SIZE);
    say("DMA to a read-only page", copies_to(2));
}

fn interrupts(edu: &Edu) {
    let (semaphore, page, bits) = (new_sm(0), new_kp_at(WINDOW), at(WINDOW));
    configure_vector(vector(1), semaphore, page, 0).unwrap();
    assign_pin(vector(1), edu.pin, Trigger::HighLevel).unwrap();
    let unmask = || {
        bits.set(0);
        unmask_pin(edu.pin).unwrap();
    };
    edu.raise();
    say("INTx", wait_for(semaphore));
    unmask();
    say("INTx that is still asserted", wait_for(semaphore));
    edu.lower();
    unmask();
    say("INTx that was acknowledged", wait_briefly(semaphore));
    edu.raise();
    say("next INTx", wait_for(semaphore));
    edu.lower();
    unmask();

    configure_vector(vector(2), semaphore, page, 1).unwrap();
    edu.use_msi(assign_msi(vector(2), edu.config).unwrap());
    edu.raise();
    say("MSI", wait_for(semaphore));
    say_hex("kernel page", bits.get());
    edu.lower();
}

fn moved_bar(edu: &Edu) {
    const ELSEWHERE: u32 = 0xd000_0000;
    let (command, bar) = (typed_at::<u16>(edu.config + 4), typed_at::<u32>(edu.config + 0x10));
    let [old, new] = [bar.get(), ELSEWHERE].map(|base| typed_at::<u32>(view_physical(base.into())));
    let answers = || [old, new].map(|register| register.get() == IDENTIFICATION);
    say("BAR answers where firmware put it", answers() == [true, false]);
    bar.set(!0);
    say_hex("BAR size", !bar.get() + 1);
    bar.set(ELSEWHERE);
    say("BAR answers where it was moved", answers() == [false, true]);
    command.set(0);
    say("BAR answers with decoding off", answers() != [false, false]);
}

//! Loads the kernel, and gives the vCPU its first state.

mod bytes;
mod elf;
mod linux;
mod multiboot;

use hedron_rt::{Mtd, vcpu::*};

use crate::{give_up, memory};

pub fn boot(state: &VcpuState) -> Mtd {
    let Some((file, command_line)) = memory::module(1) else {
        give_up!(
            "there is no kernel to run. Pass Linux or a Multiboot kernel as the second module"
        );
    };
    let loaded = if let Some(header) = multiboot::find_header(file) {
        multiboot::load(file, header, command_line, memory::create_ram(multiboot::RAM_SIZE), state)
    } else if let Some(kernel) = linux::Kernel::recognize(file) {
        let initrd = memory::module(2).map_or(&[][..], |(file, _)| file);
        kernel.load(command_line, initrd, memory::create_ram(linux::RAM_SIZE), state)
    } else {
        Err("it has no Multiboot header, and is neither a bzImage nor a vmlinux")
    };
    if let Err(problem) = loaded {
        give_up!("cannot load the kernel: {problem}");
    }
    state.rflags.set(2);
    state.pat.set(0x0007_0406_0007_0406);
    state.ldtr.set(Segment::UNUSABLE);
    state.tr.set(Segment { attributes: 0x8b, ..Segment::table(0, 0x67) });
    state.primary.set(primary::MSR_BITMAP);
    state.secondary.set(secondary::ENABLE_RDTSCP);
    Mtd::VCPU
}

//! The screen, its BIOS and the keyboard.

use crate::support::devices::*;
use crate::vm::*;

const TEXT_MEMORY: u64 = 0xb_8000;

/// Shows a prompt and the scan codes of the keys that are pressed, until Enter. Uses no console.
pub fn echo() {
    const KEYBOARD_PIN: u8 = 1;
    const ENTER: u8 = 0x1c;
    const GREY: u16 = 0x700;
    let mut cells = (view_physical(TEXT_MEMORY)..).step_by(2);
    let mut show = |text: &[u8]| {
        text.iter()
            .zip(&mut cells)
            .for_each(|(byte, cell)| typed_at(cell).set(GREY | u16::from(*byte)));
    };
    take_ports(0x60, 0).and_then(|_| take_ports(0x64, 0)).unwrap();
    let semaphore = new_sm(0);
    configure_vector(vector(0), semaphore, new_kp_at(WINDOW), 0).unwrap();
    assign_pin(vector(0), ioapic_pin(KEYBOARD_PIN), Trigger::RisingEdge).unwrap();
    // 0xb3 is a line in code page 437, and 0x1b an arrow.
    show(b"\xb3\x1b keys:");
    loop {
        down(semaphore).unwrap();
        at(WINDOW).set(0);
        while port::read(0x64) & 1 != 0 {
            let digit = |value: u8| b"0123456789abcdef"[usize::from(value & 15)];
            match port::read(0x60) {
                ENTER => return,
                code @ ..0x80 => show(&[b' ', digit(code >> 4), digit(code)]),
                _ => {}
            }
        }
    }
}

/// As a display driver does it: runs the BIOS in real mode, and passes its ports through.
fn call_bios(vm: &Vm, [ax, bx, cx]: [u64; 3]) -> u64 {
    let handler = typed_at::<u32>(view_physical(4 * 0x10)).get();
    let mut reason = vm.run_with(code!(16, "int 0x10"), |vm| {
        write(4 * 0x10, handler);
        for (register, value) in [(&vm.rax, ax), (&vm.rbx, bx), (&vm.rcx, cx), (&vm.rdi, DATA)] {
            register.set(value);
        }
    });
    while reason == exit::PORT {
        let (qualification, mut ax) = (vm.qualification.get(), vm.rax.get() as u16);
        let port = (qualification >> 16) as u16;
        // The second of an aligned pair may be there already.
        let _ = (take_ports(port, 0), take_ports(port + 1, 0));
        // SAFETY: A port is no memory.
        unsafe {
            match qualification & 8 {
                0 => core::arch::asm!("out dx, ax", in("dx") port, in("ax") ax),
                _ => core::arch::asm!("in ax, dx", in("dx") port, out("ax") ax),
            }
        }
        vm.rax.set(ax.into());
        reason = vm.skip(Mtd::RAX_RCX_RDX_RBX);
    }
    assert_eq!(reason, exit::HLT);
    vm.rax.get()
}

/// Sets the first mode of 640x480 with 32 bits, and makes its second pixel orange.
pub fn vbe() {
    const ROM: u64 = 0xc_0000;
    const SUCCESS: u64 = 0x4f;
    const LINEAR: u64 = 1 << 14;
    let (vm, rom) = (Vm::new(), spare(16));
    map_physical(ROM, rom, 0, Rights::RWX).unwrap();
    map_guest(SELF, ROM, page(rom, Rights::RWX)).unwrap();
    say_hex("ROM", typed_at::<u16>(rom).get());
    say_hex("text mode", call_bios(vm, [0x0f00, 0, 0]));
    say("display controller", find_class(0x03_00_00).is_some());
    if call_bios(vm, [0x4f00, 0, 0]) != SUCCESS {
        return say("VBE", false);
    }
    say("VBE", str::from_utf8(&read::<[u8; 4]>(DATA)).unwrap());
    let mut modes =
        (rom + u64::from(read::<u16>(DATA + 14))..).step_by(2).map(|it| typed_at::<u16>(it).get());
    let mode = modes.find(|mode| {
        assert_eq!(call_bios(vm, [0x4f01, 0, (*mode).into()]), SUCCESS);
        (read::<[u16; 2]>(DATA + 18), read::<u8>(DATA + 25)) == ([640, 480], 32)
    });
    let framebuffer = view_physical(read::<u32>(DATA + 40).into());
    say_hex("unknown mode", call_bios(vm, [0x4f02, LINEAR | 0x1fe, 0]));
    say_hex("set mode", call_bios(vm, [0x4f02, LINEAR | u64::from(mode.unwrap()), 0]));
    typed_at::<u32>(framebuffer + 4).set(0xff_8000);
}

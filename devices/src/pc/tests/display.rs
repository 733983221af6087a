use vm_memory::{Bytes, VolatileMemory};

use super::*;
use crate::fuzzing::{FRAMEBUFFER, VGA_BAR};
use crate::{KeyEvent, Screen, TEXT_MEMORY};

/// The cell at each address has the letter that its row would have on the first screen.
fn letters(address: u64, bytes: &mut [u8]) {
    for (cell, number) in bytes.chunks_mut(2).zip((address - TEXT_MEMORY.start) / 2..) {
        cell.copy_from_slice(&[b'A' + (number / 80 % 26) as u8, 0x1e]);
    }
}

#[test]
fn the_text_starts_where_the_crt_controller_says() {
    let mut bench = Bench::new(false);
    bench.out(&[(0x3d4, 0x0d), (0x3d5, 160), (0x3d4, 0x0f), (0x3d5, 245)]);
    let text = bench.pc.text_screen(letters).unwrap();
    assert_eq!(
        (text.lines().len(), &text.lines()[0], text.cursor),
        (25, &"C".repeat(80), Some((1, 5)))
    );
    let cell = text.rows[0][0];
    assert_eq!((cell.foreground, cell.background), ([0xff, 0xff, 0x55], [0, 0, 0xaa]));
    bench.out(&[(0x3d4, 0x09), (0x3d5, 7)]);
    assert_eq!(bench.pc.text_screen(letters).unwrap().lines().len(), 50);
}

#[test]
fn a_mode_shows_the_framebuffer_in_each_depth() {
    let orange: [(u16, &[u8]); 5] = [
        (8, &[1]),
        (15, &[0, 0x7e]),
        (16, &[0, 0xfc]),
        (24, &[0, 0x83, 0xff]),
        (32, &[0, 0x83, 0xff, 0]),
    ];
    for (depth, pixel) in orange {
        let mut bench = Bench::new(false);
        for (index, value) in [(1, 16), (2, 2), (3, depth), (4, 0x41), (9, 1)] {
            bench.pc.write_mmio(VGA_BAR + 0x500 + 2 * index, &u16::to_le_bytes(value), bench.now);
        }
        bench.out(&[(0x3c8, 1), (0x3c9, 0x3f), (0x3c9, 0x20), (0x3c9, 0)]);
        bench.pc.write_mmio(FRAMEBUFFER + (17 * pixel.len()) as u64, pixel, bench.now);
        let Screen::Picture(picture) = bench.pc.screen(letters) else { panic!("it shows text") };
        let [red, green, blue] = picture.pixels[1];
        assert_eq!((picture.width, picture.height, picture.pixels[0]), (16, 2, [0; 3]));
        assert_eq!((red, green & 0xfc, blue), (0xff, 0x80, 0), "{depth} bits");
        assert_eq!(bench.pc.text_screen(letters), None);
    }
}

#[test]
fn the_framebuffer_follows_its_bar() {
    let mut pc = Pc::new(Config::default(), Box::new(sink()), Box::new(sink()));
    let window = pc.plug_vga(Some(1)).unwrap();
    assert!(pc.plug_vga(None).is_err());
    pc.write_mmio(0xb000_8010, &0xe000_0000u32.to_le_bytes(), Duration::ZERO);
    pc.write_mmio(0xe000_0004, &[7], Duration::ZERO);
    assert_eq!(window.mapping.as_volatile_slice().read_obj::<u8>(4).unwrap(), 7);
}

#[test]
fn the_rom_has_its_signature_and_its_checksum() {
    let blobs = Bench::new(false).pc.firmware();
    let rom = &blobs.iter().find(|blob| blob.address == 0xc_0000).unwrap().bytes;
    assert_eq!((&rom[..2], usize::from(rom[2]) * 512), (&[0x55, 0xaa][..], rom.len()));
    assert_eq!(rom.iter().fold(0u8, |sum, byte| sum.wrapping_add(*byte)), 0);
}

#[test]
fn each_byte_of_a_key_has_an_interrupt_of_its_own() {
    let mut bench = Bench::new(false);
    assert!(!bench.pc.interrupts_on_key());
    bench.route(1, false);
    assert!(bench.pc.interrupts_on_key());
    assert!(bench.pc.keyboard_input(&[KeyEvent { scancode: 0xe048, is_pressed: true }]));
    for expected in [0xe0, 0x48] {
        assert_eq!(bench.interrupts(), 1);
        let mut byte = [0];
        bench.pc.read_port(0x60, &mut byte, bench.now);
        assert_eq!(byte, [expected]);
    }
    assert_eq!(bench.interrupts(), 0);
}

#[test]
fn a_full_keyboard_tells_when_it_has_room() {
    let (mut bench, key) = (Bench::new(false), KeyEvent { scancode: 0x1e, is_pressed: true });
    assert!(bench.pc.keyboard_input(&[key; 1 << 15]) && !bench.pc.keyboard_input(&[key; 2]));
    (0..1 << 15).for_each(|_| bench.pc.read_port(0x60, &mut [0], bench.now));
    assert!(matches!(bench.events()[..], [Event::ConsoleHasRoom]));
}

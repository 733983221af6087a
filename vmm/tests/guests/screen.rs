//! The screen and the keyboard.

use std::fs::File;
use std::io::{BufReader, Write};

use hedrun_guests::{DRIVERS, HELLO};
use libtest_mimic::Trial;

use crate::harness::{Folder, Launch, new_terminal, read_until, run};

const PROMPT: &str = "│← keys:";

pub fn trials() -> Vec<Trial> {
    crate::trials![
        the_bios_sets_a_mode_whose_pixels_are_in_the_screenshot,
        without_a_display_the_bios_has_text_mode_alone,
        until_watches_the_screen,
        the_control_socket_reads_the_screen_and_types,
        a_terminal_shows_the_screen_and_sends_keys,
        impossible_requests_are_refused,
    ]
}

/// The width, the height and three bytes for each pixel.
fn picture(folder: &Folder, name: &str) -> (u32, u32, Vec<u8>) {
    let file = BufReader::new(File::open(folder.path(name)).unwrap());
    let mut reader = png::Decoder::new(file).read_info().unwrap();
    let mut pixels = vec![0; reader.output_buffer_size().unwrap()];
    let frame = reader.next_frame(&mut pixels).unwrap();
    (frame.width, frame.height, pixels)
}

fn the_bios_sets_a_mode_whose_pixels_are_in_the_screenshot() {
    let folder = Folder::with_guest(DRIVERS);
    let run = |file| folder.guest(&["--device", "vga", "--screenshot", file], &["vbe"]).finish();
    assert_eq!(
        run("end.png").exits(0).says_nothing().stdout,
        "ROM: 0xaa55\ntext mode: 0x5003\ndisplay controller: yes\nVBE: VESA\nunknown mode: 0x14f\n\
         set mode: 0x4f\n"
    );
    let (width, height, pixels) = picture(&folder, "end.png");
    assert_eq!((width, height, &pixels[..9]), (640, 480, &[0, 0, 0, 0xff, 0x80, 0, 0, 0, 0][..]));
    run("end.txt").exits(0).says(&["640x480 pixels, and no text"]);
}

fn without_a_display_the_bios_has_text_mode_alone() {
    let expected = "ROM: 0xaa55\ntext mode: 0x5003\ndisplay controller: no\nVBE: no\n";
    assert_eq!(run(DRIVERS, &[], &["vbe"]).exits(0).stdout, expected);
}

fn until_watches_the_screen() {
    let folder = Folder::with_guest(DRIVERS);
    let options = ["--until", "keys:", "--control", "socket", "--screenshot", "end.txt"];
    folder.guest(&options, &["echo"]).finish().exits(0).says_nothing();
    assert_eq!(folder.read("end.txt"), format!("{PROMPT}\n"));
}

fn the_control_socket_reads_the_screen_and_types() {
    let folder = Folder::with_guest(DRIVERS);
    let hedrun = folder.guest(&["--control", "socket"], &["echo"]).start();
    let ctl = |words: &[&str]| folder.hedrun(&[&["ctl", "socket"], words].concat()).finish();
    while ctl(&["screenshot"]).stdout.trim_end() != PROMPT {}
    ctl(&["screenshot", "now.png"]).exits(0);
    let (width, height, pixels) = picture(&folder, "now.png");
    assert_eq!((width, height, pixels.iter().max()), (640, 400, Some(&0xaa)));
    ctl(&["type", "bé"]).is_refused(&["no key for \"é\""]);
    ctl(&["type", "aB\n"]).exits(0);
    // The screen is all that this guest has said.
    hedrun.finish().exits(0).says(&["the screen shows:", &format!("|{PROMPT} 1e 2a 30\n")]);
}

fn a_terminal_shows_the_screen_and_sends_keys() {
    let (folder, (controller, terminal)) = (Folder::with_guest(DRIVERS), new_terminal());
    let mut command = folder.guest(&["--screen"], &["echo"]);
    let hedrun = command.stdin(terminal.try_clone().unwrap()).stderr(terminal).start();
    drop(command);
    let (mut controller, mut seen) = (File::from(controller), Vec::new());
    read_until(&mut controller, &mut seen, "← keys:");
    controller.write_all(b"a\x1b[A").unwrap();
    read_until(&mut controller, &mut seen, "keys: 1e 48");
    controller.write_all(b"\r").unwrap();
    // The whole terminal scrolls again.
    read_until(&mut controller, &mut seen, "\x1b[r");
    hedrun.finish().exits(0);
}

fn impossible_requests_are_refused() {
    run(HELLO, &["--screen"], &[]).exits(2).says(&["needs a terminal"]);
    run(HELLO, &["--screenshot", "a.jpg"], &[]).exits(2).says(&[".png or .txt"]);
    run(HELLO, &["--screenshot", "no/a.png"], &[]).is_refused(&["cannot create no/a.png"]);
}

//! `--disk`.

use std::fs;

use hedrun_guests::{DRIVERS, HELLO};
use libtest_mimic::Trial;

use crate::harness::{Folder, HEDRUN, Launch, Outcome};

const SIZE: usize = 1 << 20;
const LAST_SECTOR: usize = SIZE - 512;
const OPTIONS: [&str; 3] = ["--iommu", "--disk", "disk.img"];

pub fn trials() -> Vec<Trial> {
    crate::trials![
        the_file_changes_only_on_request,
        a_write_that_the_host_refuses_is_an_error_for_the_guest,
        what_is_no_raw_image_is_refused,
    ]
}

fn with_disk() -> Folder {
    let (folder, mut image) = (Folder::with_guest(DRIVERS), vec![0; SIZE]);
    (image[0], image[LAST_SECTOR]) = (10, 20);
    folder.write("disk.img", &image);
    folder
}

fn first_and_last(folder: &Folder) -> [u8; 2] {
    let image = fs::read(folder.path("disk.img")).unwrap();
    [image[0], image[LAST_SECTOR]]
}

fn check_output(outcome: Outcome, last_sector: &str) -> Outcome {
    let outcome = outcome.exits(0);
    assert_eq!(
        outcome.stdout,
        format!(
            "sectors: 2048\nsector: before=10 written=1 after=11\nsector: before=20 {last_sector}\n\
             beyond the end: no\nto memory of no one: no\n"
        )
    );
    outcome.says(&["blocked a DMA write to 0x102000"])
}

fn the_file_changes_only_on_request() {
    let folder = with_disk();
    for (more, stored) in [(&[][..], [10, 20]), (&["--write-disks"], [11, 21])] {
        let outcome = folder.guest(&[&OPTIONS, more].concat(), &["ahci"]).finish();
        check_output(outcome, "written=1 after=21");
        assert_eq!(first_and_last(&folder), stored);
    }
}

/// A limit on the size of files stands in for a full file system.
fn a_write_that_the_host_refuses_is_an_error_for_the_guest() {
    let folder = with_disk();
    for (more, stored) in [(&[][..], [10, 20]), (&["--write-disks"], [11, 20])] {
        let mut command = folder.command("prlimit");
        command.args(["--fsize=4096", HEDRUN, "run", "guest.elf"]).args(OPTIONS).args(more);
        check_output(command.args(["--", "ahci"]).finish(), "written=0 after=20")
            .says(&["disk.img, so the guest gets an I/O error: File too large"]);
        assert_eq!(first_and_last(&folder), stored);
    }
}

fn what_is_no_raw_image_is_refused() {
    let folder = Folder::with_guest(HELLO);
    folder.write("empty", b"");
    folder.write("qcow", b"QFI\xfb\0\0\0\x03");
    let cases = [
        ("empty", "truncate"),
        ("qcow", "qemu-img"),
        (".", "neither a file"),
        ("absent", "No such"),
    ];
    for (name, advice) in cases {
        folder.guest(&["--disk", name], &[]).finish().is_refused(&[name, advice]);
    }
    folder
        .guest(&["--disk", "guest.elf"].repeat(7), &[])
        .finish()
        .exits(2)
        .says(&["up to 6 disks"]);
}

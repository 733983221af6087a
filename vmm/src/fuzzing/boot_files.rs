//! Any bytes as a GRUB configuration or a novaboot script, as a file of some kind, and as typed keys.

use super::assert_printable;
use crate::boot_file::parse;
use crate::file_kind::FileKind;
use crate::image::Image;
use crate::screen::keystroke;

pub fn check(input: &[u8]) {
    for entry in [None, Some("1>0")] {
        match parse(input, entry) {
            Ok(plan) => {
                assert!(plan.modules.iter().all(|module| !module.command_line.contains('\0')));
                plan.notices.iter().for_each(|notice| assert_printable(notice.within("file")));
                if !input.contains(&b'\r') {
                    let lines: Vec<_> = input.split(|byte| *byte == b'\n').collect();
                    assert_eq!(parse(&lines.join(&b"\r\n"[..]), entry), Ok(plan));
                }
            }
            Err(problem) => assert_printable(problem.within("file")),
        }
    }
    FileKind::of(&Image::from_bytes("file", input.into()));
    let (events, length) = keystroke(input);
    assert!((input.len().min(1)..=input.len()).contains(&length));
    assert_eq!(events.iter().filter(|event| event.is_pressed).count() * 2, events.len());
}

pub fn seeds() -> Vec<Vec<u8>> {
    let texts = [
        "set default=1\na='x y'\nmenuentry a {\n}\nsubmenu b --id c {\nmenuentry d {\n\
         if true; then insmod e; fi\nmultiboot2 /k\nmodule2 --nounzip ($root)/r \"${a}\" \\\n$a\nboot\n}\n}\n",
        "default 0\ntitle a\nkernel /k\nmodule (cd)/r x\n",
        "QEMU_FLAGS=-m 1G -smp cores=2 -hda a -drive file=b,,c,if=none\nroot a \\\n b\nc <<E\nd\nE\nf < g\n",
        "\x1b[1;5A",
    ];
    texts.map(Into::into).into()
}

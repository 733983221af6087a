use super::*;
use crate::size::Size;

fn modules(text: &str, entry: Option<&str>) -> Vec<String> {
    let plan = parse(text.as_bytes(), entry).unwrap();
    plan.modules.iter().map(|module| format!("{}|{}", module.path, module.command_line)).collect()
}

fn notices(text: &str) -> Vec<String> {
    parse(text.as_bytes(), None).unwrap().notices.iter().map(|notice| notice.within("f")).collect()
}

fn refusal(text: &str, entry: Option<&str>) -> String {
    parse(text.as_bytes(), entry).unwrap_err().within("f")
}

const MENU: &str = "set timeout=0\nset default=second\nflags='a b'\n\
    menuentry 'The first' --class x { multiboot2 /k; module2 /one 1 }\n\
    submenu More --id second {\n\
      menuentry \"Inner\"\n{\n\
        insmod gzio # why\n\
        multiboot /k serial\n\
        module ($root)/root root $flags \"$flags\" \\\n  'it\"s' x#y\n\
        module --nounzip \"/my data.gz\"\n\
      }\n\
    }\n";

#[test]
fn grub_takes_the_default_entry_and_passes_on_no_file_name() {
    assert_eq!(modules(MENU, None), [r#"/root|root a b "a b" it\"s x#y"#, "/my data.gz|"]);
    let sources: Vec<_> =
        parse(MENU.as_bytes(), None).unwrap().modules.into_iter().map(|it| it.source).collect();
    assert_eq!(sources, [Source::MaybeGzip, Source::File]);
    assert_eq!(
        notices(MENU),
        [
            "f:1: ignored `set timeout=0`",
            "f:8: ignored `insmod gzio`",
            "f:9: left out the kernel: hedrun takes its place"
        ]
    );
}

#[test]
fn an_entry_is_named_by_its_number_its_title_or_its_path() {
    for entry in ["0", "The first"] {
        assert_eq!(modules(MENU, Some(entry)), ["/one|1"]);
    }
    assert_eq!(modules(MENU, Some("1>Inner")), modules(MENU, None));
    assert!(refusal(MENU, Some("2")).ends_with("a number or a title: 0 `The first`, 1 `More`"));
}

#[test]
fn grub_legacy_passes_on_the_file_name() {
    let menu =
        "default 1\ntitle a\nmodule /a\ntitle b\nkernel /k\nmodule (cd)/b x\nmodulenounzip /c\n";
    assert_eq!(modules(menu, None), ["/b|(cd)/b x", "/c|/c"]);
}

#[test]
fn novaboot_has_continued_lines_and_here_documents() {
    let script = "#!novaboot\nWVDESC=x\nroot a \\\n   b\nload\t\"my app\"\tc\nconfig <<EOF\nA=1\n# no\n two\nEOF\nrun rm x\n";
    assert_eq!(modules(script, None), ["root|root a b", "my app|my app c", "config|config"]);
    assert_eq!(
        parse(script.as_bytes(), None).unwrap().modules[2].source,
        Source::Text("A=1\n two\n".into())
    );
    assert_eq!(notices(script), ["f:2: ignored `WVDESC=x`", "f:11: ignored `run rm x`"]);
}

#[test]
fn qemu_flags_give_the_machine() {
    let machine =
        |flags| parse(format!("QEMU_FLAGS={flags}\nroot").as_bytes(), None).unwrap().machine;
    for flags in [
        "-m 256 -smp 4",
        "\"-smp cores=2,threads=2 -m 0.25G\"",
        "--m size=256M -smp 4,sockets=1 # x",
    ] {
        assert_eq!(
            (machine(flags).cpus, machine(flags).memory),
            (Some(4), Some(Size(256 << 20))),
            "{flags}"
        );
    }
    let flags = "-hda a -cdrom b -drive id=d,file=c,,d,if=none -device ahci,id=x -snapshot";
    assert_eq!(
        machine(flags).disks.iter().map(|disk| &disk.path).collect::<Vec<_>>(),
        ["c,d", "a"]
    );
    assert_eq!(
        notices(&format!("QEMU_FLAGS={flags}\nroot")),
        ["f:1: ignored `-cdrom b` in QEMU_FLAGS", "f:1: ignored `-snapshot` in QEMU_FLAGS"]
    );
}

#[test]
fn the_way_in_which_a_file_is_saved_makes_no_difference() {
    for text in [
        MENU,
        "QEMU_FLAGS=-m 64\nroot a \\\n b\nc <<E\nx\nE\n",
        "title a\nkernel /k\nmodule /a b\n",
    ] {
        let plain = parse(text.as_bytes(), None);
        for saved in [
            format!("\u{feff}{text}"),
            text.replace('\n', "\r\n"),
            text.replace('\n', "\r"),
            text.trim_end().into(),
        ] {
            assert_eq!(parse(saved.as_bytes(), None), plain, "{saved:?}");
        }
    }
}

#[test]
fn what_cannot_be_followed_is_refused_with_its_line() {
    let doubling = "a=xxxxxxxx\n".to_owned() + &"a=$a$a\n".repeat(64) + "module2 /a $a";
    let cases = [
        (
            "multiboot2 /k\nif true; then module2 /a; fi",
            "f:2: cannot follow this line: it depends on a condition",
        ),
        ("multiboot2 /k\nmodule2 /a $unknown", "f:2: cannot follow this line: $unknown is not set"),
        (&doubling, "f:66: cannot follow this line: $a is not set"),
        ("menuentry a {\nmodule2 /a", "f:1: the { of this is not closed"),
        ("\nmodule2 '/a", "f:2: this ' is not closed"),
        ("multiboot2 /k", "f: it names no module"),
        ("a <<EOF\nx", "f:1: no line has the closing `EOF`"),
        ("QEMU_FLAGS=-m lots\na", "f:1: cannot follow `-m lots`"),
        ("", "f: it names no module"),
    ];
    for (text, start) in cases {
        assert!(refusal(text, None).starts_with(start), "{}", refusal(text, None));
    }
    assert!(parse(b"root caf\xe9", None).is_err() && parse(b"# caf\xe9\nroot", None).is_ok());
}

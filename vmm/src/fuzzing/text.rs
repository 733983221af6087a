//! Any bytes as each kind of text that hedrun reads. The first byte says which.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use hedrun_devices::vfio::HostAddress;
use hypercall_engine::hedron::Hypercall;
use hypercall_engine::pef::esm::{MachineKey, Plan, PublicKey, check_blob, seal};
use serde::Deserialize;
use serde_json::{Value, json};

use super::assert_printable;
use crate::cli::{self, parse_setup};
use crate::conform::{self, Against, Guest, Outcome, Verdict};
use crate::debug::control::to_text;
use crate::debug::gdb;
use crate::debug::trace::Filter;
use crate::hedron::{self, MAX_MEMORY, MIN_MEMORY, MonitorCommand};
use crate::size::Size;
use crate::{jailhouse, pef};

/// A check, and its seeds.
type Kind = (fn(&[u8]), &'static [&'static str]);

const KINDS: &[Kind] = &[
    (key, &[]),
    (value, &["1.5 GiB", "0000:03:1f.7", "[::1]:1234", "errors,ipc,pd=2,ec_ctrl*"]),
    (monitor, &["catch delegate", "caps 1", "step-into on", "only-pd 2", "help maps"]),
    (
        command_line,
        &[
            "run a --cpus 2 --memory 64M --api 4.3 --device edu,addr=0x4.0 --vfio 3:0.0 --timeout 1.5s \
         --trace=ipc --gdb :1 -- b",
            "cell a.cell a.bin --address 0x10",
            "jailhouse cell load --name a a.bin -a 010 -s text --address 0x1000",
            "pef a --memory 4M --unsupported UV_ESM --reflect 0xf200:2:1 --seed 0x1",
            "pef seal a --secret b=c",
            "conform --shard 1/2 --against {} a*b",
            "ctl socket interrupt 3 --cpu 1",
        ],
    ),
    (
        control,
        &[
            r#"{"command": "interrupt", "vector": 1, "cpu": 0}"#,
            r#"{"command": "mappings", "pd": 1}"#,
            r#"{"command": "cell_load", "cell": "a", "items": [{"text": "b", "address": 0}]}"#,
            r#"{"command": "cell_linux", "config": "a", "kernel": "b", "cmdline": "c"}"#,
            r#"[{"pd": 1, "name": "a", "waiters": [1, 2]}, {"pd": 2, "name": null}]"#,
        ],
    ),
    (
        test_files,
        &[
            "a: <b>\r\n|--cpus 2 --iommu --device edu --module 'm a,b'\r\n-- \"c d\"|3\n",
            "\u{feff}a|--memory=1G --api 2.0 --module=m # comment",
        ],
    ),
];

pub fn check(input: &[u8]) {
    if let Some((kind, text)) = input.split_first() {
        KINDS[usize::from(*kind) % KINDS.len()].0(text);
    }
}

pub fn seeds() -> Vec<Vec<u8>> {
    let key = pef::development_key();
    let keys = [key.to_file().to_string(), key.public().to_file()];
    let others =
        (0..).zip(KINDS).flat_map(|(kind, (_, seeds))| seeds.iter().map(move |s| (kind, *s)));
    let seeds = keys.iter().map(|file| (0, file.as_str())).chain(others);
    seeds.map(|(kind, text)| [&[kind], text.as_bytes()].concat()).collect()
}

fn key(file: &[u8]) {
    match PublicKey::from_file(file) {
        Ok(key) => {
            assert_eq!(PublicKey::from_file(key.to_file().as_bytes()).as_ref(), Ok(&key));
            assert!(MachineKey::from_file(file).ok().is_none_or(|private| private.public() == key));
            let blob = seal(&Plan { machines: &[key], ..Plan::default() }, [0; 32]).unwrap();
            assert_eq!(check_blob(&blob), Ok(()));
        }
        Err(error) => assert_printable(error),
    }
}

fn value(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    if let Ok(size @ Size(1024..)) = text.parse() {
        let shown: Size = size.to_string().parse().unwrap();
        assert!(shown.0.abs_diff(size.0) <= size.0 / 19, "{size:?} is shown as {size}");
    }
    if let Ok(address) = text.parse::<HostAddress>() {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
    if let Ok(address) = text.parse() {
        assert_eq!(matches!(address, gdb::Address::Unix(_)), text.contains('/'));
    }
    let filter =
        |text: &str| text.parse::<Filter>().ok().filter(|it| it.check(Hypercall::NAMES).is_ok());
    assert_eq!(filter(&text), filter(&format!(" all, {},", text.to_ascii_uppercase())));
}

fn monitor(bytes: &[u8]) {
    let line = String::from_utf8_lossy(bytes);
    match MonitorCommand::from_line(&line) {
        Ok(MonitorCommand::Query(query)) => {
            assert!(matches!(
                hedron::Request::from_json(&json!(query)),
                Ok(hedron::Request::Query(_))
            ));
        }
        Ok(_) => {}
        Err(usage) => assert!(usage.to_string().ends_with('\n')),
    }
}

fn command_line(bytes: &[u8]) {
    let words: Vec<_> = bytes.split(|byte| *byte == b' ').map(OsStr::from_bytes).collect();
    if cli::understands(&words) && words[0] == "run" {
        assert!(cli::Run::from_words(words[1..].iter().map(Into::into).collect()).is_ok());
    }
}

/// As a request, which its own JSON must mean again, and as an answer.
fn control(bytes: &[u8]) {
    let Ok(value) = serde_json::from_slice::<Value>(bytes) else { return };
    let for_roottasks = |value: &Value| hedron::Request::from_json(value).map(|it| json!(it)).ok();
    let for_cells = |value: &Value| jailhouse::Request::deserialize(value).map(|it| json!(it)).ok();
    for understand in [for_roottasks, for_cells] {
        let meant = understand(&value);
        assert_eq!(meant.as_ref().and_then(understand), meant);
    }
    to_text(&value).lines().filter(|line| !line.is_empty()).for_each(assert_printable);
}

/// A test's `.expected`, `.args` and `.status`, with `|` between them.
fn test_files(bytes: &[u8]) {
    let directory = tempfile::tempdir().unwrap();
    let names = ["a.expected", "a.args", "a.status"];
    for (name, content) in names.into_iter().zip(bytes.split(|byte| *byte == b'|')) {
        fs::write(directory.path().join(name), content).unwrap();
    }
    let tests = match conform::directory::tests(directory.path(), parse_setup) {
        Ok(tests) => tests,
        Err(error) => return assert_printable(error),
    };
    let [test] = &tests[..] else { panic!("one test became {}", tests.len()) };
    assert!(test.expected.is_empty() || test.expected.ends_with('\n'));
    assert!(!test.expected.contains("\r\n"));

    let Guest::Roottask { file, words } = &test.guest else { panic!("it is no roottask") };
    let setup = parse_setup(words).unwrap();
    assert!((MIN_MEMORY..=MAX_MEMORY).contains(&setup.memory) && setup.cpus > 0);
    let against: Against = "{} {modules} {options} {qemu}".parse().unwrap();
    let command = against.command(directory.path(), file, words, &setup);
    let passed = shlex::bytes::split(command.get_args().last().unwrap().as_bytes()).unwrap();
    assert_eq!(passed[2 + words.len()], b"-smp", "a word has escaped its quotes");

    let mut xml = Vec::new();
    let outcome = Outcome { console: format!("{}.", test.expected), ..Verdict::Passed.into() };
    conform::junit::write(&mut xml, &[(test, outcome)]).unwrap();
    let xml = String::from_utf8(xml).unwrap();
    assert_eq!(xml.matches('<').count(), 9, "{xml}");
    assert!(!xml.replace(['\n', '\t'], "").contains(char::is_control));
}

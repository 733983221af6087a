//! Running hedrun in a folder of its own.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};

use serde_json::Value;
use tempfile::TempDir;

pub struct Folder(TempDir);

impl Folder {
    pub fn with(files: &[(&str, &[u8])]) -> Self {
        let folder = Self(TempDir::new().unwrap());
        files.iter().for_each(|(name, bytes)| fs::write(folder.path(name), bytes).unwrap());
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// `line` is split as by a shell.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_hedrun"));
        command.args(shlex::split(line).unwrap()).current_dir(&self.0).stdin(Stdio::null());
        command.env("HEDRUN_SOCKET", "socket");
        command
    }

    /// Checks the exit status, and returns standard output.
    #[track_caller]
    pub fn run(&self, line: &str, status: i32) -> String {
        let Output { status: ended, stdout, stderr } = self.command(line).output().unwrap();
        let messages = String::from_utf8_lossy(&stderr);
        assert_eq!(ended.code(), Some(status), "hedrun {line}\n{messages}");
        String::from_utf8_lossy(&stdout).into()
    }

    pub fn start(&self, line: &str) -> Running {
        Running(self.command(line).stdout(Stdio::piped()).spawn().unwrap())
    }
}

/// Ends the process if its test fails.
pub struct Running(pub Child);

impl Running {
    pub fn status(mut self) -> Option<i32> {
        self.0.wait().unwrap().code()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // Both fail only if the process has been waited for.
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Whether `value` has all fields of `old`, at any depth. In `old`, the texts `NUMBER`, `TEXT` and
/// `ANY` stand for such a value, and a list stands for one that has those elements among others.
pub fn extends(value: &Value, old: &Value) -> bool {
    match (value, old) {
        (Value::Object(value), Value::Object(old)) => {
            old.iter().all(|(name, old)| value.get(name).is_some_and(|value| extends(value, old)))
        }
        (Value::Array(values), Value::Array(old)) => {
            old.iter().all(|old| values.iter().any(|value| extends(value, old)))
        }
        _ if old == "NUMBER" => value.is_u64(),
        _ if old == "TEXT" => value.is_string(),
        _ => old == "ANY" || value == old,
    }
}

#[track_caller]
pub fn assert_extends(value: &Value, old: &Value) {
    assert!(extends(value, old), "{old}\nis missing from\n{value}");
}

/// An executable for POWER that has this code at 0x400000.
pub fn power_program(code: &[u32]) -> Vec<u8> {
    const BASE: u64 = 0x40_0000;
    const HEADERS: u64 = 64 + 56;
    let size = 4 * code.len() as u64;
    let file = [0x0001_0102_464c_457f, 0, 0x1_0015_0002, BASE, 64, 0, 0x0038_0040 << 32 | 2, 1];
    let segment = [5 << 32 | 1, HEADERS, BASE, BASE, size, size, 4];
    let headers = file.into_iter().chain(segment).flat_map(u64::to_le_bytes);
    headers.chain(code.iter().flat_map(|word| word.to_le_bytes())).collect()
}

#[test]
fn only_an_addition_extends_a_value() {
    use serde_json::json;
    let old = json!([{"a": "NUMBER", "b": {"c": "x"}}]);
    assert!(extends(&json!([0, {"a": 1, "b": {"c": "x", "new": 2}, "new": 3}]), &old));
    for changed in
        [json!({"a": "1", "b": {"c": "x"}}), json!({"a": 1, "b": {"c": "y"}}), json!({"a": 1})]
    {
        assert!(!extends(&json!([changed]), &old));
    }
}

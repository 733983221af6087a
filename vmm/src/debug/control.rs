//! The control socket: a JSON object on a line in, and one out. `docs/control.md` has the protocol.

use std::io::{self, BufRead, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::UnixListener;
use tokio::runtime::{self, Runtime};
use tokio::task::{JoinSet, LocalSet};

use super::socket::{SocketFile, listen_privately, wait_for};
use crate::ending::Finish;
use crate::error::{Context, Error};
use crate::message::Printable;

const LONGEST_REQUEST: u64 = 64 << 10;
const MOST_CLIENTS: usize = 32;
/// How long answers that are on their way get, once the run has ended.
const GRACE_PERIOD: Duration = Duration::from_millis(200);
/// A longer cell is shown whole, but does not widen the other rows.
const WIDEST_COLUMN: usize = 200;

pub type Answer = Result<Value, String>;

pub struct Server {
    listener: UnixListener,
    runtime: Runtime,
    _file: SocketFile,
}

impl Server {
    /// Comes before the seccomp filter, which forbids a check that tokio makes in a debug build.
    pub fn bind(path: &Path) -> Result<Self, Error> {
        let bind = || {
            let (listener, _file) = listen_privately(path)?;
            listener.set_nonblocking(true)?;
            let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
            let listener = runtime.block_on(async { UnixListener::from_std(listener) })?;
            io::Result::Ok(Self { listener, runtime, _file })
        };
        bind().cannot(format_args!("create the control socket {}", Printable(path.display())))
    }

    /// Returns once the run has ended.
    pub fn serve(
        self,
        finish: Arc<Finish>,
        answer: impl Fn(Value) -> Answer + 'static,
    ) -> Result<(), Error> {
        let served =
            LocalSet::new().block_on(&self.runtime, accept(self.listener, finish, Rc::new(answer)));
        // After an error, a task still waits for the end of the run.
        self.runtime.shutdown_background();
        served.cannot("serve the control socket")
    }
}

async fn accept(
    listener: UnixListener,
    finish: Arc<Finish>,
    answer: Rc<dyn Fn(Value) -> Answer>,
) -> io::Result<()> {
    let mut ended = tokio::task::spawn_blocking(move || wait_for(&[&finish.event]));
    let mut clients = JoinSet::new();
    loop {
        tokio::select! {
            _ = &mut ended => break,
            Some(_) = clients.join_next() => {}
            accepted = listener.accept(), if clients.len() < MOST_CLIENTS => {
                clients.spawn_local(serve_client(accepted?.0, Rc::clone(&answer)));
            }
        }
    }
    let _ = tokio::time::timeout(GRACE_PERIOD, clients.join_all()).await;
    Ok(())
}

async fn serve_client(
    stream: tokio::net::UnixStream,
    answer: Rc<dyn Fn(Value) -> Answer>,
) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let mut line = Vec::new();
        let length = (&mut stream).take(LONGEST_REQUEST).read_until(b'\n', &mut line).await?;
        let is_cut = length as u64 == LONGEST_REQUEST && !line.ends_with(b"\n");
        let text = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line).trim_ascii();
        let answer = match serde_json::from_slice(text) {
            _ if length == 0 => return Ok(()),
            _ if is_cut => Err(format!("a request may have at most {LONGEST_REQUEST} bytes")),
            _ if text.is_empty() => continue,
            Ok(request) => answer(request),
            Err(error) => Err(format!("the request is not JSON: {error}")),
        };
        let reply = answer.map_or_else(|error| json!({"error": error}), |ok| json!({"ok": ok}));
        stream.write_all(format!("{reply}\n").as_bytes()).await?;
        if is_cut {
            return Ok(());
        }
    }
}

/// The client's side of one request.
pub fn ask(path: &Path, request: &Value) -> Result<Answer, Error> {
    let exchange = || {
        let mut stream = UnixStream::connect(path)?;
        stream.write_all(format!("{request}\n").as_bytes())?;
        let mut line = String::new();
        io::BufReader::new(stream).read_line(&mut line)?;
        let mut reply = serde_json::from_str::<Value>(&line).unwrap_or_default();
        match (reply["error"].as_str().map(String::from), reply.get_mut("ok")) {
            (Some(error), _) => Ok(Err(error)),
            (None, Some(result)) => Ok(Ok(result.take())),
            (None, None) => Err(io::Error::other("it gave no answer")),
        }
    };
    exchange().cannot(format_args!("talk to a machine at {}", Printable(path.display())))
}

/// An answer for people: a list of objects becomes a table.
pub fn to_text(answer: &Value) -> String {
    match answer {
        Value::Null => String::new(),
        Value::String(text) => text.lines().map(|line| format!("{}\n", Printable(line))).collect(),
        Value::Array(rows) => table(rows),
        other => table(std::slice::from_ref(other)),
    }
}

fn table(rows: &[Value]) -> String {
    let cell = |value: &Value| match value {
        Value::Null => "-".into(),
        Value::String(text) => Printable(text).to_string(),
        // JSON escapes only some of what a terminal acts on.
        other => Printable(other).to_string(),
    };
    let objects: Vec<_> = rows.iter().filter_map(Value::as_object).collect();
    let Some(first) = objects.first() else { return "none\n".into() };
    let heading: Vec<_> =
        first.keys().map(|key| Printable(key.to_uppercase()).to_string()).collect();
    let body = objects.iter().map(|object| object.values().map(cell).collect());
    let lines: Vec<Vec<String>> = [heading].into_iter().chain(body).collect();
    let width = |column| lines.iter().filter_map(|line| line.get(column)).map(String::len).max();
    let widths: Vec<_> =
        (0..first.len()).filter_map(width).map(|width| width.min(WIDEST_COLUMN)).collect();
    let format_line = |line: &Vec<String>| {
        let cells = line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  "));
        format!("{}\n", cells.collect::<String>().trim_end())
    };
    lines.iter().map(format_line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_of_objects_becomes_a_table_of_plain_text() {
        let rows = json!([{"pd": 1, "name": "a\x1b"}, {"pd": 100, "name": null}]);
        assert_eq!(to_text(&rows), "PD   NAME\n1    a\\u{1b}\n100  -\n");
    }

    #[test]
    fn headings_stay_text() {
        assert_eq!(to_text(&json!({"a\x7f": 1})), "A\\u{7f}\n1\n");
    }

    #[test]
    fn text_within_a_cell_stays_text() {
        let text = to_text(&json!({"a": [{"\x7f": "\u{9b}\u{202e}"}]}));
        assert_eq!(text, "A\n[{\"\\u{7f}\":\"\\u{9b}\\u{202e}\"}]\n");
    }

    #[test]
    fn a_huge_cell_is_shown_whole_and_widens_no_other_row() {
        let long = "x".repeat(70_000);
        let text = to_text(&json!([{"a": long, "b": 1}, {"a": "y", "b": 2}]));
        let lengths: Vec<_> = text.lines().map(str::len).collect();
        assert_eq!(lengths, [WIDEST_COLUMN + 3, 70_003, WIDEST_COLUMN + 3]);
    }
}

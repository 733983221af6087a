//! The text screen, live in the top rows of the terminal. All other output scrolls below it.

use std::fmt::Write as _;
use std::io::{self, IsTerminal, Write as _};

use hedrun_devices::{Cell, TextScreen};
use rustix::termios::tcgetwinsize;

use crate::error::Error;
use crate::message::say;

const SAVE_CURSOR: &str = "\x1b7";
const RESTORE_CURSOR: &str = "\x1b8";
const PLAIN: &str = "\x1b[0m";
const CLEAR_REST_OF_ROW: &str = "\x1b[K";
const CLEAR_ALL: &str = "\x1b[2J";
const SCROLL_EVERYWHERE: &str = "\x1b[r";
const USUAL_SIZE: (usize, usize) = (25, 80);
/// A region that scrolls needs two.
const ROWS_BELOW: usize = 2;

pub struct LiveScreen {
    /// The rows and the columns that the terminal has for it.
    room: (usize, usize),
    /// What each row shows.
    drawn: Vec<String>,
    /// The rows of the terminal, once the region below the screen is set up.
    height: usize,
    has_begun: bool,
}

impl LiveScreen {
    pub fn new() -> Result<Self, Error> {
        if !io::stdin().is_terminal() || !io::stderr().is_terminal() {
            let problem = "--screen needs a terminal as standard input and standard error. Without \
                           one there are --screenshot, and `hedrun ctl` with `screenshot` and `type`";
            return Err(Error::Usage(problem.into()));
        }
        let size =
            tcgetwinsize(io::stderr()).ok().filter(|size| size.ws_row > 0 && size.ws_col > 0);
        let (height, width) = size.map_or((USUAL_SIZE.0 + ROWS_BELOW, USUAL_SIZE.1), |size| {
            (size.ws_row.into(), size.ws_col.into())
        });
        let room = (height.saturating_sub(ROWS_BELOW).clamp(1, USUAL_SIZE.0), width);
        Ok(Self { room, drawn: vec![String::new(); room.0], height, has_begun: false })
    }

    /// None stands for a graphics mode. A terminal that is gone is no reason to end the run.
    pub fn draw(&mut self, screen: Option<&TextScreen>) {
        let (rows, columns) = self.room;
        if !std::mem::replace(&mut self.has_begun, true) {
            write(&format!("{CLEAR_ALL}\x1b[{0};{1}r\x1b[{0}H", rows + 1, self.height));
            if rows < USUAL_SIZE.0 || columns < USUAL_SIZE.1 {
                say!(
                    "the whole screen needs {} rows of {}",
                    USUAL_SIZE.0 + ROWS_BELOW,
                    USUAL_SIZE.1
                );
            }
        }
        let wanted = screen.map_or_else(
            || vec!["The screen is in a graphics mode.".into()],
            |screen| visible_rows(screen, self.room),
        );
        let mut changes = String::new();
        for (index, drawn) in self.drawn.iter_mut().enumerate() {
            let row = wanted.get(index).map_or("", String::as_str);
            if drawn != row {
                let _ = write!(changes, "\x1b[{}H{PLAIN}{CLEAR_REST_OF_ROW}{row}", index + 1);
                *drawn = row.into();
            }
        }
        if !changes.is_empty() {
            write(&format!("{SAVE_CURSOR}{changes}{PLAIN}{RESTORE_CURSOR}"));
        }
    }
}

impl Drop for LiveScreen {
    fn drop(&mut self) {
        if self.has_begun {
            write(&format!("{SAVE_CURSOR}{SCROLL_EVERYWHERE}{RESTORE_CURSOR}"));
        }
    }
}

fn write(text: &str) {
    let _ = io::stderr().write_all(text.as_bytes());
}

/// If not all rows fit, those are left out that are furthest above the last text.
fn visible_rows(screen: &TextScreen, (rows, columns): (usize, usize)) -> Vec<String> {
    let first = screen.lines().len().saturating_sub(rows);
    let coloured = |(row, cells): (usize, &Vec<Cell>)| {
        let (mut text, mut last) = (String::new(), None);
        for (column, cell) in cells.iter().enumerate().take(columns) {
            let mut colours = [cell.foreground, cell.background];
            if screen.cursor == Some((row, column)) {
                colours.reverse();
            }
            if last.replace(colours) != Some(colours) {
                let [[r, g, b], [back_r, back_g, back_b]] = colours;
                let _ = write!(text, "\x1b[38;2;{r};{g};{b};48;2;{back_r};{back_g};{back_b}m");
            }
            text.push(cell.character);
        }
        text
    };
    screen.rows.iter().enumerate().skip(first).take(rows).map(coloured).collect()
}

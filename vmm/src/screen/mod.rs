//! The host's end of the guest's screen and keyboard.

mod keys;
mod screenshot;
mod terminal;

use hedrun_devices::TextScreen;
pub use keys::keystroke;
pub use screenshot::{Format, ScreenshotFile, encode};
pub use terminal::LiveScreen;

/// The text may go on in the next row, after a line break or after the last column.
pub fn shows(screen: &TextScreen, text: &str) -> bool {
    let cells: String = screen.rows.iter().flatten().map(|cell| cell.character).collect();
    cells.contains(text) || (screen.lines().join("\n") + "\n").contains(text)
}

//! The screen as a file.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use font8x8::{
    BASIC_FONTS, BLOCK_FONTS, BOX_FONTS, GREEK_FONTS, LATIN_FONTS, MISC_FONTS, UnicodeFonts,
};
use hedrun_devices::{Picture, Screen, TextScreen};
use serde::{Deserialize, Serialize};

use crate::error::{Context, Error};
use crate::message::{Printable, say};

const GLYPH_SIZE: usize = 8;
const SCAN_LINES: usize = 400;
/// For a character that the font lacks.
const SMALL_SQUARE: [u8; GLYPH_SIZE] = [0, 0, 0x3c, 0x3c, 0x3c, 0x3c, 0, 0];

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    #[default]
    Txt,
    Png,
}

impl Format {
    pub fn of(path: &Path) -> Result<Self, Error> {
        match path.extension().map(|extension| extension.to_ascii_lowercase()) {
            Some(extension) if extension == "png" => Ok(Self::Png),
            Some(extension) if extension == "txt" => Ok(Self::Txt),
            _ => Err(Error::Usage(format!(
                "the name of a screenshot ends in .png or .txt, and {} does not",
                Printable(path.display())
            ))),
        }
    }
}

/// The error is a sentence.
pub fn encode(screen: Screen, format: Format) -> Result<Vec<u8>, String> {
    match (screen, format) {
        (Screen::Text(text), Format::Txt) => {
            Ok(text.lines().iter().flat_map(|line| [line, "\n"]).collect::<String>().into())
        }
        (Screen::Picture(Picture { width, height, .. }), Format::Txt) => {
            Err(format!("the screen shows {width}x{height} pixels, and no text. Save it as .png"))
        }
        (Screen::Text(text), Format::Png) => png(&draw(&text)).map_err(|error| error.to_string()),
        (Screen::Picture(picture), Format::Png) => png(&picture).map_err(|error| error.to_string()),
    }
}

fn png(picture: &Picture) -> Result<Vec<u8>, png::EncodingError> {
    let mut bytes = Vec::new();
    let mut encoder = png::Encoder::new(&mut bytes, picture.width as u32, picture.height as u32);
    encoder.set_color(png::ColorType::Rgb);
    let mut writer = encoder.write_header()?;
    writer.write_image_data(picture.pixels.as_flattened())?;
    writer.finish()?;
    Ok(bytes)
}

fn glyph(character: char) -> [u8; GLYPH_SIZE] {
    let fonts: [&dyn UnicodeFonts; 6] =
        [&BASIC_FONTS, &LATIN_FONTS, &BOX_FONTS, &BLOCK_FONTS, &GREEK_FONTS, &MISC_FONTS];
    fonts.iter().find_map(|font| font.get(character)).unwrap_or(SMALL_SQUARE)
}

fn draw(text: &TextScreen) -> Picture {
    let (mut pixels, cell_height) = (Vec::new(), SCAN_LINES / text.rows.len());
    for (row, cells) in text.rows.iter().enumerate() {
        let glyphs: Vec<_> = cells.iter().map(|cell| glyph(cell.character)).collect();
        for line in (0..cell_height).map(|line| line * GLYPH_SIZE / cell_height) {
            for (column, (cell, glyph)) in cells.iter().zip(&glyphs).enumerate() {
                let is_cursor = text.cursor == Some((row, column)) && line == GLYPH_SIZE - 1;
                let is_lit = |bit: usize| is_cursor || glyph[line] >> bit & 1 != 0;
                let colour = |bit| if is_lit(bit) { cell.foreground } else { cell.background };
                pixels.extend((0..GLYPH_SIZE).map(colour));
            }
        }
    }
    let height = text.rows.len() * cell_height;
    Picture { width: pixels.len() / height, height, pixels }
}

/// It is made before the run, while hedrun may still create files.
pub struct ScreenshotFile {
    path: PathBuf,
    file: File,
    format: Format,
}

impl ScreenshotFile {
    /// What the file holds stays until [`Self::save`].
    pub fn open(path: &Path) -> Result<Self, Error> {
        let format = Format::of(path)?;
        let file = File::options().write(true).create(true).truncate(false).open(path);
        let file = file.cannot(format_args!("create {}", Printable(path.display())))?;
        Ok(Self { path: path.into(), file, format })
    }

    pub fn save(mut self, screen: Screen) -> Result<(), Error> {
        let path = Printable(self.path.display());
        let bytes = encode(screen, self.format).unwrap_or_else(|problem| {
            say!("warning: {path} is empty: {problem}");
            Vec::new()
        });
        let mut write = || -> io::Result<()> {
            if self.file.metadata()?.is_file() {
                self.file.set_len(0)?;
            }
            self.file.write_all(&bytes)
        };
        write().cannot(format_args!("write {path}"))
    }
}

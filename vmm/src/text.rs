//! Text as editors save it and as consoles carry it.

use std::fmt::Write;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::size::Size;

/// Reads a file of at most `limit`. UTF-16 with its byte-order mark becomes UTF-8.
pub fn read_file(path: &Path, limit: Size) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(limit.0 + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > limit.0 {
        return Err(io::Error::other(format!("it is larger than {limit}")));
    }
    narrow(bytes).map_err(io::Error::other)
}

fn narrow(bytes: Vec<u8>) -> Result<Vec<u8>, &'static str> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        text.ok().filter(|text| odd.is_empty() && !text.starts_with('\0'))
    };
    let text = match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        _ => return Ok(bytes),
    };
    text.map(String::into_bytes).ok_or("it starts like UTF-16, but is not. Save it as UTF-8")
}

/// Ends every line with LF, and drops a byte-order mark and empty lines at the end. A byte that is
/// not UTF-8 becomes `\xNN`, so that two such bytes still differ.
pub fn normalize(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += chunk.valid();
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
    text.lines().flat_map(|line| [line.trim_end_matches('\r'), "\n"]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_to_save_a_text_gives_the_same_text() {
        let utf16 = |unit: fn(u16) -> [u8; 2]| {
            "\u{feff}a: ü\r\n\r\nb\r\n".encode_utf16().flat_map(unit).collect::<Vec<_>>()
        };
        let utf8 = ["a: ü\n\nb", "a: ü\r\n\r\nb\r\n", "\u{feff}a: ü\n\nb\n", "a: ü\n\nb\n\n"];
        let wide = [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)];
        for bytes in utf8.map(Vec::from).iter().chain(&wide) {
            assert_eq!(normalize(&narrow(bytes.clone()).unwrap()), "a: ü\n\nb\n", "{bytes:?}");
        }
        assert!(narrow(b"\xff\xfea".into()).is_err());
    }

    #[test]
    fn bytes_that_are_not_text_stay_distinct() {
        assert_eq!(normalize(b"\x80 \x81"), "\\x80 \\x81\n");
    }
}

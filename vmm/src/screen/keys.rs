//! From what a terminal sends to the keys of a US keyboard.

use hedrun_devices::KeyEvent;

const ESCAPE: u8 = 0x1b;
// In scan code set 1.
const CONTROL: u16 = 0x1d;
const SHIFT: u16 = 0x2a;
const ALT: u16 = 0x38;

/// The first scan code of each row, and its characters without and with Shift.
const ROWS: [(u16, &[u8], &[u8]); 5] = [
    (0x01, b"\x1b1234567890-=\x7f\tqwertyuiop[]\r", b"\x1b!@#$%^&*()_+\x7f\tQWERTYUIOP{}"),
    (0x1e, b"asdfghjkl;'`", b"ASDFGHJKL:\"~"),
    (0x2b, b"\\zxcvbnm,./", b"|ZXCVBNM<>?"),
    (0x39, b" ", b""),
    (0x1c, b"\n", b""),
];

/// The events for the key that `bytes` start with, and how many bytes it takes: at least one, unless
/// there are none. A key that the keyboard lacks has no events.
pub fn keystroke(bytes: &[u8]) -> (Vec<KeyEvent>, usize) {
    let is_last = |byte: &u8| !matches!(byte, b'0'..=b'9' | b';');
    let (keys, length) = match bytes {
        [] => (None, 0),
        [ESCAPE, b'[' | b'O', rest @ ..] if rest.iter().any(is_last) => {
            let end = rest.iter().take_while(|byte| !is_last(byte)).count();
            (special_key(&rest[..end], rest[end]), 3 + end)
        }
        [ESCAPE, next, ..] if *next != ESCAPE => {
            (character(*next).map(|keys| [&[ALT], &keys[..]].concat()), 2)
        }
        [byte, ..] => (character(*byte), 1),
    };
    let keys = keys.unwrap_or_default();
    let event = |is_pressed| move |&scancode| KeyEvent { scancode, is_pressed };
    (keys.iter().map(event(true)).chain(keys.iter().rev().map(event(false))).collect(), length)
}

/// Modifiers come first.
fn character(byte: u8) -> Option<Vec<u16>> {
    let plain_or_shifted = ROWS.iter().find_map(|&(first, plain, shifted)| {
        let code = |row: &[u8]| row.iter().position(|it| *it == byte).map(|at| first + at as u16);
        code(plain).map(|code| vec![code]).or(code(shifted).map(|code| vec![SHIFT, code]))
    });
    match byte {
        _ if plain_or_shifted.is_some() => plain_or_shifted,
        b'\x08' => character(b'\x7f'),
        1..=26 => Some([&[CONTROL], &character(b'a' - 1 + byte)?[..]].concat()),
        _ => None,
    }
}

/// For a control sequence of xterm, whose numbers are a key and its modifiers.
fn special_key(numbers: &[u8], last: u8) -> Option<Vec<u16>> {
    let mut numbers = str::from_utf8(numbers).ok()?.split(';').map(|it| it.parse().unwrap_or(1u16));
    let (number, modifiers) = (numbers.next()?, numbers.next().unwrap_or(1).saturating_sub(1));
    let key = match (last, number) {
        (b'A', _) => 0xe048,
        (b'B', _) => 0xe050,
        (b'C', _) => 0xe04d,
        (b'D', _) => 0xe04b,
        (b'H', _) | (b'~', 1 | 7) => 0xe047,
        (b'F', _) | (b'~', 4 | 8) => 0xe04f,
        (b'~', 2) => 0xe052,
        (b'~', 3) => 0xe053,
        (b'~', 5) => 0xe049,
        (b'~', 6) => 0xe051,
        // F1 to F12.
        (b'P'..=b'S', _) => 0x3b + u16::from(last - b'P'),
        (b'~', 11..=15) => 0x3b + number - 11,
        (b'~', 17..=21) => 0x40 + number - 17,
        (b'~', 23..=24) => 0x57 + number - 23,
        _ => return None,
    };
    let held =
        [SHIFT, ALT, CONTROL].into_iter().zip(0..).filter(|(_, bit)| modifiers >> bit & 1 != 0);
    Some(held.map(|(modifier, _)| modifier).chain([key]).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pressed(bytes: &[u8]) -> (Vec<u16>, usize) {
        let (events, length) = keystroke(bytes);
        (events.iter().filter(|it| it.is_pressed).map(|it| it.scancode).collect(), length)
    }

    #[test]
    fn characters_and_sequences_become_keys_with_their_modifiers() {
        let cases: [(&[u8], &[u16], usize); 10] = [
            (b"ab", &[0x1e], 1),
            (b"?", &[SHIFT, 0x35], 1),
            (b"\n", &[0x1c], 1),
            (b"\x04", &[CONTROL, 0x20], 1),
            (b"\x1b", &[1], 1),
            (b"\x1b2", &[ALT, 3], 2),
            (b"\x1b[1;5Dx", &[CONTROL, 0xe04b], 6),
            (b"\x1b[24~", &[0x58], 5),
            (b"\x1b[99~", &[], 5),
            ("é".as_bytes(), &[], 1),
        ];
        for (bytes, keys, length) in cases {
            assert_eq!(pressed(bytes), (keys.into(), length), "{bytes:?}");
        }
        assert!((b' '..=b'~').all(|byte| !pressed(&[byte]).0.is_empty()));
    }

    #[test]
    fn a_modifier_is_released_last() {
        let events: Vec<_> =
            keystroke(b"A").0.iter().map(|it| (it.scancode, it.is_pressed)).collect();
        assert_eq!(events, [(SHIFT, true), (0x1e, true), (0x1e, false), (SHIFT, false)]);
    }
}

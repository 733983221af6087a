//! The hypervisor's console: its log, and what cells print by hypercall.

use std::collections::VecDeque;
use std::io::Write;

/// How much `jailhouse console` can look back.
const REMEMBERED: usize = 64 << 10;

pub struct Console {
    recent: VecDeque<u8>,
    /// How many bytes it has ever taken.
    pub written: u64,
    /// With whether to escape.
    sink: Option<(Box<dyn Write + Send>, bool)>,
}

impl Console {
    pub fn new(sink: Option<(Box<dyn Write + Send>, bool)>) -> Self {
        Self { recent: VecDeque::new(), written: 0, sink }
    }

    pub fn write(&mut self, bytes: &[u8]) {
        self.recent.extend(bytes);
        self.recent.drain(..self.recent.len().saturating_sub(REMEMBERED));
        self.written += bytes.len() as u64;
        // A sink only collects.
        let _ = match &mut self.sink {
            Some((sink, true)) => sink.write_all(&escaped(bytes)),
            Some((sink, false)) => sink.write_all(bytes),
            None => Ok(()),
        };
    }

    /// What it still has, from the byte with this number on.
    pub fn since(&self, first: u64) -> Vec<u8> {
        let wanted = self.written.saturating_sub(first).min(self.recent.len() as u64);
        self.recent.iter().skip(self.recent.len() - wanted as usize).copied().collect()
    }
}

/// Keeps a cell from controlling the terminal that hedrun's own words go to.
pub fn escaped(bytes: &[u8]) -> Vec<u8> {
    let shown = |byte: &u8| match byte {
        b'\r' => Vec::new(),
        b'\n' | b'\t' | b' '..=b'~' | 0x80.. => vec![*byte],
        _ => format!("\\x{byte:02x}").into_bytes(),
    };
    bytes.iter().flat_map(shown).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_latest_output_is_kept() {
        let mut console = Console::new(None);
        console.write(&[b'a'; REMEMBERED]);
        console.write(b"bc");
        assert_eq!(console.since(0).len(), REMEMBERED);
        assert_eq!(console.since(REMEMBERED as u64 - 1), b"abc");
        assert_eq!(console.since(u64::MAX), b"");
    }
}

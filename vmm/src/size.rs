//! Numbers of bytes, as people write them.

use std::fmt;
use std::str::FromStr;

const UNITS: [&str; 4] = ["K", "M", "G", "T"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// Takes `512M`, `512m`, `512MB`, `512MiB` and `1.5G`. Every unit is a power of 1024.
impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim().to_ascii_uppercase();
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let prefix = unit.strip_suffix("IB").or(unit.strip_suffix('B')).unwrap_or(unit);
        let power = UNITS.iter().position(|known| *known == prefix);
        match (number.trim().parse::<f64>(), power) {
            (Ok(number), Some(power)) if number >= 0.0 => {
                Ok(Self((number * 1024f64.powi(power as i32 + 1)) as u64))
            }
            _ => Err("expected a number with a unit, such as 512M or 2G".into()),
        }
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = UNITS.iter().zip(1..).map(|(name, power)| (name, 1u64 << (10 * power)));
        match unit.take_while(|(_, bytes)| *bytes <= self.0).last() {
            None => write!(f, "{} bytes", self.0),
            Some((name, bytes)) if self.0.is_multiple_of(bytes) => {
                write!(f, "{} {name}iB", self.0 / bytes)
            }
            Some((name, bytes)) => write!(f, "{:.1} {name}iB", self.0 as f64 / bytes as f64),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_spelling_means_the_same() {
        for text in ["512M", "512m", "512MiB", "512MB", "512 mib", "0.5G", "524288k"] {
            assert_eq!(text.parse(), Ok(Size(512 << 20)), "{text}");
        }
    }

    #[test]
    fn a_bare_number_is_refused_because_its_unit_would_be_a_guess() {
        for text in ["512", "", "M", "-1G", "1X", "nanG", "1GG"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn sizes_are_shown_in_their_largest_unit() {
        let shown = [1000, 1 << 30, 300_000_000].map(|bytes| Size(bytes).to_string());
        assert_eq!(shown, ["1000 bytes", "1 GiB", "286.1 MiB"]);
    }
}

//! The address of a PCI function of the host.

use std::fmt;
use std::str::FromStr;

use crate::pci::Requester;

/// Written like `0000:03:00.1`. The domain may be left out.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct HostAddress {
    domain: u32,
    function: Requester,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("expected a PCI address like 0000:03:00.0, as `lspci -D` prints it")]
pub struct BadAddress;

impl FromStr for HostAddress {
    type Err = BadAddress;

    fn from_str(text: &str) -> Result<Self, BadAddress> {
        let number = |digits: &str, highest: u32| {
            let is_hex = digits.bytes().all(|digit| digit.is_ascii_hexdigit());
            let number = u32::from_str_radix(digits, 16).ok();
            number.filter(|&number| is_hex && number <= highest).ok_or(BadAddress)
        };
        let (rest, function) = text.split_once('.').ok_or(BadAddress)?;
        let (rest, slot) = rest.rsplit_once(':').ok_or(BadAddress)?;
        let (domain, bus) = rest.split_once(':').unwrap_or(("0", rest));
        let function = number(bus, 0xff)? << 8 | number(slot, 31)? << 3 | number(function, 7)?;
        Ok(Self { domain: number(domain, u32::MAX)?, function: Requester(function as u16) })
    }
}

impl fmt::Display for HostAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:04x}:{}", self.domain, self.function)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_come_out_as_sysfs_spells_them() {
        let spelled = |text: &str| text.parse::<HostAddress>().map(|address| address.to_string());
        assert_eq!(spelled("3:1F.7").unwrap(), "0000:03:1f.7");
        assert_eq!(spelled("10000:e1:00.0").unwrap(), "10000:e1:00.0");
        for bad in ["", "03:00", "00.0", "03:20.0", "03:00.8", "+3:00.0", "0:0:0:0.0", "../x:0.0"] {
            assert_eq!(spelled(bad), Err(BadAddress), "{bad}");
        }
    }
}

//! Measurements, and how they are shown.

use std::fmt::Write;

#[derive(Clone, Default)]
pub struct Samples(pub Vec<f64>);

impl Samples {
    fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    pub fn median(&self) -> f64 {
        self.quantile(0.5)
    }

    /// The median, and half the distance between the quartiles.
    fn cell(&self, unit: &str) -> String {
        let median = self.median();
        let decimals = [100.0, 10.0].iter().filter(|limit| median < **limit).count();
        let spread =
            50.0 * (self.quantile(0.75) - self.quantile(0.25)) / median.max(f64::MIN_POSITIVE);
        format!("{median:.decimals$} {unit} ±{spread:.0}%")
    }
}

pub struct Row {
    name: String,
    unit: &'static str,
    hedrun: Samples,
    floor: Option<(String, Samples)>,
    real: Option<Samples>,
}

impl Row {
    pub fn new(name: impl Into<String>, unit: &'static str, hedrun: &Samples) -> Self {
        Self { name: name.into(), unit, hedrun: hedrun.clone(), floor: None, real: None }
    }

    /// What to compare it with, in the same unit.
    pub fn floor(self, name: impl Into<String>, samples: &Samples) -> Self {
        Self { floor: Some((name.into(), samples.clone())), ..self }
    }

    /// The same on the real system.
    pub fn real(self, samples: Option<&Samples>) -> Self {
        Self { real: samples.cloned(), ..self }
    }
}

pub const HEADING: &str =
    "| What | hedrun | Floor | Ratio | Real Hedron under QEMU |\n|---|---|---|---|---|\n";

pub fn markdown(rows: &[Row]) -> String {
    let mut text = String::new();
    for Row { name, unit, hedrun, floor, real } in rows {
        if hedrun.0.is_empty() {
            text += &format!("| {name} | not measured |  |  |  |\n");
            continue;
        }
        let (floor, ratio) = floor.as_ref().map_or_else(Default::default, |(name, floor)| {
            (
                format!("{name}: {}", floor.cell(unit)),
                format!("{:.2}", hedrun.median() / floor.median()),
            )
        });
        let real = real.as_ref().map(|real| real.cell(unit)).unwrap_or_default();
        // Writing to a string cannot fail.
        let _ = writeln!(text, "| {name} | {} | {floor} | {ratio} | {real} |", hedrun.cell(unit));
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_without_samples_is_named() {
        let row = Row::new("call", "µs", &Samples::default()).floor("trap", &Samples::default());
        assert_eq!(markdown(&[row]), "| call | not measured |  |  |  |\n");
    }

    #[test]
    fn a_row_shows_medians_their_spread_and_their_ratio() {
        let row = Row::new("call", "µs", &Samples(vec![90.0, 18.0, 20.0, 1.0, 22.0]));
        let table = markdown(&[row.floor("trap", &Samples(vec![8.0]))]);
        assert!(
            table.ends_with("| call | 20.0 µs ±10% | trap: 8.00 µs ±0% | 2.50 |  |\n"),
            "{table}"
        );
    }
}

//! Which events a trace shows.

use std::str::FromStr;

use super::{Event, Kind, Subject};

const GROUPS: [(&str, &[Kind]); 6] = [
    ("hypercalls", &[Kind::Hypercall]),
    ("ipc", &[Kind::Call, Kind::Event, Kind::Reply]),
    ("events", &[Kind::Event, Kind::Kill]),
    ("interrupts", &[Kind::Interrupt]),
    ("exits", &[Kind::VmExit]),
    ("sched", &[Kind::Schedule, Kind::Block]),
];

/// Terms of one sort are alternatives, and each sort must be met. The default passes everything.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Filter {
    errors_only: bool,
    kinds: Vec<Kind>,
    hypercalls: Vec<String>,
    subjects: Vec<(&'static str, u64)>,
}

impl FromStr for Filter {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut filter = Self::default();
        for term in text.to_ascii_lowercase().split(',').map(str::trim) {
            if let Some((name, number)) = term.split_once('=') {
                let subject = Subject::NAMES.into_iter().find(|subject| *subject == name.trim());
                let wrong = || format!("`{term}` is none of cpu=N, pd=N, ec=N and cell=N");
                filter.subjects.push(subject.zip(number.trim().parse().ok()).ok_or_else(wrong)?);
            } else if let Some((_, kinds)) = GROUPS.iter().find(|(name, _)| *name == term) {
                filter.kinds.extend(*kinds);
            } else if term == "errors" {
                filter.errors_only = true;
            } else if !matches!(term, "" | "all") {
                filter.hypercalls.push(term.trim_matches(['*', '_']).into());
            }
        }
        Ok(filter)
    }
}

/// Whether `term` is a run of whole words of a hypercall's name, as `delegate` or `pd_ctrl` is.
pub fn names(term: &str, hypercall: &str) -> bool {
    let name = hypercall.as_bytes();
    let is_edge = |index: usize| name.get(index).is_none_or(|byte| *byte == b'_');
    name.windows(term.len().max(1)).enumerate().any(|(start, run)| {
        run.eq_ignore_ascii_case(term.as_bytes())
            && is_edge(start.wrapping_sub(1))
            && is_edge(start + run.len())
    })
}

impl Filter {
    /// A misspelt name would hide everything, so it is an error.
    pub fn check(&self, hypercalls: &[&str]) -> Result<(), String> {
        let is_known = |term: &&String| hypercalls.iter().any(|name| names(term, name));
        match self.hypercalls.iter().find(|term| !is_known(term)) {
            None => Ok(()),
            Some(term) => Err(format!(
                "the trace filter `{term}` means nothing. Use errors, {}, cpu=N, pd=N, ec=N, or \
                 words of a hypercall: {}",
                GROUPS.map(|(name, _)| name).join(", "),
                hypercalls.join(", ")
            )),
        }
    }

    pub(super) fn passes(&self, event: &Event<'_>) -> bool {
        let kind = event.kind;
        let is_error =
            matches!(kind, Kind::Kill | Kind::Warning) || event.reason.or(event.remarks).is_some();
        let is_named = |name| self.hypercalls.iter().any(|term| names(term, name));
        let is_wanted = self.kinds.is_empty() && self.hypercalls.is_empty()
            || self.kinds.contains(&kind)
            || event.hypercall.is_some_and(is_named);
        let is_about = |subject| {
            event
                .subject
                .numbers()
                .any(|found| found.0 == subject && self.subjects.contains(&found))
        };
        kind != Kind::Run
            && is_wanted
            && (!self.errors_only || is_error)
            && self.subjects.iter().all(|(subject, _)| is_about(*subject))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_of_one_sort_are_alternatives_and_sorts_combine() {
        let of_kind = |kind| Event { kind, ..Event::default() };
        let hypercall = |pd, name| Event {
            subject: Subject { pd: Some(pd), ..Subject::default() },
            hypercall: Some(name),
            ..of_kind(Kind::Hypercall)
        };
        let entries = [
            hypercall(1, "call"),
            Event { reason: Some(&"why"), ..hypercall(2, "call") },
            hypercall(3, "ec_ctrl_recall"),
            of_kind(Kind::Interrupt),
            of_kind(Kind::Run),
        ];
        let passed = |text: &str| -> Vec<_> {
            let filter: Filter = text.parse().unwrap();
            (0..entries.len()).filter(|index| filter.passes(&entries[*index])).collect()
        };
        assert_eq!(passed(""), [0, 1, 2, 3]);
        assert_eq!(passed("call"), [0, 1]);
        assert_eq!(passed("EC_CTRL*, interrupts"), [2, 3]);
        assert_eq!(passed("pd=1,pd=3"), [0, 2]);
        assert_eq!(passed("call,pd=2,pd=3"), [1]);
        assert_eq!(passed("errors"), [1]);
    }

    #[test]
    fn a_term_that_means_nothing_is_refused() {
        assert!("pd=x".parse::<Filter>().is_err());
        assert!("pid=1".parse::<Filter>().is_err());
        let check = |text: &str| text.parse::<Filter>().unwrap().check(&["create_sm"]);
        assert_eq!(check("create"), Ok(()));
        assert!(check("creat").unwrap_err().contains("`creat`"));
        assert!(check("*").is_err());
    }
}

//! One thing that an interface defines, and how a trace shows it.

use std::fmt;

use serde_json::Value;

/// Stands for the status of a call that does not return to its caller.
pub const NO_RETURN: &str = "no return";

#[derive(Clone)]
pub struct Row {
    /// As in traces. None for any call.
    pub call: Option<&'static str>,
    pub status: String,
    pub detail: Option<Detail>,
}

/// Narrows a row down to a sub-operation, or to a result.
#[derive(Clone)]
pub struct Detail {
    pub meaning: String,
    /// A JSON pointer into an entry of the trace.
    pub field: String,
    /// None for any value but `false`.
    pub value: Option<String>,
}

impl Row {
    pub fn new(call: &'static str, status: impl Into<String>) -> Self {
        Self { call: Some(call), status: status.into(), detail: None }
    }

    pub fn any_call(status: &str) -> Self {
        Self { call: None, status: status.into(), detail: None }
    }

    fn narrowed(&self, meaning: String, field: String, value: Option<String>) -> Self {
        Self { detail: Some(Detail { meaning, field, value }), ..self.clone() }
    }

    pub fn with_flag(&self, name: &str) -> Self {
        self.narrowed(format!("with `{name}`"), format!("/arguments/{name}"), None)
    }

    pub fn with_argument(&self, name: &str, value: impl fmt::Display, meaning: &str) -> Self {
        let meaning = format!("{name} {value}, {meaning}");
        self.narrowed(meaning, format!("/arguments/{name}"), Some(value.to_string()))
    }

    pub fn with_result(&self, value: usize, meaning: &str) -> Self {
        self.narrowed(
            format!("gives {value}, {meaning}"),
            "/result".into(),
            Some(value.to_string()),
        )
    }

    pub fn is_shown_by(&self, entry: &Value) -> bool {
        if self.status == NO_RETURN {
            return match self.call {
                Some("reply") => entry["kind"] == "reply",
                // There is no other way to answer the ultravisor.
                Some("UV_RETURN") => entry["caller"] == "uv" && entry["status"] == "H_SUCCESS",
                other => panic!("what shows {other:?}?"),
            };
        }
        let has = |Detail { field, value, .. }: &Detail| match (entry.pointer(field), value) {
            (Some(found), Some(value)) => found == value,
            (Some(found), None) => found != false,
            (None, _) => false,
        };
        self.call.is_none_or(|call| entry["hypercall"] == call)
            && entry["status"] == self.status
            && self.detail.as_ref().is_none_or(has)
    }
}

/// As the first two cells of a table's row.
impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.call {
            Some("unknown") => f.write_str("An unknown number")?,
            Some(call) => write!(f, "`{call}`")?,
            None => f.write_str("Any call")?,
        }
        if let Some(detail) = &self.detail {
            write!(f, " {}", detail.meaning)?;
        }
        write!(f, " | {}", self.status)
    }
}

//! The files that tell a boot loader what to load: GRUB's configurations and novaboot's scripts.
//!
//! Nothing in them is executed. What hedrun leaves out is named in a [`Notice`].

mod grub;
mod grub_words;
mod load;
mod novaboot;
mod qemu_flags;

use std::fmt;

pub use load::load;

use crate::message::Printable;

/// What a file asks for.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Plan {
    /// The roottask and its modules. A kernel may stand before them.
    pub modules: Vec<Module>,
    pub machine: qemu_flags::Machine,
    pub notices: Vec<Notice>,
    /// Its paths start at the root of a boot medium.
    pub is_for_grub: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Module {
    pub line: usize,
    pub path: String,
    /// As the loader would pass it on.
    pub command_line: String,
    pub source: Source,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Source {
    File,
    /// The loader unpacks it if it is compressed.
    MaybeGzip,
    /// The loader would run a command to make the file.
    Command,
    Text(String),
}

/// About one line, counted from 1, or with 0 about the whole file.
#[derive(Debug, PartialEq, Eq)]
pub struct Notice {
    pub line: usize,
    pub text: String,
}

impl Notice {
    fn new(line: usize, text: impl fmt::Display) -> Self {
        const LONGEST: usize = 400;
        let mut text = text.to_string();
        if text.len() > LONGEST {
            text.replace_range(text.floor_char_boundary(LONGEST).., "...");
        }
        Self { line, text: Printable(text.replace('\t', " ")).to_string() }
    }

    /// In the form that compilers use.
    pub fn within(&self, file: impl fmt::Display) -> String {
        match self.line {
            0 => format!("{}: {}", Printable(file), self.text),
            line => format!("{}:{line}: {}", Printable(file), self.text),
        }
    }
}

/// `entry` picks one of a GRUB menu. The notices are in the order of their lines.
pub fn parse(bytes: &[u8], entry: Option<&str>) -> Result<Plan, Notice> {
    if bytes.contains(&0) {
        return Err(Notice::new(
            0,
            "it is not text, so neither a GRUB configuration nor a novaboot script",
        ));
    }
    let text = String::from_utf8_lossy(bytes).replace("\r\n", "\n").replace('\r', "\n");
    let text = text.trim_start_matches('\u{feff}');
    let starts_a_line = |words: &[&str]| {
        text.lines().filter_map(|line| line.split_whitespace().next()).any(|it| words.contains(&it))
    };
    let mut plan = if starts_a_line(&["menuentry", "submenu", "multiboot", "multiboot2", "module2"])
    {
        grub::parse(text, entry)?
    } else if starts_a_line(&["title", "kernel"]) {
        grub::parse_legacy(text, entry)?
    } else if starts_a_line(&["module"]) {
        grub::parse(text, entry)?
    } else if entry.is_some() {
        return Err(Notice::new(0, "it is a novaboot script, which has no entries for --entry"));
    } else {
        novaboot::parse(text)?
    };
    let is_garbled = |module: &&Module| {
        let content = if let Source::Text(text) = &module.source { text.as_str() } else { "" };
        [&module.path, &module.command_line, content].iter().any(|it| it.contains('\u{fffd}'))
    };
    if let Some(module) = plan.modules.iter().find(is_garbled) {
        return Err(Notice::new(module.line, "this line is not UTF-8. Save the file as UTF-8"));
    }
    if plan.modules.is_empty() {
        return Err(Notice::new(0, "it names no module, and the first would be the roottask"));
    }
    plan.notices.sort_by_key(|notice| notice.line);
    Ok(plan)
}

#[cfg(test)]
mod tests;

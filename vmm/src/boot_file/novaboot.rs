//! A script of novaboot: variables, and a line for each module.

use super::{Module, Notice, Plan, Source, qemu_flags};

pub fn parse(text: &str) -> Result<Plan, Notice> {
    let mut plan = Plan::default();
    let is_code =
        |(_, line): &(usize, &str)| !line.trim().is_empty() && !line.trim_start().starts_with('#');
    let mut lines = (1..).zip(text.lines());
    while let Some((number, first)) = lines.find(is_code) {
        let mut line = first.trim().to_owned();
        while line.ends_with('\\') {
            line.pop();
            let next =
                lines.find(is_code).ok_or_else(|| Notice::new(number, "no line follows the \\"))?;
            line += next.1.trim();
        }
        let is_name = |name: &str| {
            name.starts_with(char::is_uppercase)
                && name.bytes().all(|it| matches!(it, b'A'..=b'Z' | b'0'..=b'9' | b'_'))
        };
        let (verb, rest) = line.split_once([' ', '\t']).unwrap_or((&line, ""));
        match (line.split_once('=').filter(|(name, _)| is_name(name)), verb) {
            (Some(("QEMU_FLAGS", flags)), _) => {
                plan.machine = qemu_flags::parse(number, flags, &mut plan.notices)?
            }
            (Some(_), _) | (_, "run" | "copy" | "uboot" | "chld") => {
                plan.notices.push(Notice::new(number, format!("ignored `{line}`")))
            }
            // Later versions of novaboot want this word.
            (None, "load") => plan.modules.push(module(number, rest.trim_start(), &mut lines)?),
            (None, _) => plan.modules.push(module(number, &line, &mut lines)?),
        }
    }
    Ok(plan)
}

/// Takes the text of a here-document from `lines`.
fn module<'a>(
    number: usize,
    line: &str,
    lines: &mut impl Iterator<Item = (usize, &'a str)>,
) -> Result<Module, Notice> {
    let (line, source) = match (line.rsplit_once("<<"), line.split_once('<')) {
        (Some((line, end)), _) => {
            let (end, mut text) = (end.trim().trim_matches(['"', '\'']), String::new());
            loop {
                match lines.next() {
                    None => {
                        return Err(Notice::new(
                            number,
                            format!("no line has the closing `{end}`"),
                        ));
                    }
                    Some((_, next)) if next.trim() == end => break (line, Source::Text(text)),
                    // novaboot drops these even here.
                    Some((_, next)) if next.trim().is_empty() || next.starts_with('#') => {}
                    Some((_, next)) => text.extend([next, "\n"]),
                }
            }
        }
        (None, Some((line, _))) => (line, Source::Command),
        (None, None) => (line, Source::File),
    };
    let line = line.trim_end();
    let quoted =
        ['"', '\''].into_iter().find_map(|quote| line.strip_prefix(quote)?.split_once(quote));
    let (path, arguments) = quoted.or(line.split_once([' ', '\t'])).unwrap_or((line, ""));
    if path.is_empty() {
        return Err(Notice::new(number, "cannot follow this line: it names no file"));
    }
    // Roottasks split their command lines at spaces.
    let command_line =
        format!("{path} {}", arguments.trim_start().replace('\t', " ")).trim_end().into();
    Ok(Module { line: number, path: path.into(), command_line, source })
}

//! The menu of GRUB 2 or of GRUB Legacy, and the commands of one of its entries.

use std::collections::HashMap;

use super::grub_words::{Statement, statements};
use super::{Module, Notice, Plan, Source};

const MOST_VARIABLES: usize = 1024;
const MOST_TEXT: usize = 1 << 20;
const DEEPEST_MENU: usize = 16;
const LOADS_FILES: [&str; 4] = ["multiboot", "multiboot2", "module", "module2"];

struct Entry<B> {
    title: String,
    id: Option<String>,
    body: B,
}

/// By its number, its title or its id. Without a name it is the first.
fn choose<'a, B>(entries: &'a [Entry<B>], name: Option<&str>) -> Result<&'a Entry<B>, Notice> {
    let name = name.unwrap_or("0");
    let by_number = name.parse().ok().and_then(|number: usize| entries.get(number));
    let by_name = || entries.iter().find(|it| it.title == name || it.id.as_deref() == Some(name));
    by_number.or_else(by_name).ok_or_else(|| {
        let known =
            entries.iter().enumerate().map(|(number, it)| format!("{number} `{}`", it.title));
        let known = known.collect::<Vec<_>>().join(", ");
        Notice::new(
            0,
            format!("it has no entry `{name}`. --entry takes a number or a title: {known}"),
        )
    })
}

fn kernel_notice(line: usize) -> Notice {
    Notice::new(line, "left out the kernel: hedrun takes its place")
}

/// Without the device in front.
fn on_medium(path: &str) -> String {
    path.strip_prefix('(').and_then(|rest| rest.split_once(')')).map_or(path, |it| it.1).into()
}

#[derive(Default)]
struct Interpreter {
    variables: HashMap<String, String>,
    /// Of all command lines so far.
    text: usize,
    plan: Plan,
}

pub fn parse(text: &str, entry: Option<&str>) -> Result<Plan, Notice> {
    let mut interpreter = Interpreter::default();
    // GRUB sets it, and paths often start with `($root)`.
    interpreter.variables.insert("root".into(), "cd".into());
    let all = statements(text)?;
    let mut entries = interpreter.follow(&all)?;
    let default =
        interpreter.variables.get("default").filter(|it| !it.is_empty() && *it != "saved");
    let wanted = entry
        .map(String::from)
        .or(default.cloned())
        .filter(|_| entry.is_some() || !entries.is_empty());
    // `>` leads into a submenu, unless it is part of a title.
    let is_title = |name: &&str| entries.iter().any(|entry| entry.title == *name);
    let mut names = match wanted.as_deref().filter(is_title) {
        Some(title) => vec![title].into_iter(),
        None => wanted.iter().flat_map(|name| name.split('>')).collect::<Vec<_>>().into_iter(),
    };
    for _ in 0..DEEPEST_MENU {
        let name = names.next();
        // A file that loads its modules before any menu boots them.
        if name.is_none() && (entries.is_empty() || !interpreter.plan.modules.is_empty()) {
            return Ok(Plan { is_for_grub: true, ..interpreter.plan });
        }
        entries = interpreter.follow(choose(&entries, name)?.body)?;
    }
    Err(Notice::new(0, format!("its menus are more than {DEEPEST_MENU} deep")))
}

impl Interpreter {
    /// Returns the menu that the statements define.
    fn follow<'a>(
        &mut self,
        mut rest: &'a [Statement],
    ) -> Result<Vec<Entry<&'a [Statement]>>, Notice> {
        let (mut entries, mut conditions) = (Vec::new(), 0usize);
        while let [statement, after @ ..] = rest {
            rest = after;
            let (name, line) = (statement.name(), statement.line);
            let is_keyword = |word: &&str| matches!(*word, "then" | "else" | "do");
            let words = statement.words.iter().map(|word| &*word.written);
            let command = words.clone().find(|word| !is_keyword(word)).unwrap_or_default();
            match command {
                "menuentry" | "submenu" => {
                    entries.push(self.entry(statement, take_block(line, &mut rest)?))
                }
                "function" => {
                    take_block(line, &mut rest)?;
                    self.ignore(statement);
                }
                "{" | "}" => {
                    return Err(Notice::new(line, format!("this {name} belongs to no entry")));
                }
                "if" | "for" | "while" | "until" => {
                    conditions += 1;
                    self.ignore(statement);
                }
                "fi" | "done" => conditions = conditions.saturating_sub(1),
                "" => {}
                _ if conditions > 0 && LOADS_FILES.contains(&command) => {
                    let problem =
                        "cannot follow this line: it depends on a condition, and hedrun tests none";
                    return Err(Notice::new(line, problem));
                }
                _ if conditions > 0 => self.ignore(statement),
                "multiboot" | "multiboot2" => {
                    // As in GRUB, a new kernel drops the modules of the last.
                    self.plan.modules.clear();
                    self.plan.notices.push(kernel_notice(line));
                }
                "module" | "module2" => self.add_module(statement)?,
                "boot" => {
                    rest.iter()
                        .filter(|it| !matches!(it.name(), "{" | "}"))
                        .for_each(|it| self.ignore(it));
                    break;
                }
                _ => self.assign_or_ignore(statement),
            }
        }
        Ok(entries)
    }

    fn ignore(&mut self, statement: &Statement) {
        self.plan
            .notices
            .push(Notice::new(statement.line, format!("ignored `{}`", statement.written())));
    }

    fn arguments(&self, statement: &Statement) -> Result<Vec<String>, String> {
        let (mut all, mut size) = (Vec::new(), self.text);
        for word in &statement.words[1..] {
            let words = word.expand(&self.variables)?;
            size += words.iter().map(|word| word.len() + 1).sum::<usize>();
            if size > MOST_TEXT {
                return Err("the command lines have more than 1 MiB together".into());
            }
            all.extend(words);
        }
        Ok(all)
    }

    fn entry<B>(&self, statement: &Statement, body: B) -> Entry<B> {
        let mut words = statement
            .words
            .iter()
            .skip_while(|it| it.written != "menuentry" && it.written != "submenu")
            .skip(1)
            .map(|word| {
                word.expand(&self.variables)
                    .map_or_else(|_| word.written.clone(), |it| it.join(" "))
            });
        let (mut title, mut id) = (None, None);
        while let Some(word) = words.next() {
            match &*word {
                "--id" | "$menuentry_id_option" => id = words.next(),
                "--class" | "--users" | "--hotkey" => _ = words.next(),
                _ if word.starts_with("--") => {
                    id = word.strip_prefix("--id=").map(String::from).or(id)
                }
                _ => title = title.or(Some(word)),
            }
        }
        Entry { title: title.unwrap_or_default(), id, body }
    }

    /// Of all variables, only `default` means anything to hedrun by itself.
    fn assign_or_ignore(&mut self, statement: &Statement) {
        let assignment = match &statement.words[..] {
            [set, word] if set.written == "set" => Some(word),
            [word] => Some(word),
            _ => None,
        };
        let name = assignment.and_then(|word| Some(word.written.split_once('=')?.0));
        let text =
            assignment.and_then(|word| word.expand(&self.variables).ok()).map(|it| it.join(" "));
        match (name, text.as_ref().and_then(|text| text.split_once('='))) {
            (_, Some((name, value))) if self.variables.len() < MOST_VARIABLES => {
                self.variables.insert(name.into(), value.into());
                if matches!(name, "timeout" | "timeout_style" | "gfxpayload" | "gfxmode" | "root") {
                    self.ignore(statement);
                }
            }
            (name, _) => {
                name.and_then(|name| self.variables.remove(name));
                self.ignore(statement);
            }
        }
    }

    fn add_module(&mut self, statement: &Statement) -> Result<(), Notice> {
        let cannot_follow =
            |why| Notice::new(statement.line, format!("cannot follow this line: {why}"));
        let words = self.arguments(statement).map_err(cannot_follow)?;
        let (source, words) = match &words[..] {
            [option, rest @ ..] if option == "--nounzip" => (Source::File, rest),
            all => (Source::MaybeGzip, all),
        };
        let (path, arguments) =
            words.split_first().ok_or_else(|| cannot_follow("it names no file".into()))?;
        // GRUB 2 leaves the file's name out.
        let command_line =
            arguments.iter().map(|word| as_passed_on(word)).collect::<Vec<_>>().join(" ");
        self.text += path.len() + command_line.len();
        self.plan.modules.push(Module {
            line: statement.line,
            path: on_medium(path),
            command_line,
            source,
        });
        Ok(())
    }
}

fn as_passed_on(word: &str) -> String {
    let escaped = word.replace('\\', "\\\\").replace('"', "\\\"").replace('\'', "\\'");
    if word.contains(' ') { format!("\"{escaped}\"") } else { escaped }
}

/// Takes a pair of braces from the front, and returns what is between them.
fn take_block<'a>(line: usize, rest: &mut &'a [Statement]) -> Result<&'a [Statement], Notice> {
    if rest.first().is_none_or(|first| first.name() != "{") {
        return Err(Notice::new(line, "a { must follow this"));
    }
    let mut depth = 0;
    let end = rest.iter().position(|statement| {
        depth += i32::from(statement.name() == "{") - i32::from(statement.name() == "}");
        depth == 0
    });
    let end = end.ok_or_else(|| Notice::new(line, "the { of this is not closed"))?;
    let (block, after) = (&rest[1..end], &rest[end + 1..]);
    *rest = after;
    Ok(block)
}

/// It has neither quotes nor variables, and passes the file's name on.
pub fn parse_legacy(text: &str, entry: Option<&str>) -> Result<Plan, Notice> {
    let lines = (1..)
        .zip(text.lines().map(str::trim))
        .filter(|(_, it)| !it.is_empty() && !it.starts_with('#'));
    let (mut common, mut entries) = (Vec::new(), Vec::<Entry<Vec<_>>>::new());
    let mut default = None;
    for (number, line) in lines {
        let (command, rest) = line.split_once([' ', '\t', '=']).unwrap_or((line, ""));
        let rest = rest.trim_start_matches([' ', '\t', '=']);
        match (command, entries.last_mut()) {
            ("title", _) => entries.push(Entry { title: rest.into(), id: None, body: Vec::new() }),
            ("default", None) if rest != "saved" => default = Some(rest),
            (_, Some(entry)) => entry.body.push((number, line, command, rest)),
            (_, None) => common.push((number, line, command, rest)),
        }
    }
    if !entries.is_empty() || entry.is_some() {
        common.extend(&choose(&entries, entry.or(default))?.body);
    }
    let mut plan = Plan { is_for_grub: true, ..Plan::default() };
    for (line, whole, command, rest) in common {
        match (command, rest.split_whitespace().next()) {
            ("kernel", _) => plan.notices.push(kernel_notice(line)),
            ("module" | "modulenounzip", Some(path)) => {
                let source = if command == "module" { Source::MaybeGzip } else { Source::File };
                plan.modules.push(Module {
                    line,
                    path: on_medium(path),
                    command_line: rest.into(),
                    source,
                });
            }
            ("boot", _) => {}
            _ => plan.notices.push(Notice::new(line, format!("ignored `{whole}`"))),
        }
    }
    Ok(plan)
}

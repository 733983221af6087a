//! The words of GRUB 2's scripts, as its manual has them in "Writing full configuration files directly".

use std::collections::HashMap;
use std::iter::Peekable;
use std::str::Chars;

use super::Notice;

/// Variables could double a word again and again.
const LONGEST_WORD: usize = 4096;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Part {
    Text(String),
    Variable { name: String, is_quoted: bool },
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Word {
    parts: Vec<Part>,
    /// As it stands in the file.
    pub written: String,
}

/// A command, or a brace on its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Statement {
    pub line: usize,
    /// Never empty.
    pub words: Vec<Word>,
}

impl Statement {
    pub fn name(&self) -> &str {
        &self.words[0].written
    }

    pub fn written(&self) -> String {
        self.words.iter().map(|word| &*word.written).collect::<Vec<_>>().join(" ")
    }
}

impl Word {
    /// The value of a variable without quotes can be several words, or none. The error is a sentence.
    pub fn expand(&self, variables: &HashMap<String, String>) -> Result<Vec<String>, String> {
        let (mut words, mut last) = (Vec::new(), None::<String>);
        let mut length = 0;
        for part in &self.parts {
            let (text, is_split) = match part {
                Part::Text(text) => (text, false),
                Part::Variable { name, is_quoted } => (
                    variables.get(name).ok_or_else(|| format!("${name} is not set here"))?,
                    !is_quoted,
                ),
            };
            length += text.len();
            if length > LONGEST_WORD {
                return Err(format!("a word has more than {LONGEST_WORD} bytes"));
            }
            for (index, piece) in text.split(|it: char| is_split && it.is_whitespace()).enumerate()
            {
                words.extend(last.take_if(|_| index > 0));
                if !is_split || !piece.is_empty() {
                    *last.get_or_insert_default() += piece;
                }
            }
        }
        Ok(words.into_iter().chain(last).collect())
    }

    fn push(&mut self, character: char) {
        match self.parts.last_mut() {
            Some(Part::Text(text)) => text.push(character),
            _ => self.parts.push(Part::Text(character.into())),
        }
    }
}

struct Reader<'a> {
    characters: Peekable<Chars<'a>>,
    line: usize,
    word: Word,
}

impl Reader<'_> {
    fn next_if(&mut self, is_wanted: impl Fn(char) -> bool) -> Option<char> {
        let character = self.characters.next_if(|it| is_wanted(*it))?;
        self.line += usize::from(character == '\n');
        self.word.written.push(character);
        Some(character)
    }

    /// After a `$`.
    fn variable(&mut self, is_quoted: bool) {
        let has_braces = self.next_if(|it| it == '{').is_some();
        let is_in_name = |it: char| it.is_ascii_alphanumeric() || it == '_';
        let name: String = std::iter::from_fn(|| self.next_if(is_in_name)).collect();
        self.next_if(|it| has_braces && it == '}');
        match name.is_empty() {
            true => self.word.push('$'),
            false => self.word.parts.push(Part::Variable { name, is_quoted }),
        }
    }

    /// After the opening quote.
    fn quoted(&mut self, quote: char) -> Result<(), Notice> {
        let first_line = self.line;
        self.word.parts.push(Part::Text(String::new()));
        loop {
            match self.next_if(|_| true) {
                None => return Err(Notice::new(first_line, format!("this {quote} is not closed"))),
                Some(character) if character == quote => return Ok(()),
                Some('$') if quote == '"' => self.variable(true),
                Some('\\') if quote == '"' => match self.next_if(|it| "$\"\\\n".contains(it)) {
                    Some('\n') => {}
                    escaped => self.word.push(escaped.unwrap_or('\\')),
                },
                Some(character) => self.word.push(character),
            }
        }
    }

    /// None if there is only the end of a line with a backslash.
    fn word(&mut self) -> Result<Option<Word>, Notice> {
        self.word = Word::default();
        while let Some(character) = self.next_if(|it| !it.is_whitespace() && !";{}".contains(it)) {
            match character {
                '"' | '\'' => self.quoted(character)?,
                '$' => self.variable(false),
                '\\' => match self.next_if(|_| true) {
                    Some('\n') | None => self
                        .word
                        .written
                        .truncate(self.word.written.trim_end_matches(['\\', '\n']).len()),
                    Some(escaped) => self.word.push(escaped),
                },
                _ => self.word.push(character),
            }
        }
        Ok(Some(std::mem::take(&mut self.word)).filter(|word| !word.parts.is_empty()))
    }
}

pub fn statements(text: &str) -> Result<Vec<Statement>, Notice> {
    let mut reader = Reader { characters: text.chars().peekable(), line: 1, word: Word::default() };
    let (mut statements, mut open) = (Vec::new(), None::<Statement>);
    while let Some(&character) = reader.characters.peek() {
        let line = reader.line;
        match character {
            '#' => while reader.next_if(|it| it != '\n').is_some() {},
            '\n' | ';' | '{' | '}' => {
                reader.next_if(|_| true);
                statements.extend(open.take());
                if matches!(character, '{' | '}') {
                    let brace = Word { parts: Vec::new(), written: character.into() };
                    statements.push(Statement { line, words: vec![brace] });
                }
            }
            _ if character.is_whitespace() => _ = reader.next_if(|_| true),
            _ => {
                if let Some(word) = reader.word()? {
                    open.get_or_insert(Statement { line, words: Vec::new() }).words.push(word);
                }
            }
        }
    }
    statements.extend(open);
    Ok(statements)
}

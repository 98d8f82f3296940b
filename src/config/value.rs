//! A setting as it was written, before its type is known. Every scalar is text, so that the file,
//! a variable and a flag all go through one parser.

use std::borrow::Cow;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::mistake::Problem;
use super::text::is_damaged;

#[derive(Clone)]
pub(super) struct Value {
    pub line: Option<usize>,
    pub shape: Shape,
}

#[derive(Clone)]
pub(super) enum Shape {
    Text(String),
    List(Vec<Value>),
    /// In the order written. Keys are in lower case, with `_` for `-`.
    Table(Vec<(String, Value)>),
}

impl Value {
    pub fn text(text: impl Into<String>) -> Self {
        Self { line: None, shape: Shape::Text(text.into()) }
    }

    pub fn list(items: Vec<Self>) -> Self {
        Self { line: None, shape: Shape::List(items) }
    }

    /// Reads as much of a TOML document as it can, and gives its first syntax error.
    pub fn document(source: &str) -> (Vec<(String, Self)>, Option<Problem>) {
        let document = Document::new(source);
        let (table, errors) = DeTable::parse_recoverable(source);
        let first =
            errors.iter().min_by_key(|error| error.span().map_or(usize::MAX, |span| span.start));
        // The error's own `Display` quotes the line, which may hold a password.
        let problem = first.map(|error| Problem {
            message: error.message().to_owned(),
            line: error.span().map(|span| document.line(span.start)),
        });
        (document.table(table.get_ref()), problem)
    }

    /// Reads a list or a table that is written in JSON or as a TOML value.
    pub fn structure(source: &str) -> Option<Self> {
        let source = source.trim();
        if !source.starts_with(['[', '{']) {
            return None;
        }
        match serde_json::from_str(source) {
            Ok(json) => Some(Self::from_json(json)),
            Err(_) => Some(Document::new(source).value(&DeValue::parse(source).ok()?)),
        }
    }

    /// The text exactly as given.
    pub fn verbatim(&self) -> Result<&str, Problem> {
        match &self.shape {
            Shape::Text(text) if is_damaged(text) => {
                Err("the value is not valid UTF-8; save it as UTF-8".into())
            }
            Shape::Text(text) => Ok(text),
            Shape::List(_) => Err("takes one value, not a list".into()),
            Shape::Table(_) => Err("takes one value, not a table".into()),
        }
    }

    pub fn word(&self) -> Result<&str, Problem> {
        self.verbatim().map(str::trim)
    }

    /// A list, or text that holds one: in brackets, or else split at its commas.
    pub fn items(&self) -> Result<Cow<'_, [Self]>, Problem> {
        let text = match &self.shape {
            Shape::List(items) => return Ok(items.into()),
            Shape::Table(_) => return Err("takes a list, not a table".into()),
            Shape::Text(_) => self.word()?,
        };
        if let Some(Self { shape: Shape::List(items), .. }) = Self::structure(text) {
            Ok(items.into_iter().map(|item| Self { line: self.line, ..item }).collect())
        } else if text.starts_with('[') && text.ends_with(']') || text.contains('"') {
            Err(r#"write a list as a,b or as ["a", "b"]"#.into())
        } else {
            Ok(text
                .split(',')
                .map(str::trim)
                .filter(|item| !item.is_empty())
                .map(Self::text)
                .collect())
        }
    }

    fn from_json(json: serde_json::Value) -> Self {
        use serde_json::Value as Json;
        let shape = match json {
            Json::Array(items) => Shape::List(items.into_iter().map(Self::from_json).collect()),
            Json::Object(fields) => Shape::Table(
                fields
                    .into_iter()
                    .map(|(key, value)| (normal(&key), Self::from_json(value)))
                    .collect(),
            ),
            Json::String(text) => Shape::Text(text),
            Json::Null => Shape::Text(String::new()),
            other => Shape::Text(other.to_string()),
        };
        Self { line: None, shape }
    }
}

struct Document<'a> {
    source: &'a str,
    line_ends: Vec<usize>,
}

impl<'a> Document<'a> {
    fn new(source: &'a str) -> Self {
        Self { source, line_ends: source.match_indices('\n').map(|(at, _)| at).collect() }
    }

    fn line(&self, offset: usize) -> usize {
        self.line_ends.partition_point(|&end| end < offset) + 1
    }

    fn table(&self, table: &DeTable<'_>) -> Vec<(String, Value)> {
        let mut fields: Vec<_> = table.iter().collect();
        fields.sort_by_key(|(key, _)| key.span().start);
        fields.into_iter().map(|(key, value)| (normal(key.get_ref()), self.value(value))).collect()
    }

    fn value(&self, value: &Spanned<DeValue<'_>>) -> Value {
        let shape = match value.get_ref() {
            DeValue::String(text) => Shape::Text(text.to_string()),
            DeValue::Array(items) => {
                Shape::List(items.iter().map(|item| self.value(item)).collect())
            }
            DeValue::Table(table) => Shape::Table(self.table(table)),
            // As typed: an unquoted password such as 1_000 must not turn into 1000.
            _ => Shape::Text(self.source.get(value.span()).unwrap_or_default().to_owned()),
        };
        Value { line: Some(self.line(value.span().start)), shape }
    }
}

fn normal(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

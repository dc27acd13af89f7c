//! What commands print: tables for people, JSON for programs.

use std::{
    io::{self, ErrorKind, Write},
    time::{Duration, Instant},
};

use anyhow::Result;
use comfy_table::{Table, presets};
use gatepass_model::{text::printable, time};
use serde_json::Value;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

impl Output {
    /// Prints `data`, or else the sentence that tells a person the same.
    pub fn done(self, data: &Value, sentence: &str) -> Result<()> {
        if self.json { json(data) } else { line(&printable(sentence)) }
    }

    /// Prints a list of records. People get only `columns`.
    pub fn list(self, records: Vec<Value>, columns: &[&str], none: &str) -> Result<()> {
        if self.json || records.is_empty() {
            return self.done(&records.into(), none);
        }
        let mut table = Table::new();
        table.set_header(columns.iter().map(|column| column.replace('_', " ").to_uppercase()));
        table.add_rows(
            records.iter().map(|record| columns.iter().map(|column| cell(&record[column]))),
        );
        show(table)
    }

    /// Prints one record. People get `fields`, one to a line.
    pub fn record(self, record: &Value, fields: &[&str]) -> Result<()> {
        if self.json {
            return json(record);
        }
        let mut table = Table::new();
        table.add_rows(
            fields
                .iter()
                .map(|field| [field.replace('_', " "), cell(&record[field])])
                .filter(|[_, value]| !value.is_empty()),
        );
        show(table)
    }
}

/// Tells a person, at most once a second, how far some long work has got. It goes to standard error.
#[derive(Default)]
pub struct Progress(Option<Instant>);

impl Progress {
    pub fn show(&mut self, news: &str) {
        if self.0.is_none_or(|at| at.elapsed() >= Duration::from_secs(1)) {
            eprintln!("{news}");
            self.0 = Some(Instant::now());
        }
    }
}

/// RFC 3339, or null for no time.
pub fn time(at: i64) -> Value {
    (at != 0).then(|| time::rfc3339(at)).into()
}

pub fn line(text: &str) -> Result<()> {
    raw(&format!("{text}\n"))
}

/// A reader that has had enough, such as `head`, is no failure.
pub fn raw(text: &str) -> Result<()> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => std::process::exit(0),
        result => Ok(result?),
    }
}

/// An error and its causes on one line. Some libraries repeat a cause in the message above it.
pub fn causes(error: &anyhow::Error) -> String {
    error.chain().skip(1).map(ToString::to_string).fold(error.to_string(), |text, cause| {
        if text.contains(&cause) { text } else { format!("{text}: {cause}") }
    })
}

fn json(data: &Value) -> Result<()> {
    line(&serde_json::to_string_pretty(data)?)
}

fn show(mut table: Table) -> Result<()> {
    table.load_preset(presets::NOTHING).column_iter_mut().for_each(|column| {
        column.set_padding((0, 2));
    });
    line(&table.trim_fmt())
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => printable(text),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

//! What `watch` says, on standard error.

use std::{
    env,
    io::{self, Write},
    time::{Duration, Instant},
};

use anyhow::Result;
use gatepass_model::text;

use crate::output;

const REPEAT: Duration = Duration::from_mins(1);

/// Reports a lasting failure once a minute.
#[derive(Default)]
pub struct Complaint(Option<Instant>);

impl Complaint {
    pub fn report(&mut self, result: Result<()>) {
        if let Err(error) = result
            && self.0.is_none_or(|at| at.elapsed() >= REPEAT)
        {
            self::error(&output::causes(&error));
            self.0 = Some(Instant::now());
        }
    }
}

pub fn info(message: &str) {
    write("<6>", "", message);
}

pub fn error(message: &str) {
    write("<3>", "ERROR: ", message);
}

/// systemd takes a line's priority from its start. A log that cannot be written must stop nothing.
fn write(priority: &str, word: &str, message: &str) {
    let priority = if env::var_os("JOURNAL_STREAM").is_some() { priority } else { "" };
    io::stderr()
        .write_all(format!("{priority}{word}{}\n", text::printable(message)).as_bytes())
        .ok();
}

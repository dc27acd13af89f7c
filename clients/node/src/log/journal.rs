//! Keeps what is known across a restart, as a line of JSON for each piece of news.

use std::{
    fs::File,
    io::{BufRead, BufReader, ErrorKind, Write},
    path::Path,
};

use anyhow::{Context, Result};
use gatepass_config::files;

use super::Known;
use crate::folders::LOG;

#[derive(Default)]
pub struct Journal {
    /// Until the file has been written whole, it may be missing or end in half a line.
    is_sound: bool,
}

impl Journal {
    /// It stops at a damaged line. What came after that is then read from the site again.
    pub fn read() -> Result<Known> {
        let mut known = Known::default();
        let file = match File::open(LOG) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(known),
            opened => opened.with_context(|| format!("cannot read {LOG}"))?,
        };
        let lines = BufReader::new(file).lines();
        lines
            .map_while(|line| serde_json::from_str(&line.ok()?).ok())
            .for_each(|news| known.add(news));
        Ok(known)
    }

    pub fn is_sound(&self) -> bool {
        self.is_sound
    }

    pub fn append(&mut self, line: &[u8]) -> Result<()> {
        let append = || {
            let mut file = File::options().append(true).open(LOG)?;
            file.write_all(line).and_then(|()| file.sync_data())
        };
        self.is_sound = false;
        append().with_context(|| format!("cannot write {LOG}"))?;
        self.is_sound = true;
        Ok(())
    }

    pub fn replace(&mut self, line: &[u8]) -> Result<()> {
        files::write_private(Path::new(LOG), line)?;
        self.is_sound = true;
        Ok(())
    }

    pub fn line(known: &Known) -> Result<Vec<u8>> {
        let mut line = serde_json::to_vec(known)?;
        line.push(b'\n');
        Ok(line)
    }
}

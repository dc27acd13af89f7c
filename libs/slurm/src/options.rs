//! Reads options as `getopt_long` does: abbreviated, glued to their values, or several behind one hyphen.

use std::collections::BTreeMap;

use crate::{JobId, Refusal, shown, value::Kind};

/// A long name, a short one or a space, and the kind of its value.
pub(crate) type Row<'a> = (&'a str, char, Kind);

/// Checked values, by their long names. A flag's is empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Options(BTreeMap<String, (Kind, String)>);

/// Each of these takes the place of the others in its group.
const EXCLUSIVE: [&[&str]; 2] =
    [&["mem", "mem-per-cpu", "mem-per-gpu"], &["requeue", "no-requeue"]];

impl Options {
    /// Gives the words from the first that is not an option.
    pub(crate) fn read<'a>(
        &mut self,
        table: &[Row<'_>],
        words: &'a [String],
    ) -> Result<&'a [String], Refusal> {
        let mut rest = words;
        while let Some((word, after)) =
            rest.split_first().filter(|(word, _)| word.starts_with('-') && word.len() > 1)
        {
            rest = after;
            let mut next = || rest.split_off_first().map(String::as_str);
            match word.strip_prefix("--") {
                Some("") => break,
                Some(long) => {
                    let (name, value) = long
                        .split_once('=')
                        .map_or((long, None), |(name, value)| (name, Some(value)));
                    let row = find_long(table, name)?;
                    self.set(row, value.or_else(|| row.2.needs_value().then(&mut next).flatten()))?;
                }
                None => {
                    for (at, letter) in word.char_indices().skip(1) {
                        let row = table.iter().find(|row| row.1 == letter && letter != ' ');
                        let row = *row.ok_or_else(|| not_allowed(&format!("-{letter}")))?;
                        if row.2.needs_value() {
                            self.set(
                                row,
                                Some(&word[at + 1..])
                                    .filter(|glued| !glued.is_empty())
                                    .or_else(&mut next),
                            )?;
                            break;
                        }
                        self.set(row, None)?;
                    }
                }
            }
        }
        Ok(rest)
    }

    /// As [`Self::read`], but options may also follow other words.
    pub(crate) fn read_all(
        &mut self,
        table: &[Row<'_>],
        mut words: &[String],
    ) -> Result<Vec<String>, Refusal> {
        let mut others = Vec::new();
        while let Some((other, rest)) = self.read(table, words)?.split_first() {
            others.push(other.clone());
            words = rest;
        }
        Ok(others)
    }

    pub(crate) fn set(
        &mut self,
        (name, _, kind): Row<'_>,
        value: Option<&str>,
    ) -> Result<(), Refusal> {
        match (kind, value) {
            (Kind::Refused(why), _) => {
                return Err(Refusal(format!("--{name} is not allowed with this access: {why}")));
            }
            (_, None) if kind.needs_value() => {
                return Err(Refusal(format!("--{name} needs a value")));
            }
            (_, Some(value)) if !kind.accepts(value) => {
                return Err(Refusal(format!(
                    "--{name} cannot be \"{}\" with this access",
                    shown(value)
                )));
            }
            _ => {}
        }
        for other in EXCLUSIVE.iter().filter(|group| group.contains(&name)).copied().flatten() {
            self.0.remove(*other);
        }
        self.0.insert(name.to_owned(), (kind, value.unwrap_or_default().to_owned()));
        Ok(())
    }

    pub(crate) fn add_all(&mut self, later: Self) {
        for group in EXCLUSIVE.iter().filter(|group| group.iter().any(|name| later.has(name))) {
            self.0.retain(|name, _| !group.contains(&&**name));
        }
        self.0.extend(later.0);
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(|(_, value)| &**value)
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.contains_key(name)
    }

    pub fn job_ids(&self, name: &str) -> Option<Vec<JobId>> {
        JobId::list(self.get(name)?)
    }

    /// For Slurm's own command.
    pub fn arguments(&self) -> Vec<String> {
        self.arguments_among(|_| true)
    }

    pub fn arguments_among(&self, is_wanted: impl Fn(&str) -> bool) -> Vec<String> {
        let wanted =
            self.0.iter().filter(|(name, (kind, _))| kind.is_for_slurm() && is_wanted(name));
        wanted
            .map(
                |(name, (_, value))| {
                    if value.is_empty() { format!("--{name}") } else { format!("--{name}={value}") }
                },
            )
            .collect()
    }
}

fn find_long<'a>(table: &[Row<'a>], name: &str) -> Result<Row<'a>, Refusal> {
    let exact = table.iter().find(|row| row.0 == name);
    let longer: Vec<_> = table.iter().filter(|row| row.0.starts_with(name)).collect();
    match (exact, &longer[..]) {
        (Some(row), _) | (None, &[row]) => Ok(*row),
        (None, []) => Err(not_allowed(&format!("--{name}"))),
        (None, _) => {
            Err(Refusal(format!("--{} could be several options; write it out", shown(name))))
        }
    }
}

pub(crate) fn not_allowed(what: &str) -> Refusal {
    Refusal(format!("{} is not allowed with this access", shown(what)))
}

//! Words for the user's shell, which may be sh, bash, zsh, tcsh or fish.

use std::{fmt::Write, path::Path};

use anyhow::{Result, ensure};

/// Quotes a word of a command that the user is told to type. tcsh expands `!` even between quotes.
pub fn quote(word: &str) -> String {
    if word.chars().all(|c| c.is_alphanumeric() || "/.:_-".contains(c)) {
        word.to_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''").replace('!', r"'\!'"))
    }
}

pub fn quote_path(path: &Path) -> String {
    quote(&path.to_string_lossy())
}

/// A command for `Match exec`, which ssh hands to the user's shell. No word may have a double quote
/// or a backslash.
///
/// Versions of ssh disagree on what a backslash before an apostrophe means, and shells on how to
/// write `!`. A command with either goes to `/bin/sh` in octal, which they all pass on untouched.
pub fn command(words: &[String]) -> Result<String> {
    if cfg!(windows) {
        let line = words.join(" ");
        ensure!(
            words
                .iter()
                .all(|word| word.chars().all(|c| c.is_alphanumeric() || "/.:_-~+".contains(c))),
            "on Windows, ssh cannot run a command with a space or other such character in a path: {line}"
        );
        return Ok(line);
    }
    if !words.iter().any(|word| word.contains(['\'', '!'])) {
        return Ok(words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" "));
    }
    let (mut script, mut encoded) = ("set -f; IFS=; exec".to_owned(), Vec::new());
    for word in words {
        if quote(word) == *word {
            write!(script, " {word}")?;
        } else {
            write!(script, " $(printf ${})", encoded.len())?;
            encoded.push(format!("'{}'", octal(word)));
        }
    }
    Ok(format!("/bin/sh -c '{script}' {}", encoded.join(" ")))
}

/// A format from which `printf` makes the word.
fn octal(word: &str) -> String {
    let encode = |c: char| match c {
        '\'' | '!' | '%' => format!(r"\{:03o}", u32::from(c)),
        _ => c.to_string(),
    };
    word.chars().map(encode).collect()
}

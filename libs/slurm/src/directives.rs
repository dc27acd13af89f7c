//! The `#SBATCH` lines at the top of a script.

use crate::{MAX_SCRIPT_BYTES, Refusal};

/// Gives the words of them all. Like sbatch, it stops at the first line that is neither blank nor a comment.
pub(crate) fn words(script: &[u8]) -> Result<Vec<String>, Refusal> {
    let refuse = |why: &str| Err(Refusal(why.to_owned()));
    if script.len() > MAX_SCRIPT_BYTES {
        return refuse("a script can have at most 1 MiB with this access");
    } else if !script.starts_with(b"#!") {
        return refuse(
            "This does not look like a batch script. The first line must start with #! followed by the path to an interpreter.",
        );
    } else if script.windows(2).any(|pair| pair == b"\r\n") {
        return refuse(
            r"Batch script contains DOS line breaks (\r\n) instead of expected UNIX line breaks (\n).",
        );
    }
    let lines = script.split(|&byte| byte == b'\n').map(String::from_utf8_lossy);
    let mut words = Vec::new();
    for line in
        lines.take_while(|line| line.trim_start().chars().next().is_none_or(|first| first == '#'))
    {
        if let Some(options) = line.strip_prefix("#SBATCH") {
            split(options, &mut words)?;
        }
    }
    Ok(words)
}

fn split(line: &str, words: &mut Vec<String>) -> Result<(), Refusal> {
    let (mut characters, mut word, mut quote) = (line.chars(), None::<String>, None);
    while let Some(character) = characters.next() {
        match (character, quote) {
            ('\\', _) => word.get_or_insert_default().extend(characters.next()),
            ('"' | '\'', None) => (_, quote) = (word.get_or_insert_default(), Some(character)),
            (_, Some(open)) if character == open => quote = None,
            ('#', None) => break,
            (_, None) if character.is_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(character),
        }
    }
    words.extend(word);
    quote.map_or(Ok(()), |_| {
        Err(Refusal("an #SBATCH line has a quote that is not closed".to_owned()))
    })
}

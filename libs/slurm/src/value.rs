//! The kinds of value that options take.

use crate::JobId;

/// No value that reaches Slurm is longer, but for a format or a list of fields.
const MAX_BYTES: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Flag,
    /// A flag that may have one of these words after `=`.
    FlagOr(&'static [&'static str]),
    OneOf(&'static [&'static str]),
    Count,
    /// `N` or `MIN-MAX`.
    Range,
    /// `[DAYS-]HOURS:MINUTES:SECONDS` and its shorter forms.
    Time,
    Memory,
    /// Such as `0-99:2,200%10`.
    Array,
    /// Names or counts, such as `gpu:a100:2,shard:1`. There is no slash, so none is taken for a file.
    Names,
    /// Such as `n[01-04],gpu1`.
    Hosts,
    /// Such as `[a*2&b]|c`.
    Constraint,
    /// Such as `afterok:7:8,afterany:9`.
    Dependency,
    /// Printable words with no quotes.
    Text,
    /// The layout of a table that Slurm prints.
    Format,
    /// The broker acts on these three itself, and Slurm never sees them.
    Local,
    LocalFlag,
    /// Such as `7,8_2`.
    JobIds,
    /// With the reason.
    Refused(&'static str),
}

impl Kind {
    pub fn needs_value(self) -> bool {
        !matches!(self, Self::Flag | Self::FlagOr(_) | Self::LocalFlag | Self::Refused(_))
    }

    pub fn is_for_slurm(self) -> bool {
        !matches!(self, Self::Local | Self::LocalFlag | Self::JobIds)
    }

    pub fn accepts(self, value: &str) -> bool {
        let only = |others: &str| {
            value.len() <= MAX_BYTES
                && value.chars().all(|c| c.is_ascii_alphanumeric() || others.contains(c))
        };
        let numbers = |separators: &[char], most| {
            value.len() <= MAX_BYTES
                && value.split(separators).count() <= most
                && value.split(separators).all(is_number)
        };
        let begins_plainly = value.starts_with(|c: char| c != '-');
        match self {
            Self::Flag | Self::Refused(_) => false,
            Self::FlagOr(words) | Self::OneOf(words) => {
                words.iter().any(|it| it.eq_ignore_ascii_case(value))
            }
            Self::Count => is_number(value),
            Self::Range => numbers(&['-'], 2),
            Self::Time => numbers(&['-', ':'], 4) || value.eq_ignore_ascii_case("unlimited"),
            Self::Memory => {
                let number = value.trim_end_matches(char::is_alphabetic);
                let unit = value[number.len()..].to_ascii_uppercase();
                is_number(number)
                    && ["", "K", "M", "G", "T", "KB", "MB", "GB", "TB"].contains(&&*unit)
            }
            Self::Array => numbers(&[',', '-', ':', '%'], MAX_BYTES),
            Self::Names => begins_plainly && only("_.,:+@=-"),
            Self::Hosts => begins_plainly && only("_.,[]-"),
            Self::Constraint => begins_plainly && only("_.,:=&|*()[]-"),
            Self::Dependency => dependencies(value).is_some(),
            Self::Text => begins_plainly && only(" _.,:+@=#-"),
            Self::Format => {
                (1..=4000).contains(&value.len())
                    && value.chars().all(|c| c == '\t' || c.is_ascii() && !c.is_control())
                    && has_short_numbers(value)
            }
            Self::Local | Self::LocalFlag => !value.contains('\0'),
            Self::JobIds => JobId::list(value).is_some(),
        }
    }
}

/// The jobs that a dependency names. `singleton` is left out, since it would wait for the user's other jobs.
pub(crate) fn dependencies(value: &str) -> Option<Vec<JobId>> {
    let mut jobs = Vec::new();
    for condition in value.split([',', '?']) {
        let (kind, ids) = condition.split_once(':').unwrap_or(("afterany", condition));
        ["after", "afterany", "aftercorr", "afternotok", "afterok"].contains(&kind).then_some(())?;
        for id in ids.split(':') {
            let (id, minutes) = id.split_once('+').unwrap_or((id, "0"));
            jobs.push(JobId::parse(id).filter(|_| is_number(minutes) && !id.contains(['[', '.']))?);
        }
    }
    (jobs.len() <= 1000).then_some(jobs)
}

pub(crate) fn is_number(text: &str) -> bool {
    (1..=10).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_digit())
}

/// A width of millions would have Slurm pad each field to that.
fn has_short_numbers(format: &str) -> bool {
    format.split(|c: char| !c.is_ascii_digit()).all(|digits| digits.len() <= 4)
}

//! Time, as Unix seconds, and its words.

use std::sync::{
    Arc,
    atomic::{AtomicI64, Ordering},
};

use gatepass_proto::Fault;
use jiff::{Timestamp, civil::Date, tz::TimeZone};

pub const MINUTE: i64 = 60;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

/// The system's clock, or one that a test moves.
#[derive(Clone, Debug, Default)]
pub struct Clock(Option<Arc<AtomicI64>>);

impl Clock {
    pub fn system() -> Self {
        Self(None)
    }

    pub fn stopped_at(now: i64) -> Self {
        Self(Some(Arc::new(now.into())))
    }

    pub fn now(&self) -> i64 {
        self.0
            .as_ref()
            .map_or_else(|| Timestamp::now().as_second(), |now| now.load(Ordering::Relaxed))
    }

    /// Moves a stopped clock.
    pub fn advance(&self, seconds: i64) {
        if let Some(now) = &self.0 {
            now.fetch_add(seconds, Ordering::Relaxed);
        }
    }
}

/// Formats a time in UTC, by a `strftime` pattern.
pub fn format(time: i64, pattern: &str) -> String {
    Timestamp::from_second(time).unwrap_or(Timestamp::MAX).strftime(pattern).to_string()
}

/// For programs: `2026-03-01T10:00:00Z`.
pub fn rfc3339(time: i64) -> String {
    format(time, "%FT%TZ")
}

/// For people: `2026-03-01 10:00 UTC`.
pub fn minute(time: i64) -> String {
    format(time, "%F %R UTC")
}

/// Reads an RFC 3339 time, or a date, which stands for the whole of that UTC day.
/// Gives its first second and the one after its last.
pub fn parse_span(field: &str, text: &str) -> Result<(i64, i64), Fault> {
    let text = text.trim();
    if let Ok(time) = text.parse::<Timestamp>() {
        return Ok((time.as_second(), time.as_second() + 1));
    }
    let day = Date::strptime("%F", text).and_then(|date| date.to_zoned(TimeZone::UTC));
    let start = day.map_err(|_| {
        Fault::invalid(field, "Write a date as 2026-03-01, or a time as 2026-03-01T10:00:00Z.")
    })?;
    Ok((start.timestamp().as_second(), start.timestamp().as_second() + DAY))
}

/// A length of time in words, such as `1 day and 12 hours`. Nothing is rounded away.
pub fn in_words(mut seconds: i64) -> String {
    let mut parts = Vec::new();
    for (length, unit) in [(DAY, "day"), (HOUR, "hour"), (MINUTE, "minute"), (1, "second")] {
        match seconds / length {
            ..=0 => {}
            1 => parts.push(format!("1 {unit}")),
            count => parts.push(format!("{count} {unit}s")),
        }
        seconds %= length;
    }
    match parts.pop() {
        None => "no time".to_owned(),
        Some(only) if parts.is_empty() => only,
        Some(last) => format!("{} and {last}", parts.join(", ")),
    }
}

/// How long to wait, in words, rounded up to a minute.
pub fn wait_in_words(seconds: i64) -> String {
    in_words((seconds.max(1) + MINUTE - 1) / MINUTE * MINUTE)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_of_time_read_as_people_say_them() {
        assert_eq!(in_words(12 * HOUR), "12 hours");
        assert_eq!(in_words(264 * HOUR), "11 days");
        assert_eq!(in_words(DAY + HOUR + 90), "1 day, 1 hour, 1 minute and 30 seconds");
        assert_eq!(wait_in_words(61), "2 minutes");
    }

    #[test]
    fn a_date_is_a_whole_day_and_an_ambiguous_one_is_refused() {
        assert_eq!(parse_span("since", " 1970-01-02 "), Ok((DAY, 2 * DAY)));
        assert_eq!(parse_span("since", "1970-01-01T02:00:00+01:00"), Ok((HOUR, HOUR + 1)));
        assert_eq!(parse_span("since", "01/02/2024").unwrap_err().field.as_deref(), Some("since"));
    }
}

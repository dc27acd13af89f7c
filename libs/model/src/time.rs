//! Time, as Unix seconds, and its words.

use jiff::{Span, SpanRelativeTo, Timestamp, civil::Date, tz::TimeZone};

use crate::Invalid;

pub const MINUTE: i64 = 60;
pub const HOUR: i64 = 60 * MINUTE;
pub const DAY: i64 = 24 * HOUR;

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
pub fn parse_span(field: &str, text: &str) -> Result<(i64, i64), Invalid> {
    let text = text.trim();
    if let Ok(time) = text.parse::<Timestamp>() {
        return Ok((time.as_second(), time.as_second() + 1));
    }
    let day = Date::strptime("%F", text).and_then(|date| date.to_zoned(TimeZone::UTC));
    let start = day.map_err(|_| {
        Invalid::new(field, "Write a date as 2026-03-01, or a time as 2026-03-01T10:00:00Z.")
    })?;
    Ok((start.timestamp().as_second(), start.timestamp().as_second() + DAY))
}

/// Reads a lifetime that a gateway asks for. Nothing is 0, and too many is as many as fit.
pub fn parse_seconds(field: &str, text: &str) -> Result<u32, Invalid> {
    let text = text.trim();
    if !text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(Invalid::new(
            field,
            format!("{field} must be a whole number of seconds, 0 or more."),
        ));
    }
    Ok(if text.is_empty() { 0 } else { text.parse().unwrap_or(u32::MAX) })
}

/// Reads a length of time that staff type: `7d`, `90m`, what [`in_words`] writes, or seconds.
pub fn parse_duration(field: &str, text: &str) -> Result<u32, Invalid> {
    let spelled = || {
        let span: Span = text.trim().replace(" and ", ", ").parse().ok()?;
        span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.as_secs().try_into().ok()
    };
    let seconds = parse_seconds(field, text).ok().or_else(spelled);
    seconds.ok_or_else(|| Invalid::new(field, "Write a length of time as 30m, 12h or 7d."))
}

/// The same for a form, where `12` would be taken for seconds by nobody.
pub fn parse_with_unit(field: &str, text: &str) -> Result<u32, Invalid> {
    match parse_seconds(field, text) {
        Ok(number @ 1..) => Err(Invalid::new(
            field,
            format!("Give a unit too, such as {number} hours or {number} minutes."),
        )),
        _ => parse_duration(field, text),
    }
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
    fn a_length_of_time_reads_back_from_its_words() {
        for seconds in [1, 3600, 90_090] {
            assert_eq!(parse_duration("t", &in_words(seconds.into())), Ok(seconds));
        }
        assert_eq!(parse_duration("t", "7d"), Ok(604_800));
        assert!(parse_duration("t", "-1h").is_err() && parse_duration("t", "1 month").is_err());
    }

    #[test]
    fn a_date_is_a_whole_day_and_an_ambiguous_one_is_refused() {
        assert_eq!(parse_span("since", " 1970-01-02 "), Ok((DAY, 2 * DAY)));
        assert_eq!(parse_span("since", "1970-01-01T02:00:00+01:00"), Ok((HOUR, HOUR + 1)));
        assert_eq!(parse_span("since", "01/02/2024").unwrap_err().field, "since");
    }
}

//! The forms in which servers write a time.

use jiff::{civil::DateTime, tz::Offset};

/// Active Directory counts tenths of a microsecond.
pub(super) const TICKS_PER_SECOND: i64 = 10_000_000;

/// Gives Unix microseconds for a count of ticks from 1601.
pub(super) fn from_ticks(ticks: i64) -> i64 {
    const SECONDS_FROM_1601: i64 = 11_644_473_600;
    ticks / 10 - SECONDS_FROM_1601 * 1_000_000
}

/// RFC 4517 §3.3.13. A fraction is dropped.
pub(super) fn generalized_time(text: &str) -> Option<i64> {
    let (clock, zone) = text.split_at(text.find(['Z', '+', '-'])?);
    let digits =
        clock.split(['.', ',']).next().filter(|digits| matches!(digits.len(), 10 | 12 | 14))?;
    let local = DateTime::strptime("%Y%m%d%H%M%S", format!("{digits:0<14}")).ok()?;
    let offset = match zone.split_at(1) {
        ("Z", "") => 0,
        (sign, digits) => {
            let hhmm: i64 =
                format!("{digits:0<4}").parse().ok().filter(|_| matches!(digits.len(), 2 | 4))?;
            (hhmm / 100 * 3600 + hhmm % 100 * 60) * if sign == "-" { -1 } else { 1 }
        }
    };
    // The last day of the year 9999, which stands for never, is beyond the library's range.
    Some(Offset::UTC.to_timestamp(local).map_or(i64::MAX / 2, jiff::Timestamp::as_second) - offset)
}

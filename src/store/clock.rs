//! Time, passed in so that tests never sleep, and the UTC periods that quotas count in.

use jiff::{Timestamp, ToSpan, civil::Date, tz::Offset};
use std::sync::LazyLock;
use std::time::Instant;

/// A time in microseconds since 1970, or a duration in microseconds.
pub type Micros = i64;

pub trait Clock: Send + Sync {
    fn now(&self) -> Micros;
}

pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> Micros {
        Timestamp::now().as_microsecond()
    }
}

/// A monotonic clock, for durations within this process. Setting the host's clock does not move it.
pub struct SteadyClock;

impl Clock for SteadyClock {
    fn now(&self) -> Micros {
        static START: LazyLock<(Micros, Instant)> = LazyLock::new(|| (SystemClock.now(), Instant::now()));
        START.0 + START.1.elapsed().as_micros() as Micros
    }
}

/// A UTC day or month.
#[derive(Clone, Debug, PartialEq)]
pub struct Period {
    /// `2026-12-31` or `2026-12`.
    pub name: String,
    pub end: Micros,
}

impl Period {
    pub fn day(now: Micros) -> Self {
        let date = date(now);
        Self { name: date.to_string(), end: start_of(date.saturating_add(1.day())) }
    }

    pub fn month(now: Micros) -> Self {
        let first = date(now).first_of_month();
        Self { name: first.strftime("%Y-%m").to_string(), end: start_of(first.saturating_add(1.month())) }
    }

    pub fn end_text(&self) -> String {
        time_text(self.end)
    }
}

/// As RFC 3339.
pub fn time_text(time: Micros) -> String {
    Timestamp::from_microsecond(time).unwrap_or(Timestamp::MAX).to_string()
}

fn date(now: Micros) -> Date {
    Offset::UTC.to_datetime(Timestamp::from_microsecond(now).unwrap_or_default()).date()
}

fn start_of(date: Date) -> Micros {
    Offset::UTC.to_timestamp(date.into()).unwrap_or(Timestamp::MAX).as_microsecond()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn days_turn_at_midnight_utc() {
        for (day, next) in
            [("2026-12-31", "2027-01-01"), ("2028-02-28", "2028-02-29"), ("2027-04-30", "2027-05-01")]
        {
            let now = format!("{day}T23:59:59.999999Z").parse::<Timestamp>().unwrap().as_microsecond();
            assert_eq!(Period::day(now), Period { name: day.into(), end: now + 1 });
            assert_eq!(Period::day(now).end_text(), format!("{next}T00:00:00Z"));
            assert_eq!(Period::day(now + 1).name, next);
            assert_eq!(Period::month(now).end == now + 1, next.ends_with("-01"));
            assert_eq!(Period::month(now).name, day[..7]);
        }
    }
}

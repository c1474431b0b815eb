//! Chooses the entries that `cordon audit show` prints.

use jiff::civil::{Date, DateTime, Time};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};
use serde_json::{Map, Value};

const TIME_HINT: &str =
    "give a day such as 2026-03-01, a time such as 2026-03-01T14:00:00Z, or an age such as 2h";

/// An entry must pass every flag that is given.
#[derive(clap::Args)]
pub struct Filter {
    /// Only this tenant's entries
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
    /// Only this user's entries
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Only these events, such as run,refusal
    #[arg(long, value_name = "EVENTS", value_delimiter = ',')]
    event: Vec<String>,
    /// Only what was done with the API key of this name
    #[arg(long, value_name = "NAME")]
    key: Option<String>,
    /// Only the job, session or grant with this id
    #[arg(long, value_name = "ID")]
    id: Option<String>,
    /// Only entries from this day, time or age on, such as 2026-03-01 or 2h. With no offset, it is UTC
    #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_time(text, Time::MIN))]
    since: Option<Timestamp>,
    /// Only entries up to this day, time or age. A day includes all of itself
    #[arg(long, value_name = "TIME", value_parser = |text: &str| parse_time(text, Time::MAX))]
    until: Option<Timestamp>,
}

impl Filter {
    pub fn matches(&self, entry: &Map<String, Value>) -> bool {
        let text = |name: &str| entry.get(name).and_then(Value::as_str);
        for (name, wanted) in
            [("tenant", &self.tenant), ("user", &self.user), ("key", &self.key), ("id", &self.id)]
        {
            if wanted.is_some() && text(name) != wanted.as_deref() {
                return false;
            }
        }
        let event = text("event").unwrap_or_default();
        if !self.event.is_empty()
            && !self.event.iter().any(|wanted| wanted.trim().eq_ignore_ascii_case(event))
        {
            return false;
        }
        match text("time").map(str::parse::<Timestamp>) {
            Some(Ok(time)) => {
                self.since.is_none_or(|since| since <= time) && self.until.is_none_or(|until| time <= until)
            }
            _ => self.since.is_none() && self.until.is_none(),
        }
    }
}

/// A day alone stands for its `time_of_day`.
fn parse_time(text: &str, time_of_day: Time) -> Result<Timestamp, &'static str> {
    let text = text.trim();
    if let Ok(time) = text.parse::<Timestamp>() {
        return Ok(time);
    }
    let has_time_of_day = text.contains([':', 'T', 't', ' ']);
    let civil = if has_time_of_day {
        text.parse::<DateTime>()
    } else {
        text.parse::<Date>().map(|day| day.to_datetime(time_of_day))
    };
    if let Ok(civil) = civil {
        return TimeZone::UTC.to_timestamp(civil).map_err(|_| TIME_HINT);
    }
    let age = humantime::parse_duration(&text.to_lowercase()).map_err(|_| TIME_HINT)?;
    let age = SignedDuration::try_from(age).map_err(|_| TIME_HINT)?;
    Timestamp::now().checked_sub(age).map_err(|_| TIME_HINT)
}

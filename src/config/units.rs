//! Durations, sizes and counts as people type them, in flags and in files.

use crate::job::MIB;
use serde::de::{Error, Unexpected};
use serde::{Deserialize, Deserializer};
use std::time::Duration;

/// Small enough that sums of counts stay exact in Redis's Lua, whose numbers are doubles.
const MAX_COUNT: u64 = 1_000_000_000;
const MAX_DURATION: Duration = Duration::from_secs(10 * 366 * 86_400);
const DURATION_HINT: &str = "give a duration such as 5s, 250ms or 2m, of at most 10 years";

/// A bare number is seconds.
fn parse_duration(text: &str) -> Option<Duration> {
    let text = text.trim().to_lowercase();
    let duration = match text.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(&text).ok(),
    };
    duration.filter(|duration| *duration <= MAX_DURATION)
}

pub fn milliseconds(text: &str) -> Result<u64, String> {
    let duration = parse_duration(text).filter(|duration| !duration.is_zero()).ok_or(DURATION_HINT)?;
    Ok(duration.as_nanos().div_ceil(1_000_000) as u64)
}

pub fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let text = match toml::Value::deserialize(input)? {
        toml::Value::String(text) => text,
        toml::Value::Table(_) => return Err(D::Error::invalid_type(Unexpected::Map, &"a string")),
        other => other.to_string(),
    };
    parse_duration(&text).ok_or_else(|| D::Error::custom(format!("{text:?} is no duration; {DURATION_HINT}")))
}

pub fn count<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    match u64::try_from(i64::deserialize(input)?) {
        Ok(count @ 1..=MAX_COUNT) => Ok(count),
        _ => Err(D::Error::custom(format!("give a whole number from 1 to {MAX_COUNT}"))),
    }
}

/// A count of at most 1,000, for settings whose cost in memory or time grows with their value.
pub fn small_count<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    match count(input) {
        Ok(count @ ..=1000) => Ok(count),
        _ => Err(D::Error::custom("give a whole number from 1 to 1000")),
    }
}

pub fn some_count<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    count(input).map(Some)
}

/// A file mode. It must be a string, since TOML would read a bare 660 as decimal.
pub fn mode<'de, D: Deserializer<'de>>(input: D) -> Result<u32, D::Error> {
    let value = toml::Value::deserialize(input)?;
    let mode = value
        .as_str()
        .and_then(|text| u32::from_str_radix(text.trim(), 8).ok())
        .filter(|mode| *mode <= 0o777);
    mode.ok_or_else(|| D::Error::custom("give an octal mode in quotes, such as \"0660\""))
}

/// A fraction from 0 to 1.
pub fn fraction<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    let fraction = f64::deserialize(input)?;
    if !(0.0..=1.0).contains(&fraction) {
        return Err(D::Error::custom("give a number from 0 to 1"));
    }
    Ok(fraction)
}

/// A bare number is bytes.
pub fn bytes(text: &str) -> Result<u64, String> {
    size(text, 1)
}

/// A bare number is MiB, and a size is rounded up to one.
pub fn mebibytes(text: &str) -> Result<u64, String> {
    Ok(size(text, MIB)?.div_ceil(MIB))
}

fn size(text: &str, bare_unit: u64) -> Result<u64, String> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let unit = match unit {
        "" => Some(bare_unit),
        "b" => Some(1),
        "k" | "kb" | "ki" | "kib" => Some(1 << 10),
        "m" | "mb" | "mi" | "mib" => Some(1 << 20),
        "g" | "gb" | "gi" | "gib" => Some(1 << 30),
        _ => None,
    };
    if let Some(unit) = unit
        && let Ok(number) = number.trim().parse::<f64>()
    {
        let bytes = (number * unit as f64).ceil();
        if (1.0..u64::MAX as f64).contains(&bytes) {
            return Ok(bytes as u64);
        }
    }
    Err("give a size such as 512K, 128M or 1.5G".to_owned())
}

/// Money is counted in millionths of a dollar.
pub type MicroUsd = u64;
/// A billion dollars. Sums of a few stay exact in either store.
pub const MOST_MICRO_USD: MicroUsd = 1_000_000_000_000_000;

pub fn dollars(amount: MicroUsd) -> f64 {
    amount as f64 / 1e6
}

/// Reads dollars as millionths of a dollar. An amount above zero is never rounded down to zero.
pub fn usd<'de, D: Deserializer<'de>>(input: D) -> Result<MicroUsd, D::Error> {
    let amount = f64::deserialize(input)?;
    if !(0.0..=dollars(MOST_MICRO_USD)).contains(&amount) {
        return Err(D::Error::custom("give an amount in dollars, from 0 to 1000000000"));
    }
    let rounded = (amount * 1e6).round() as MicroUsd;
    Ok(if amount > 0.0 { rounded.max(1) } else { 0 })
}

pub fn some_usd<'de, D: Deserializer<'de>>(input: D) -> Result<Option<MicroUsd>, D::Error> {
    usd(input).map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn usual_spellings() {
        assert_eq!(
            ["5s", "5", "0.25", "1.5S", "2m", "250MS"].map(|text| milliseconds(text).unwrap()),
            [5000, 5000, 250, 1500, 120_000, 250]
        );
        assert_eq!(
            ["128M", "128", "1g", "1.5 GiB", "10k"].map(|text| mebibytes(text).unwrap()),
            [128, 128, 1024, 1536, 1]
        );
    }

    proptest! {
        #![proptest_config(crate::job::seeded())]
        #[test]
        fn any_text_is_refused_or_positive(text in "[-+0-9.emsgkbinfé ]{0,24}") {
            for parse in [milliseconds, bytes, mebibytes] {
                prop_assert_ne!(parse(&text), Ok(0));
            }
        }
    }
}

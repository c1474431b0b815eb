//! A tenant's API keys: their hashes, names and expiry dates.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::de::value::SeqAccessDeserializer;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use std::fmt;
use std::str::FromStr;
use toml::Spanned;
use toml::value::Datetime;

const DAY_SECONDS: i64 = 86_400;
const EXPIRY_HINT: &str =
    "write a date as year-month-day, such as 2030-01-31, or with a time, such as 2030-01-31T18:00:00Z";

/// One API key of a tenant.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ApiKey {
    /// What the audit log calls it. By default, the first 8 digits of its hash.
    #[schemars(with = "Option<String>")]
    pub name: Option<Spanned<String>>,
    /// The key's SHA-256 in hex, from `cordon key new`.
    #[schemars(with = "String")]
    pub sha256: Spanned<KeyHash>,
    /// When it stops working. A date lasts to the end of that day in UTC. A time with no offset is in UTC.
    #[schemars(with = "Option<String>")]
    pub expires: Option<Spanned<Expiry>>,
}

impl ApiKey {
    pub fn name(&self) -> String {
        match &self.name {
            Some(name) => name.get_ref().clone(),
            None => hex::encode(&self.sha256.get_ref().0[..4]),
        }
    }

    /// The first instant at which it does not work.
    pub fn expires_at(&self) -> Option<Timestamp> {
        self.expires.as_ref().map(|expiry| expiry.get_ref().at)
    }

    pub fn has_expired(&self, now: Timestamp) -> bool {
        self.expires_at().is_some_and(|end| end <= now)
    }
}

impl From<Spanned<KeyHash>> for ApiKey {
    fn from(sha256: Spanned<KeyHash>) -> Self {
        Self { name: None, sha256, expires: None }
    }
}

/// Reads a tenant's `key` tables. Text in their place is likely a key itself, so the error does not quote it.
pub fn key_tables<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<ApiKey>, D::Error> {
    struct Tables;

    impl<'de> Visitor<'de> for Tables {
        type Value = Vec<ApiKey>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a [[tenant.key]] table for each key, in double brackets")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, tables: A) -> Result<Self::Value, A::Error> {
            Vec::deserialize(SeqAccessDeserializer::new(tables))
        }

        fn visit_str<E: Error>(self, _: &str) -> Result<Self::Value, E> {
            Err(E::custom(
                "a tenant lists a key's SHA-256, never the key; `cordon key new --name NAME` prints what to write",
            ))
        }
    }

    input.deserialize_seq(Tables)
}

/// The SHA-256 of an API key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Deserialize)]
#[serde(try_from = "String")]
pub struct KeyHash(pub [u8; 32]);

impl KeyHash {
    pub fn of(key: &[u8]) -> Self {
        Self(<sha2::Sha256 as sha2::Digest>::digest(key).into())
    }
}

impl TryFrom<String> for KeyHash {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let Ok(bytes) = hex::FromHex::from_hex(text.trim()) else {
            return Err("give the key's SHA-256 as 64 hex digits, never the key; run `cordon key new`");
        };
        let hash = Self(bytes);
        if hash == Self::of(b"") {
            return Err("this is the hash of an empty key; run `cordon key new`");
        }
        Ok(hash)
    }
}

/// A date, or a date and a time, in TOML's form. It is shown in that form too.
#[derive(Clone, Copy, Debug)]
pub struct Expiry {
    written: Datetime,
    /// The first instant at which the key does not work.
    pub at: Timestamp,
}

impl FromStr for Expiry {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let written: Datetime = text.trim().parse().map_err(|_| EXPIRY_HINT)?;
        let date = written.date.ok_or(EXPIRY_HINT)?;
        // 9999-12-31 is a common way to write "never", and lies beyond the last `Timestamp`.
        if date.year == 9999 {
            return Ok(Self { written, at: Timestamp::MAX });
        }
        let at = match (written.time, written.offset) {
            (None, _) => format!("{date}T00:00:00Z")
                .parse::<Timestamp>()
                .and_then(|start| Timestamp::from_second(start.as_second() + DAY_SECONDS)),
            (Some(_), None) => format!("{written}Z").parse(),
            (Some(_), Some(_)) => written.to_string().parse(),
        };
        Ok(Self { written, at: at.map_err(|_| EXPIRY_HINT)? })
    }
}

impl fmt::Display for Expiry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.written)
    }
}

impl<'de> Deserialize<'de> for Expiry {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(input)? {
            toml::Value::Datetime(written) => written.to_string().parse().map_err(D::Error::custom),
            toml::Value::String(text) => text.parse().map_err(D::Error::custom),
            _ => Err(D::Error::custom(EXPIRY_HINT)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expiry_is_an_instant_in_utc() {
        for (written, instant) in [
            ("2030-01-31", "2030-02-01T00:00:00Z"),
            ("2030-01-31 18:00:00", "2030-01-31T18:00:00Z"),
            ("2030-01-31T18:00:00+02:00", "2030-01-31T16:00:00Z"),
        ] {
            assert_eq!(written.parse::<Expiry>().unwrap().at.to_string(), instant);
        }
    }

    #[test]
    fn an_ambiguous_date_is_refused() {
        for written in ["01/02/2030", "18:00:00", "2030-02-30", ""] {
            assert!(written.parse::<Expiry>().is_err(), "{written}");
        }
    }
}

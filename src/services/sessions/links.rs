//! Signed links, each of which opens one port of one session until it expires.

use super::open::{OpenSession, as_date};
use super::record::now_ms;
use super::service::{CATEGORY, Sessions};
use crate::config::roles::CODE;
use crate::job::{Code, Problem};
use crate::layers::Caller;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use hmac::{Hmac, Mac};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::Sha256;
use std::num::NonZeroU16;
use std::sync::Arc;
use std::time::Duration;
use subtle::ConstantTimeEq;

const USUAL_LIFE_MS: u64 = 3_600_000;
const LONGEST_LIFE_MS: u64 = 7 * 86_400_000;
/// How often a connection that a link opened is checked against the clock and the configuration.
const RECHECK: Duration = Duration::from_secs(1);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a JSON object")]
pub struct LinkRequest {
    port: NonZeroU16,
    /// By default an hour, and at most 7 days.
    expires_in_ms: Option<u64>,
}

/// What a token claims. Only [`Sessions::check_link`] shows that it is true.
#[derive(Clone)]
pub struct Link {
    pub tenant: String,
    pub session: String,
    pub port: u16,
    expires_at_ms: i64,
    signature: String,
}

impl Link {
    pub fn parse(token: &str) -> Option<Self> {
        let parts: Vec<&str> = token.split('.').collect();
        let [tenant, session, port, expires_at_ms, signature] = parts[..] else { return None };
        let link = Self {
            tenant: String::from_utf8(URL_SAFE_NO_PAD.decode(tenant).ok()?).ok()?,
            session: session.to_owned(),
            port: port.parse().ok()?,
            expires_at_ms: expires_at_ms.parse().ok()?,
            signature: signature.to_owned(),
        };
        // Numbers can be written in several ways, and a link has only one.
        if link.token() == token { Some(link) } else { None }
    }

    /// It needs no escaping in a URL or a cookie.
    pub fn token(&self) -> String {
        let Self { tenant, session, port, expires_at_ms, signature } = self;
        format!("{}.{session}.{port}.{expires_at_ms}.{signature}", URL_SAFE_NO_PAD.encode(tenant))
    }

    pub fn expires_at(&self) -> String {
        as_date(self.expires_at_ms)
    }

    pub fn time_left(&self) -> Duration {
        Duration::from_millis(self.expires_at_ms.saturating_sub(now_ms()).max(0) as u64)
    }

    /// The same for every cause, so that it tells a stranger nothing.
    pub fn refusal() -> Problem {
        Problem::new(Code::Forbidden, "this link is not valid, or has expired; ask for a new one")
    }

    fn correct_signature(&self, open: &OpenSession) -> String {
        hmac_of(&open.secret(), &json!(["link", self.tenant, self.session, self.port, self.expires_at_ms]))
    }
}

/// A claim begins with its purpose, so that a signature for one purpose is of no use for another.
pub(super) fn hmac_of(secret: &str, claim: &Value) -> String {
    let mac = Hmac::<Sha256>::new_from_slice(secret.as_bytes()).expect("HMAC takes a key of any length");
    hex::encode(mac.chain_update(claim.to_string()).finalize().into_bytes())
}

impl Sessions {
    pub async fn make_link(
        &self,
        caller: &Caller,
        open: &OpenSession,
        request: LinkRequest,
    ) -> Result<Link, Problem> {
        let life_ms = request.expires_in_ms.unwrap_or(USUAL_LIFE_MS);
        if !(1..=LONGEST_LIFE_MS).contains(&life_ms) {
            return Err(Problem::invalid(
                "expires_in_ms",
                format!("give a number from 1 to {LONGEST_LIFE_MS}"),
            ));
        }
        self.admitter.admit(caller, CATEGORY).await?;
        let mut link = Link {
            tenant: open.tenant.clone(),
            session: open.id.clone(),
            port: request.port.get(),
            expires_at_ms: now_ms() + life_ms as i64,
            signature: String::new(),
        };
        link.signature = link.correct_signature(open);
        self.record_step_from(&caller.origin, open, "linked");
        Ok(link)
    }

    /// The session that a link opens on this daemon, and its owner by the present configuration.
    pub fn check_link(&self, link: &Link) -> Option<(Caller, Arc<OpenSession>)> {
        let open = self.all().get(&link.session).cloned()?;
        let is_signed: bool =
            link.correct_signature(&open).as_bytes().ct_eq(link.signature.as_bytes()).into();
        if !is_signed || link.time_left().is_zero() {
            return None;
        }
        let owner = self.owner(&open)?;
        if owner.may(CODE) { Some((owner, open)) } else { None }
    }

    /// Completes once the link opens nothing any more.
    pub async fn end_of_link(&self, link: &Link) {
        while self.check_link(link).is_some() {
            tokio::time::sleep(RECHECK.min(link.time_left())).await;
        }
    }
}

//! Tokens that open one session, for as long as it lasts, to whoever has no key.

use super::links::hmac_of;
use super::open::OpenSession;
use super::service::Sessions;
use crate::layers::Caller;
use serde_json::json;
use std::sync::Arc;
use subtle::ConstantTimeEq;

impl OpenSession {
    /// A token for one purpose is of no use for another.
    pub fn token(&self, purpose: &str) -> String {
        hmac_of(&self.secret(), &json!(["token", purpose, self.id]))
    }

    pub fn has_token(&self, purpose: &str, given: &str) -> bool {
        self.token(purpose).as_bytes().ct_eq(given.as_bytes()).into()
    }
}

impl Sessions {
    /// A session of this daemon, whoever's it is. Check a token before doing anything with it.
    pub fn with_owner(&self, id: &str) -> Option<(Caller, Arc<OpenSession>)> {
        let open = self.all().get(id).filter(|open| !open.closing.is_cancelled()).cloned()?;
        Some((Caller { has_only_token: true, ..self.owner(&open)? }, open))
    }

    /// The session for which a proof that names none is true, and its owner.
    pub fn find_by_proof(&self, is_for: impl Fn(&OpenSession) -> bool) -> Option<(Caller, Arc<OpenSession>)> {
        let all: Vec<_> = self.all().values().cloned().collect();
        self.with_owner(&all.iter().find(|open| is_for(open))?.id)
    }
}

//! One thing that a check found, and how a policy file accepts it.

use super::catalog::{CATALOG, Risk};
use crate::document::Located;
use crate::policy::Policy;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

#[derive(PartialEq, Serialize)]
pub struct Finding {
    pub severity: Severity,
    /// The risk's id in the catalog.
    pub id: &'static str,
    /// The system call or path that it is about. Empty if it is about the whole file.
    pub subject: String,
    #[serde(flatten)]
    pub place: Located,
    /// Whether the finding is that the subject is allowed at all, so that an `[[accept]]` may name just that.
    #[serde(skip)]
    is_about_allowing: bool,
}

impl Finding {
    /// A fault that keeps the policy from loading or from running jobs.
    pub fn invalid(place: Located) -> Self {
        Self::error(CATALOG.check("invalid-policy"), "", &place, place.message.clone())
    }

    pub(super) fn error(risk: &'static Risk, subject: &str, place: &Located, message: String) -> Self {
        Self { severity: Severity::Error, ..Self::warning(risk, subject, place, message) }
    }

    /// `message` is one or more whole sentences.
    pub(super) fn warning(risk: &'static Risk, subject: &str, place: &Located, message: String) -> Self {
        Self {
            severity: Severity::Warning,
            id: &risk.id,
            subject: subject.to_owned(),
            place: Located { message, ..place.clone() },
            is_about_allowing: false,
        }
    }

    /// A warning that the policy allows the call or path `subject`.
    pub(super) fn allowing(risk: &'static Risk, subject: &str, place: &Located, message: String) -> Self {
        Self { is_about_allowing: true, ..Self::warning(risk, subject, place, message) }
    }

    /// The entry of `risks` in an `[[accept]]` that covers this finding and as little else as can be.
    pub fn narrowest_name(&self) -> String {
        if self.subject.is_empty() { self.id.to_owned() } else { format!("{}:{}", self.id, self.subject) }
    }

    /// Whether this entry of an `[[accept]]` covers the finding. Errors cannot be accepted.
    pub fn is_covered_by(&self, name: &str) -> bool {
        self.severity == Severity::Warning
            && (name == self.id
                || name == self.narrowest_name()
                || (self.is_about_allowing && name == self.subject))
    }

    /// The reason with which the policy accepts this finding, if it does.
    pub fn accepted_because<'a>(&self, policy: &'a Policy) -> Option<&'a str> {
        let (_, reason) = policy.accepted.iter().find(|(name, _)| self.is_covered_by(name))?;
        Some(reason)
    }
}

/// The start of a policy's file, for what has no line of its own.
pub(super) fn top_of(policy: &Policy) -> Located {
    Located { file: policy.file.clone(), line: 1, column: 1, message: String::new() }
}

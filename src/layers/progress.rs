//! How far a piece of work is, and who ended it, for those who look on from outside its request.

use serde::{Deserialize, Serialize};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

/// What ended work that its own caller did not cancel.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EndedBy {
    Admin,
    Suspension,
    Removal,
}

impl EndedBy {
    /// For the message of the result.
    pub fn sentence(self) -> &'static str {
        match self {
            Self::Admin => "An admin ended the job.",
            Self::Suspension => "The operator suspended this tenant, which ended the job.",
            Self::Removal => "The operator removed this tenant, which ended the job.",
        }
    }
}

#[derive(Default)]
pub struct Progress {
    has_started: AtomicBool,
    ended_by: OnceLock<EndedBy>,
}

impl Progress {
    /// Whether it has left the queue.
    pub fn has_started(&self) -> bool {
        self.has_started.load(Ordering::Relaxed)
    }

    pub(super) fn note_start(&self) {
        self.has_started.store(true, Ordering::Relaxed);
    }

    pub fn ended_by(&self) -> Option<EndedBy> {
        self.ended_by.get().copied()
    }

    /// Call it before cancelling the work. Gives false if something else has ended it already.
    pub fn note_ending(&self, by: EndedBy) -> bool {
        self.ended_by.set(by).is_ok()
    }
}

//! The order of reloads: one at a time, each with a deadline, and none lost. A state machine with no clock and no
//! I/O.
//!
//! A reload has two steps. The loader reads the files and builds the cells' root folder, and the gateway tries
//! the result out. Nothing changes for jobs unless both succeed.

use super::loading::LOAD_TIMEOUT;
use std::time::Duration;
use wire::protocol::ReloadKind;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Attempt {
    pub kind: ReloadKind,
    pub began: Duration,
    /// The gateway has been given the new generation. It may put it in force at any moment, so from here on only
    /// its answer or its death ends the attempt.
    is_with_gateway: bool,
}

#[derive(Default)]
pub struct Reloads {
    wants_files: bool,
    wants_packages: bool,
    current: Option<Attempt>,
}

impl Reloads {
    /// One that is under way may have read the files already, so this always leads to another.
    pub fn request(&mut self, kind: ReloadKind) {
        match kind {
            ReloadKind::Files => self.wants_files = true,
            ReloadKind::Packages => self.wants_packages = true,
        }
    }

    /// Gives the kind of reload to begin now, if any.
    pub fn begin_next(&mut self, now: Duration) -> Option<ReloadKind> {
        if self.current.is_some() {
            return None;
        }
        let kind = if std::mem::take(&mut self.wants_files) {
            ReloadKind::Files
        } else if std::mem::take(&mut self.wants_packages) {
            ReloadKind::Packages
        } else {
            return None;
        };
        self.current = Some(Attempt { kind, began: now, is_with_gateway: false });
        Some(kind)
    }

    pub fn current(&self) -> Option<Attempt> {
        self.current
    }

    pub fn hand_to_gateway(&mut self) {
        if let Some(attempt) = &mut self.current {
            attempt.is_with_gateway = true;
        }
    }

    /// When the attempt should be given up.
    pub fn deadline(&self) -> Option<Duration> {
        let attempt = self.current?;
        if attempt.is_with_gateway { None } else { Some(attempt.began + LOAD_TIMEOUT) }
    }

    pub fn finish(&mut self) -> Option<Attempt> {
        self.current.take()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn only_the_loader_has_a_deadline() {
        let mut reloads = Reloads::default();
        reloads.request(ReloadKind::Files);
        assert_eq!(reloads.begin_next(Duration::ZERO), Some(ReloadKind::Files));
        assert_eq!(reloads.deadline(), Some(LOAD_TIMEOUT));
        reloads.hand_to_gateway();
        assert_eq!(reloads.deadline(), None);
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn the_last_request_is_followed_by_a_reload_that_began_after_it(steps in prop::collection::vec(0..4u8, 0..30)) {
            let mut reloads = Reloads::default();
            let (mut asked, mut answered) = (None, None);
            // The added steps let whatever is wanted finish.
            for (time, step) in steps.into_iter().chain([3, 2, 3, 2, 3]).enumerate() {
                let now = Duration::from_secs(time as u64);
                match step {
                    0 => {
                        reloads.request(ReloadKind::Files);
                        asked = Some(now);
                    }
                    1 => reloads.request(ReloadKind::Packages),
                    2 => {
                        let was_busy = reloads.current().is_some();
                        prop_assert!(reloads.begin_next(now).is_none() || !was_busy);
                    }
                    _ => {
                        if let Some(Attempt { kind: ReloadKind::Files, began, .. }) = reloads.finish() {
                            answered = Some(began);
                        }
                    }
                }
            }
            prop_assert!(answered >= asked);
            prop_assert_eq!(reloads.begin_next(Duration::MAX), None);
        }
    }
}

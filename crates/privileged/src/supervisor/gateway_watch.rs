//! When to start the gateway, to start it again, and to give up: a state machine with no clock and no I/O.

use std::time::Duration;

/// The pause before replacing a gateway that died before it was ready.
const RESTART_DELAY: Duration = Duration::from_millis(500);
/// What the gateway gets, after the grace period, to answer and exit.
const STOP_MARGIN: Duration = Duration::from_secs(10);

/// What the daemon should do now.
#[derive(Debug, PartialEq)]
pub enum Next {
    Wait(Option<Duration>),
    Start,
    Exit,
    /// The gateway was told to stop, and has not.
    StopTimedOut,
}

/// What a gateway's death means.
#[derive(Debug, PartialEq)]
pub enum Death {
    /// The daemon is stopping.
    Expected,
    Restart,
    /// No gateway has ever been ready, so this one met a fault that will last.
    NeverStarted,
    /// Its one client was on stdio, and no other gateway could take up that conversation.
    Final,
}

pub struct GatewayWatch {
    /// `None` while a gateway exists.
    start_at: Option<Duration>,
    is_stdio: bool,
    has_served: bool,
    /// When to stop waiting for the gateway to finish.
    stop_by: Option<Duration>,
}

impl GatewayWatch {
    pub fn new(is_stdio: bool) -> Self {
        Self { start_at: Some(Duration::ZERO), is_stdio, has_served: false, stop_by: None }
    }

    pub fn is_stopping(&self) -> bool {
        self.stop_by.is_some()
    }

    pub fn next(&mut self, now: Duration) -> Next {
        match (self.start_at, self.stop_by) {
            (Some(_), Some(_)) => Next::Exit,
            (Some(due), None) if due <= now => {
                self.start_at = None;
                Next::Start
            }
            (Some(due), None) => Next::Wait(Some(due)),
            (_, Some(deadline)) if deadline <= now => Next::StopTimedOut,
            (_, deadline) => Next::Wait(deadline),
        }
    }

    pub fn on_stop_requested(&mut self, now: Duration, grace: Duration) {
        self.stop_by.get_or_insert(now + grace + STOP_MARGIN);
    }

    pub fn on_death(&mut self, now: Duration, was_ready: bool) -> Death {
        self.has_served |= was_ready;
        self.start_at = Some(if was_ready { now } else { now + RESTART_DELAY });
        if self.is_stopping() {
            Death::Expected
        } else if !self.has_served {
            Death::NeverStarted
        } else if self.is_stdio {
            self.stop_by = Some(now);
            Death::Final
        } else {
            Death::Restart
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn started(is_stdio: bool) -> GatewayWatch {
        let mut watch = GatewayWatch::new(is_stdio);
        assert_eq!(watch.next(SECOND), Next::Start);
        watch
    }

    #[test]
    fn only_a_daemon_that_has_served_replaces_its_gateway() {
        assert_eq!(started(false).on_death(SECOND, false), Death::NeverStarted);
        let mut watch = started(false);
        assert_eq!(watch.on_death(SECOND, true), Death::Restart);
        assert_eq!(watch.next(SECOND), Next::Start);
        assert_eq!(watch.on_death(SECOND, false), Death::Restart);
        assert_eq!(watch.next(SECOND), Next::Wait(Some(SECOND + RESTART_DELAY)));
    }

    #[test]
    fn a_gateway_on_stdio_is_never_replaced() {
        let mut watch = started(true);
        assert_eq!((watch.on_death(SECOND, true), watch.next(SECOND)), (Death::Final, Next::Exit));
    }

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn after_a_stop_no_gateway_starts_and_the_daemon_ends_in_time(
            steps in prop::collection::vec((0..4u8, 0..20u64), 0..20),
        ) {
            let (mut watch, mut now) = (started(false), SECOND);
            watch.on_stop_requested(now, 20 * SECOND);
            let deadline = now + 20 * SECOND + STOP_MARGIN;
            for (step, seconds) in steps {
                now += Duration::from_secs(seconds);
                match step {
                    1 => prop_assert_eq!(watch.on_death(now, true), Death::Expected),
                    2 => watch.on_stop_requested(now, 20 * SECOND),
                    _ => {}
                }
                prop_assert!(watch.is_stopping());
                match watch.next(now) {
                    Next::Wait(until) => prop_assert!(now < deadline && until == Some(deadline)),
                    next => prop_assert_ne!(next, Next::Start),
                }
            }
        }
    }
}

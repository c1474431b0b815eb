//! A priority queue of deadlines, at most one for each id. Each operation takes logarithmic time, so a turn of
//! the loop costs no more for the cells that have nothing due.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;
use wire::protocol::Id;

#[derive(Default)]
pub struct Deadlines {
    /// Ordered like a heap, but a deadline that is moved or cleared can be taken out of it.
    queue: BTreeSet<(Duration, Id)>,
    by_id: HashMap<Id, Duration>,
}

impl Deadlines {
    /// Replaces the id's deadline.
    pub fn set(&mut self, id: Id, due: Option<Duration>) {
        if let Some(old) = self.by_id.remove(&id) {
            self.queue.remove(&(old, id));
        }
        if let Some(due) = due {
            self.by_id.insert(id, due);
            self.queue.insert((due, id));
        }
    }

    pub fn earliest(&self) -> Option<Duration> {
        self.queue.first().map(|(due, _)| *due)
    }

    /// Takes out the ids whose deadlines have come, earliest first.
    pub fn take_due(&mut self, now: Duration) -> Vec<Id> {
        let due: Vec<Id> = self.queue.range(..=(now, Id::MAX)).map(|(_, id)| *id).collect();
        for id in &due {
            self.set(*id, None);
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::seeded())]
        #[test]
        fn only_the_latest_deadline_of_each_id_comes_due(
            changes in prop::collection::vec((0..8u64, prop::option::of(0..100u64)), 0..40), now in 0..100u64,
        ) {
            let mut deadlines = Deadlines::default();
            for (id, due) in &changes {
                deadlines.set(*id, due.map(Duration::from_secs));
            }
            let latest: HashMap<_, _> = changes.into_iter().collect();
            let mut expected: Vec<_> = latest.into_iter().filter_map(|(id, due)| Some((due?, id))).collect();
            expected.sort();
            let (due, later): (Vec<_>, Vec<_>) = expected.into_iter().partition(|(due, _)| *due <= now);
            let due: Vec<_> = due.into_iter().map(|(_, id)| id).collect();
            prop_assert_eq!(deadlines.take_due(Duration::from_secs(now)), due);
            prop_assert_eq!(deadlines.earliest(), later.first().map(|(due, _)| Duration::from_secs(*due)));
        }
    }
}

//! Remembers which preload groups each tenant's sessions have lately imported.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

const REMEMBERED_FOR: Duration = Duration::from_secs(15 * 60);

/// When each group was last imported, by tenant and language.
#[derive(Default)]
pub struct SessionImports(Mutex<HashMap<(String, String), LastImported>>);

type LastImported = HashMap<String, Instant>;

impl SessionImports {
    /// Says whether any of the groups is new.
    pub fn note<'a>(&self, tenant: &str, language: &str, groups: impl Iterator<Item = &'a String>) -> bool {
        let mut is_new = false;
        for group in groups {
            let mut all = self.0.lock().expect("no holder panics");
            let own = all.entry((tenant.to_owned(), language.to_owned())).or_default();
            is_new |=
                own.insert(group.clone(), Instant::now()).is_none_or(|last| last.elapsed() > REMEMBERED_FOR);
        }
        is_new
    }

    pub fn recent(&self, tenant: &str, language: &str) -> Vec<String> {
        let all = self.0.lock().expect("no holder panics");
        let own = all.get(&(tenant.to_owned(), language.to_owned())).into_iter().flatten();
        own.filter(|(_, last)| last.elapsed() <= REMEMBERED_FOR).map(|(group, _)| group.clone()).collect()
    }
}

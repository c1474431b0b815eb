//! Finds a set that passes its trial. A release may not work with the system's libraries though its metadata allows
//! them, so after a failed trial the likeliest cause is replaced with an older release.

use super::probe::Scope;
use super::sets::{PendingSet, Section, SetStore};
use super::trial::{Failure, Trial, Verdict};
use crate::cli::progress::Progress;
use crate::runtime::packages::Versions;
use anyhow::{Error, Result, anyhow};
use std::collections::BTreeSet;

/// How many sets are built after the first.
const MAX_RETRIES: usize = 12;
/// The first retries go back by one release. Later ones skip the other patch releases of a series.
const SINGLE_STEPS: usize = 2;
const MAX_FAILURES_SHOWN: usize = 10;

/// For some packages, the version that each must stay below.
pub type Ceilings = Versions;

/// pip or npm, with the change that the operator asked for.
pub trait Installer {
    /// Fills the empty `set`, and brings `section` up to date with it.
    fn install(&self, set: &PendingSet, section: &mut Section, ceilings: &Ceilings) -> Result<()>;
    /// The packages that the change adds by name.
    fn named(&self) -> BTreeSet<String>;
    /// Whether the operator's request leaves room for an older release of this package.
    fn may_be_older(&self, name: &str) -> bool;
}

pub struct Search<'a> {
    pub sets: &'a SetStore,
    pub installer: &'a dyn Installer,
    pub trial: Trial<'a>,
    pub before: &'a Section,
    pub progress: &'a Progress,
}

/// A set that is built and not yet switched to.
struct Candidate {
    set: PendingSet,
    section: Section,
}

impl Search<'_> {
    /// With `force`, the first set is taken whatever its trial says.
    pub fn run(&self, force: bool) -> Result<(PendingSet, Section)> {
        let mut candidate = self.first_candidate()?;
        if let Some(failures) = self.failures(&candidate) {
            if force {
                self.progress
                    .warn(format_args!("switching to a set that failed its trial:{}", listed(&failures)));
            } else {
                candidate = self.older_candidate(candidate, failures)?;
            }
        }
        let Candidate { set, mut section } = candidate;
        // A requested package keeps its version anyway.
        section
            .ceilings
            .retain(|name, _| section.installed.contains_key(name) && !section.requested.contains_key(name));
        Ok((set, section))
    }

    /// Starts from the ceilings that earlier changes found, unless the request cannot be met below them.
    fn first_candidate(&self) -> Result<Candidate> {
        let named = self.installer.named();
        let mut ceilings = self.before.ceilings.clone();
        ceilings.retain(|name, _| !named.contains(name));
        if !ceilings.is_empty()
            && let Ok(candidate) = self.build(ceilings)
        {
            return Ok(candidate);
        }
        self.build(Ceilings::new())
    }

    fn older_candidate(&self, mut candidate: Candidate, mut failures: Vec<Failure>) -> Result<Candidate> {
        let refusal = refusal(&failures);
        // The packages that have no older release to offer.
        let mut exhausted = BTreeSet::new();
        for retry in 0..MAX_RETRIES {
            let Some((name, version)) = self.suspect(&candidate.section, &failures[0], &exhausted) else {
                break;
            };
            let ceiling = if retry < SINGLE_STEPS { version.clone() } else { series(&version) };
            self.progress.warn(format_args!(
                "with {} {}, {}; looking for an older release",
                name.escape_debug(),
                version.escape_debug(),
                failures[0].summary
            ));
            let mut ceilings = candidate.section.ceilings.clone();
            ceilings.insert(name.clone(), ceiling);
            let Ok(older) = self.build(ceilings) else {
                exhausted.insert(name);
                continue;
            };
            candidate = older;
            match self.failures(&candidate) {
                Some(next) => failures = next,
                None => return Ok(candidate),
            }
        }
        Err(refusal)
    }

    /// The name and version of the package to take an older release of.
    fn suspect(
        &self,
        section: &Section,
        failure: &Failure,
        exhausted: &BTreeSet<String>,
    ) -> Option<(String, String)> {
        if failure.lacks_library {
            return None;
        }
        let (changed, named) = (self.changed(section), self.installer.named());
        let name = failure.suspects.iter().chain(&named).find(|name| {
            let is_part_of_change = changed.contains(*name) || named.contains(*name);
            is_part_of_change
                && section.installed.contains_key(*name)
                && self.installer.may_be_older(name)
                && !exhausted.contains(*name)
        })?;
        Some((name.clone(), section.installed[name].clone()))
    }

    fn build(&self, ceilings: Ceilings) -> Result<Candidate> {
        let set = self.sets.begin()?;
        let mut section = self.before.clone();
        self.installer.install(&set, &mut section, &ceilings)?;
        section.ceilings = ceilings;
        set.seal()?;
        Ok(Candidate { set, section })
    }

    /// The packages of `section` that are new, or have another version than before.
    fn changed(&self, section: &Section) -> BTreeSet<String> {
        let all = section.installed.iter();
        let changed = all.filter(|(name, version)| self.before.installed.get(*name) != Some(version));
        changed.map(|(name, _)| name.clone()).collect()
    }

    /// Tries the candidate. `None` if nothing speaks against it.
    fn failures(&self, Candidate { set, section }: &Candidate) -> Option<Vec<Failure>> {
        self.progress.step("Trying the new set in a cell");
        let mut changed = self.changed(section);
        // A file may have other contents under the same version.
        changed.extend(self.installer.named());
        let survey = Scope::Survey {
            requested: section.requested.keys().cloned().collect(),
            changed: changed.clone(),
        };
        match self.trial.judge(set.folder(), survey, &changed) {
            Verdict::Failed(failures) => return Some(failures),
            Verdict::Passed { remarks } => {
                for remark in remarks {
                    self.progress.warn(format_args!("{remark}"));
                }
            }
            Verdict::NotTried(cause) => self.progress.warn(format_args!(
                "THE NEW SET WAS NOT TRIED, and may break what worked. No cell can be built here (`cordon doctor` \
                 says more): {cause}"
            )),
        }
        None
    }
}

/// `1.2` for `1.2.3`.
fn series(version: &str) -> String {
    version.split('.').take(2).collect::<Vec<_>>().join(".")
}

fn listed(failures: &[Failure]) -> String {
    let mut text = String::new();
    for failure in failures.iter().take(MAX_FAILURES_SHOWN) {
        text += &format!("\n  {}", failure.summary);
    }
    if failures.len() > MAX_FAILURES_SHOWN {
        text += &format!("\n  and {} more", failures.len() - MAX_FAILURES_SHOWN);
    }
    text
}

fn refusal(failures: &[Failure]) -> Error {
    anyhow!(
        "the new set failed its trial in a cell. Nothing was changed.{}\nA set lies over the system's packages, and \
         must work with them. `cordon env create` builds an environment that has none of them; or pass --force to \
         switch anyway",
        listed(failures)
    )
}

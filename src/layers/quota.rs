//! Quotas: reserved before the run, all or none, and settled on what was really used.

use super::admission::{Admission, Next};
use super::meter::{Bill, CPU, JOBS, USD};
use super::report::Reportable;
use crate::job::{Problem, Status};
use crate::store::{Amounts, Micros, Node};
use std::sync::Arc;

/// Keeps sums of reservations exact in either store.
const MOST_RESERVED: u64 = 1 << 36;

/// `None` for work that costs no money.
fn price(admission: &Admission) -> Option<u64> {
    match &admission.tool {
        Some(tool) if tool.price > 0 => Some(tool.price),
        _ => None,
    }
}

/// What to reserve. [`Used::amounts`] must list the meters in the same order.
pub fn bill(admission: &Admission, now: Micros) -> Bill<'_> {
    let runs = admission.cost.runs;
    let cpu_ms = match admission.cost.cpu_ms_each_run {
        Some(each) => each.saturating_mul(runs).min(MOST_RESERVED),
        // A job that states no CPU limit could use far more than it will, so it only needs some to be left.
        None => 1,
    };
    let mut wanted = vec![(&JOBS, runs), (&CPU, cpu_ms)];
    if let Some(price) = price(admission) {
        wanted.push((&USD, price));
    }
    Bill::new(&admission.caller, wanted, now)
}

/// What work really used, which replaces what was reserved for it.
#[derive(Clone, Copy, Default)]
pub struct Used {
    pub runs: u64,
    pub cpu_ms: f64,
    /// `None` if no money was reserved.
    pub micro_usd: Option<u64>,
}

impl Used {
    /// The amounts as the store takes them: one for each charge of the [`bill`], in its order.
    ///
    /// A bill charges each meter to the user's account, if there is one, and then to the tenant's. So the amounts
    /// are listed for two accounts, and the store ignores those beyond the last charge.
    pub fn amounts(self) -> Vec<u64> {
        const MOST_ACCOUNTS: usize = 2;
        let mut each_account = vec![self.runs, self.cpu_ms.ceil() as u64];
        each_account.extend(self.micro_usd);
        each_account.repeat(MOST_ACCOUNTS)
    }
}

pub async fn around<T: Reportable>(
    node: &Arc<Node>,
    admission: &Admission,
    next: Next<'_, T>,
) -> Result<T, Problem> {
    let bill = bill(admission, node.store.now());
    let reservation = node.reserve(&bill.charges).await?.map_err(|index| bill.refusal(index))?;
    admission.ledger().reservation = Some(reservation);
    let outcome = next.await;
    settle(admission, has_succeeded(&outcome)).await;
    outcome
}

/// What finished work adds to its tenant's usage. It is what the quotas were charged, without their rounding.
pub fn amounts_used<T: Reportable>(admission: &Admission, outcome: &Result<T, Problem>) -> Amounts {
    let micros = |ms: f64| (ms * 1000.0).round() as u64;
    let ledger = admission.ledger();
    Amounts {
        jobs: ledger.runs,
        cpu_micros: micros(ledger.cpu_ms),
        wall_micros: micros(ledger.wall_ms),
        micro_usd: if has_succeeded(outcome) { price(admission).unwrap_or(0) } else { 0 },
        ..Amounts::default()
    }
}

fn has_succeeded<T: Reportable>(outcome: &Result<T, Problem>) -> bool {
    outcome.as_ref().is_ok_and(|result| result.report().status == Status::Ok)
}

/// Whether a daily CPU quota applies to the work.
pub fn limits_cpu(admission: &Admission) -> bool {
    admission.caller.accounts().into_iter().any(|account| (CPU.limit)(account.quota).is_some())
}

/// Replaces what [`around`] reserved with what was used. A second call does nothing.
pub async fn settle(admission: &Admission, succeeded: bool) {
    let Some(reservation) = admission.ledger().reservation.take() else { return };
    let used = {
        let ledger = admission.ledger();
        let micro_usd = price(admission).map(|price| if succeeded { price } else { 0 });
        Used { runs: ledger.runs, cpu_ms: ledger.cpu_ms, micro_usd }
    };
    reservation.settle(used.amounts()).await;
}

#[cfg(test)]
mod tests {
    use super::super::testing::{attempt, submission};
    use super::*;
    use crate::job::Code;
    use crate::layers::usage;
    use crate::store::tests::{Fixture, SECOND};
    use std::time::Duration;

    const CONFIG: &str = "[[tenant]]\nname = 'a'\nquota.jobs_per_day = 2\nuser_quota.jobs_per_day = 1";

    #[tokio::test]
    async fn quotas_count_what_ran_and_reset_at_the_turn_of_the_year() {
        for Fixture { store, clock, .. } in &Fixture::both() {
            let node = Node::new(store.clone(), None);
            let run = async |user, status| {
                let job = submission(CONFIG, Some(user), None);
                around(&node, &job.admission, attempt(&job, status)).await.err()
            };

            assert_eq!(run("x", None).await.unwrap().code, Code::SandboxFault);
            assert_eq!(run("x", Some(Status::Error)).await, None);
            assert!(run("x", Some(Status::Ok)).await.unwrap().detail.contains("for user \"x\""));
            assert_eq!(run("y", Some(Status::Ok)).await, None);
            assert_eq!(run("z", Some(Status::Ok)).await.unwrap().retry_after, Some(Duration::from_secs(60)));

            let report =
                usage(&**store, &submission(CONFIG, Some("z"), None).admission.caller, 0).await.unwrap();
            assert_eq!(report["quota"]["cpu_ms_per_day"]["used"], 10);
            assert_eq!(report["quota"]["jobs_per_day"]["resets_at"], "2027-01-01T00:00:00Z");
            assert_eq!(report["user"]["quota"]["jobs_per_day"]["left"], 1);

            clock.advance(60 * SECOND);
            assert_eq!(run("x", Some(Status::Ok)).await, None);
        }
    }
}

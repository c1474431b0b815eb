//! Gives a job's result its verdict.

use super::checker::{self, Evidence};
use super::compare::Comparison;
use crate::job::{Job, JobResult, Problem, RunRequest, Status, Verdict, name_of, text_or_base64};
use crate::runner::{Control, Runner};
use std::sync::Arc;

pub struct Grader {
    /// Empty if a checker was given none.
    expected: Arc<[u8]>,
    judge: Judge,
}

enum Judge {
    Comparison(Comparison),
    Checker(Box<Job>),
}

impl Grader {
    /// Takes the expected output out of `request`. `checker` is the job that was made of its checker. Gives `None`
    /// if it asks for no grading.
    pub fn take_from(request: &mut RunRequest, checker: Option<Job>) -> Result<Option<Self>, Problem> {
        let comparison = Comparison::new(request.compare, request.tolerance)?;
        let expected = text_or_base64(
            "expected_output",
            request.expected_output.take(),
            request.expected_output_base64.take(),
        )?;
        let judge = match checker {
            Some(_) if request.compare.is_some() || request.tolerance.is_some() => {
                return Err(Problem::invalid(
                    "checker",
                    "decides alone; leave out `compare` and `tolerance`",
                ));
            }
            Some(job) => {
                checker::check_file_names(&job)?;
                Judge::Checker(Box::new(job))
            }
            None if expected.is_some() => Judge::Comparison(comparison),
            None => return Ok(None),
        };
        Ok(Some(Self { expected: expected.unwrap_or_default().into(), judge }))
    }

    pub fn checker(&self) -> Option<&Job> {
        match &self.judge {
            Judge::Checker(job) => Some(job),
            Judge::Comparison(_) => None,
        }
    }

    /// Judges a job that ended well. Any other's verdict is its status, which [`JobResult::mark_graded`] sets.
    pub async fn grade(&self, runner: &Runner, job: &Job, control: &Control, result: &mut JobResult) {
        if result.status != Status::Ok {
            return;
        }
        let judged = match &self.judge {
            Judge::Comparison(comparison) => self.compare(*comparison, result).await,
            Judge::Checker(program) => {
                let evidence =
                    Evidence { input: &job.stdin, output: result.stdout_bytes(), expected: &self.expected };
                checker::run(runner, program, evidence, control)
                    .await
                    .map(|checked| take_judgement(&checked, result))
            }
        };
        // The job has run, so its result is given and counted whatever became of the judgement.
        result.verdict = Some(judged.unwrap_or_else(|problem| {
            result.add_to_message(&format!("Its output could not be judged: {}.", problem.detail));
            Verdict::CheckerError
        }));
    }

    async fn compare(&self, comparison: Comparison, result: &JobResult) -> Result<Verdict, Problem> {
        let (output, expected) = (result.stdout_bytes(), self.expected.clone());
        // Millions of numbers take too long to read on a thread that serves other requests.
        let compared = tokio::task::spawn_blocking(move || comparison.accepts(&output, &expected));
        let is_accepted = compared.await.map_err(Problem::fault)?;
        Ok(if is_accepted { Verdict::Accepted } else { Verdict::WrongAnswer })
    }
}

/// Adds the checker's run to `result`, and gives its verdict.
fn take_judgement(checked: &JobResult, result: &mut JobResult) -> Verdict {
    result.checker = Some(checker::summary(checked));
    let verdict = checker::verdict(checked);
    if checked.status == Status::Cancelled {
        result.status = Status::Cancelled;
        result.add_to_message("The job was cancelled while its checker ran.");
    } else if verdict == Verdict::CheckerError {
        let ending = name_of(&checked.status);
        result.add_to_message(&format!("The checker ended as {ending}, with no judgement; see `checker`."));
    }
    verdict
}

//! The tools `python`, `shell` and `reset`.

use super::reply::{MAX_IMAGE_BYTES, Reply, append_line, image_type, without_settings};
use super::session::Workspace;
use super::settings;
use crate::job::{JobResult, OutputFile, ReturnFiles, SessionRun, Status, decode_base64, quoted, random_hex};
use crate::runtime::{DEFAULT_LANGUAGE, SHELL};
use crate::services::sessions::{ProcessRequest, SessionCode};
use crate::services::tools::call::{CallError, ToolCall, cut_short};
use wire::WORK_FOLDER;

const PROJECT_CONTEXT: &str = "project";
const BACKGROUND_FOLDER: &str = "/tmp/cordon-background";
/// Of changed files, and of refused destinations and system calls.
const MOST_NAMED: usize = 10;
/// A run that saves more pictures than this is making data, not plots to look at.
const MOST_SAVED_PLOTS: usize = 4;
const IMAGE_TYPES: [&str; 4] = ["image/png", "image/jpeg", "image/gif", "image/webp"];
const PLOTLY_TYPE: &str = "application/vnd.plotly.v1+json";
const IMAGE_ENDINGS: [&str; 5] = [".png", ".jpg", ".jpeg", ".gif", ".webp"];

impl Workspace {
    pub async fn python(&self) -> Result<Reply, CallError> {
        let ran = self.run(DEFAULT_LANGUAGE, self.argument("code").to_owned()).await?;
        self.report(ran).await
    }

    pub async fn shell(&self) -> Result<Reply, CallError> {
        let command = self.argument("command");
        if self.call.arguments["background"] == true {
            return self.start_in_background(command).await;
        }
        let ran = self.run(SHELL, command.to_owned()).await?;
        let has_timed_out = ran.status == Status::Timeout;
        let mut reply = self.report(ran).await?;
        if has_timed_out {
            reply.notes.push("With `background`, a command has no time limit.".to_owned());
        }
        Ok(reply)
    }

    pub async fn reset(&self) -> Result<Reply, CallError> {
        let Self { call, open } = self.clone();
        let turn = open.take_turn().await;
        self.submit(async move {
            let _turn = turn;
            Ok(Reply::saying(if call.sessions.reset(&call.caller, &open).await? {
                "Python and the shell were restarted. Variables and processes are gone; files were kept."
            } else {
                "Python and the shell were restarted. Variables and processes are gone, and so are some files."
            }))
        })
        .await
    }

    /// The shell writes the command to a script, after its own variables and folder. A process of the session then runs
    /// that, which keeps the session from being frozen between calls.
    async fn start_in_background(&self, command: &str) -> Result<Reply, CallError> {
        let stem = format!("{BACKGROUND_FOLDER}/{}", random_hex(4));
        let command = command.replace("\r\n", "\n").replace('\'', r"'\''");
        let save = format!(
            "command mkdir -p {BACKGROUND_FOLDER} && : >{stem}.log && \
             {{ builtin export -p; builtin declare -f; builtin printf 'unset -f exit; cd %q\\n%s\\n' \"$PWD\" '{command}'; }} >{stem}.sh"
        );
        let saved = self.run(SHELL, save).await?;
        let is_saved = saved.status == Status::Ok;
        let mut reply = self.report(saved).await?;
        if !is_saved {
            reply.notes.push("The command was not started.".to_owned());
            return Ok(reply);
        }
        // The trap lets the outer shell outlive a `kill` of the group, and log how the command ended.
        let command =
            format!("trap : TERM INT; exec >>{stem}.log 2>&1; \"$0\" {stem}.sh; echo \"[Exit code $?]\"");
        let request = ProcessRequest { command: Some(command), ..ProcessRequest::default() };
        let pid = self.call.sessions.start_process(self.call.caller.clone(), &self.open, request).await?.pid;
        let started = format!(
            "Started in the background. Check on it with `tail {stem}.log`, which ends with the exit code once it is \
             done. Stop it with `kill -- -{pid}`."
        );
        append_line(&mut reply.text, &started);
        Ok(reply)
    }

    async fn run(&self, language: &str, code: String) -> Result<JobResult, CallError> {
        let ToolCall { sessions, caller, .. } = &*self.call;
        let mut request = SessionCode {
            code,
            language: Some(language.to_owned()),
            limits: Some(settings::run_limits(caller)),
            return_files: Some(ReturnFiles::Names),
            ..SessionCode::default()
        };
        if caller.config.has_project() {
            // The usual context's interpreter can start with the cell, and then always in the work folder.
            request.context = Some(PROJECT_CONTEXT.to_owned());
            request.cwd = Some(settings::working_folder(caller));
        }
        let mut submission = sessions.prepare_run(&self.open, caller.clone(), request).await?;
        submission.control.drops_middle = true;
        let ran = self.call.submit(submission).await?;
        match cut_short(ran.status) {
            Some(failure) => Err(failure.into()),
            None => Ok(ran),
        }
    }

    /// However the code ended, this is an ordinary answer: agent frameworks give up after a few errors in a row.
    async fn report(&self, mut ran: JobResult) -> Result<Reply, CallError> {
        let mut reply = Reply::default();
        reply.notes = notes(&ran);
        let mut output = std::mem::take(&mut ran.stdout);
        if let Some(run) = &ran.session {
            add_displayed(run, &mut output, &mut reply);
        }
        // Last, so that a traceback is in the tail. It is not repeated from the run's `error`.
        append_line(&mut output, &ran.stderr);
        reply.text = self.fit_output(output, ran.truncated).await?;
        // A plot that is both saved and shown has other bytes in each, so files count only where nothing was shown.
        if !reply.has_images() {
            self.add_saved_plots(&ran.files, &mut reply).await;
        }
        Ok(reply)
    }

    async fn add_saved_plots(&self, changed: &[OutputFile], reply: &mut Reply) {
        let is_picture = |file: &&OutputFile| {
            IMAGE_ENDINGS.iter().any(|ending| file.path.to_lowercase().ends_with(ending))
        };
        let pictures: Vec<_> = changed.iter().filter(is_picture).collect();
        if pictures.len() > MOST_SAVED_PLOTS || changed.len() > MOST_NAMED {
            return;
        }
        for file in pictures {
            if let Ok(Some(content)) = self.read(&file.path, MAX_IMAGE_BYTES).await
                && image_type(&content).is_some()
            {
                reply.add_image(&content);
            }
        }
    }
}

/// Each displayed value comes in one form: as an image if it has one, or else as text.
fn add_displayed(run: &SessionRun, output: &mut String, reply: &mut Reply) {
    for forms in &run.outputs {
        let form = |media_type: &&str| forms.get(*media_type)?.as_str();
        // The plain form of such an object, as in `<Styler at 0x7f…>`, tells nothing.
        let is_opaque = form(&"text/plain").is_none_or(|text| text.starts_with('<') && text.ends_with('>'));
        let text_types: &[&str] = if is_opaque {
            &["text/markdown", "text/latex", "text/html", "text/plain"]
        } else {
            &["text/plain"]
        };
        if let Some(base64) = IMAGE_TYPES.iter().find_map(form) {
            reply.add_image(&decode_base64(base64).unwrap_or_default());
        } else if forms.contains_key(PLOTLY_TYPE) {
            append_line(
                output,
                "[A plotly figure cannot be shown here. To see a chart, draw it with matplotlib.]",
            );
        } else if let Some(text) = text_types.iter().find_map(form) {
            append_line(output, text);
        } else {
            append_line(output, "[A value was displayed that has no form as text or as an image.]");
        }
    }
}

fn notes(ran: &JobResult) -> Vec<String> {
    let mut notes = Vec::new();
    let has_traceback = ran.session.as_ref().is_some_and(|run| {
        run.error.as_ref().is_some_and(|error| error.name != "SystemExit" && !error.traceback.is_empty())
    });
    if let (Status::Error, Some(code), false) = (ran.status, ran.exit_code, has_traceback) {
        notes.push(format!("Exit code {code}"));
    }
    notes.extend(ran.message.as_deref().map(without_settings));
    if let Some(network) = ran.network.as_ref().filter(|network| !network.refused.is_empty()) {
        let destinations = network.refused.iter().map(|visit| &*visit.destination);
        notes.push(format!("The sandbox does not allow connections to {}", listed(destinations)));
    }
    if ran.status != Status::Ok && !ran.denied.is_empty() {
        let calls = ran.denied.iter().map(|denied| &*denied.syscall);
        notes.push(format!("The sandbox refused these system calls: {}", listed(calls)));
    }
    match ran.files.len() {
        0 => {}
        count if ran.files_truncated => {
            notes.push(format!("At least {count} files changed in {WORK_FOLDER}"))
        }
        count if count > MOST_NAMED => notes.push(format!("{count} files changed in {WORK_FOLDER}")),
        _ => notes
            .push(format!("Changed in {WORK_FOLDER}: {}", listed(ran.files.iter().map(|file| &*file.path)))),
    }
    notes
}

/// Code chooses these names, so any that is long or unusual is quoted and cut.
fn listed<'a>(names: impl Iterator<Item = &'a str>) -> String {
    let shown = |name: &str| {
        let is_plain = name.len() <= 80 && name.chars().all(|c| c.is_alphanumeric() || "._-/:".contains(c));
        if is_plain { name.to_owned() } else { quoted(name) }
    };
    names.take(MOST_NAMED).map(shown).collect::<Vec<_>>().join(", ")
}

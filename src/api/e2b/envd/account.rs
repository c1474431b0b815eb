//! A sandbox's one user, and paths as that user means them.

use crate::job::{Code, Problem, USER_HOME, quoted};
use crate::services::sessions::SessionPath;
use axum::http::{HeaderMap, header};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

pub const USER: &str = "user";

/// The empty name means the default user.
pub fn check_user(name: &str) -> Result<(), Problem> {
    if name.is_empty() || name == USER {
        return Ok(());
    }
    let detail = format!(
        "invalid username: {}: a sandbox has only the user `{USER}`, and no root or sudo; leave `user` out",
        quoted(name)
    );
    Err(Problem::new(Code::Unauthorized, detail))
}

/// The SDKs name a user with `Authorization: Basic`.
pub fn check_user_header(headers: &HeaderMap) -> Result<(), Problem> {
    let Some(value) = headers.get(header::AUTHORIZATION) else { return Ok(()) };
    let Some((scheme, encoded)) = value.to_str().unwrap_or_default().split_once(' ') else { return Ok(()) };
    if !scheme.eq_ignore_ascii_case("basic") {
        return Ok(());
    }
    let decoded =
        STANDARD.decode(encoded.trim()).map_err(|_| Problem::invalid("Authorization", "is not base64"))?;
    check_user(String::from_utf8_lossy(&decoded).split(':').next().unwrap_or_default())
}

/// The absolute path that `text` means. Relative paths and `~` start at home.
pub fn resolve(field: &str, text: &str) -> Result<SessionPath, Problem> {
    let path = match text.strip_prefix('~') {
        Some(rest) if rest.is_empty() || rest.starts_with('/') => join(USER_HOME, &format!(".{rest}")),
        Some(_) => {
            return Err(Problem::invalid(
                field,
                "cannot start at another user's home; write `./~` for a name",
            ));
        }
        None => join(USER_HOME, text),
    };
    SessionPath::new(field, &path)
}

/// Takes out `.` and `..` by the text alone, as envd does.
pub fn join(folder: &str, path: &str) -> String {
    let start = if path.starts_with('/') { "" } else { folder };
    let mut names = Vec::new();
    for name in start.split('/').chain(path.split('/')) {
        match name {
            "" | "." => {}
            ".." => _ = names.pop(),
            _ => names.push(name),
        }
    }
    format!("/{}", names.join("/"))
}

pub fn last_name(path: &str) -> &str {
    match path.rsplit_once('/') {
        Some((_, name)) if !name.is_empty() => name,
        _ => path,
    }
}

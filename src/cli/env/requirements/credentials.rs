//! Keeps passwords and tokens out of records and messages.

use regex::{Captures, Regex};
use std::sync::LazyLock;

static WEB_ADDRESS: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r#"(?i)(?<scheme>https?://)(?<login>[^/\s"]*@)?(?<place>[^\s"?]*)(\?[^\s"\\]*)?"#)
        .expect("the pattern is valid")
});
static LOGIN_FROM_VARIABLE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"(^|:)\$\{[A-Z0-9_]+\}@$").expect("the pattern is valid"));

/// Takes the login and the query out of each web address in `text`. A login stays if its secret is written as
/// `${VARIABLE}`, which pip fills in.
pub fn without_credentials(text: &str) -> String {
    let clean = |found: &Captures| {
        let login = match found.name("login") {
            Some(login) if LOGIN_FROM_VARIABLE.is_match(login.as_str()) => login.as_str(),
            _ => "",
        };
        format!("{}{login}{}", &found["scheme"], &found["place"])
    };
    WEB_ADDRESS.replace_all(text, clean).into_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_variable_stays() {
        for (text, clean) in [
            ("-i https://me:p@ss@host/simple", "-i https://host/simple"),
            (r#""http://token@host/@a/b.tgz?key=1","#, r#""http://host/@a/b.tgz","#),
            ("https://me:${TOKEN}@host/", "https://me:${TOKEN}@host/"),
            ("https://${USER}:secret@host/", "https://host/"),
        ] {
            assert_eq!(without_credentials(text), clean);
        }
    }
}

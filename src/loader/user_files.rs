//! What a cell mounts so that its user is `user`, at home in `/home/user`.

use crate::job::USER_HOME;
use wire::JOB_ID;
use wire::catalog::RootEntry;

/// Where every root folder keeps the other versions of `/etc/passwd` and `/etc/group`.
const FOLDER: &str = "/run/cordon/runtimes/user";

/// `read` gives a file of the root folder's `/etc`.
pub fn user_files(read: impl Fn(&str) -> Option<Vec<u8>>) -> [RootEntry; 2] {
    let passwd = format!("user:x:{JOB_ID}:{JOB_ID}::{USER_HOME}:/bin/bash\n");
    [("passwd", passwd), ("group", format!("user:x:{JOB_ID}:\n"))].map(|(name, first_line)| {
        let usual = read(&format!("/etc/{name}")).unwrap_or_default();
        let mut content = first_line.into_bytes();
        for line in usual.split_inclusive(|byte| *byte == b'\n') {
            if !line.starts_with(b"job:") && !line.starts_with(b"user:") {
                content.extend(line);
            }
        }
        RootEntry::File { path: format!("{FOLDER}/{name}").into(), content }
    })
}

/// See [`wire::catalog::Root::user_binds`].
pub fn user_binds() -> Vec<(String, String)> {
    let files = ["passwd", "group"].map(|name| (format!("{FOLDER}/{name}"), format!("/etc/{name}")));
    files.into_iter().chain([("/home/job".to_owned(), USER_HOME.to_owned())]).collect()
}

//! The files that tell a program who and where it is, which are the same in every cell.

use wire::catalog::RootEntry;
use wire::{HOSTNAME, JOB_ID};

/// The host's root folder is given these each time that it is built, and an image's once, as it is unpacked.
pub fn identity_entries() -> Vec<RootEntry> {
    let job = format!("job:x:{JOB_ID}:{JOB_ID}::/home/job:/bin/sh");
    let files = [
        ("/etc/passwd", format!("root:x:0:0::/:/bin/false\n{job}\nnobody:x:65534:65534::/:/bin/false\n")),
        ("/etc/group", format!("root:x:0:\njob:x:{JOB_ID}:\nnogroup:x:65534:\n")),
        ("/etc/hosts", format!("127.0.0.1 localhost\n127.0.1.1 {HOSTNAME}\n::1 localhost ip6-localhost\n")),
        ("/etc/hostname", format!("{HOSTNAME}\n")),
        ("/etc/host.conf", "multi on\n".to_owned()),
        ("/etc/nsswitch.conf", "passwd: files\ngroup: files\nhosts: files\n".to_owned()),
    ];
    let links = [("/etc/mtab", "/proc/self/mounts"), ("/var/tmp", "/tmp")];
    let files = files.map(|(path, text)| RootEntry::File { path: path.into(), content: text.into() });
    let links = links.map(|(path, target)| RootEntry::Link { path: path.into(), target: target.into() });
    files.into_iter().chain(links).collect()
}

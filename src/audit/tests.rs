//! The writer and the verifier, tested together.

use super::chain::*;
use super::*;
use crate::config::Audit;
use std::path::Path;

fn write(folder: &Path, settings: Audit, lines: u64) {
    let log = AuditLog::open(folder, settings, None).unwrap();
    for lost in 0..lines {
        log.record(&Event::Resumed { lost });
    }
}

fn verdict(folder: &Path) -> Verdict {
    verify(&LogFiles::at(folder), &Expectations::default()).unwrap()
}

fn is_intact(folder: &Path) -> bool {
    verdict(folder).faults.is_empty()
}

#[test]
fn the_chain_holds_across_rotation_pruning_and_restarts() {
    let folder = tempfile::tempdir().unwrap();
    for _ in 0..20 {
        write(folder.path(), Audit { rotate_kb: 1, keep_files: 2, ..Audit::default() }, 7);
    }
    let files = LogFiles::at(folder.path()).open().unwrap();
    assert_eq!(files.len(), 3);
    assert!(is_intact(folder.path()));
    assert!(verdict(folder.path()).first > 1);

    std::fs::remove_file(&files[0].0).unwrap();
    assert!(!is_intact(folder.path()));
}

#[test]
fn a_cut_at_any_byte_is_a_torn_line_or_is_found_even_after_a_restart() {
    let folder = tempfile::tempdir().unwrap();
    write(folder.path(), Audit::default(), 3);
    let [log, head] = [CURRENT_FILE, HEAD_FILE].map(|name| std::fs::read(folder.path().join(name)).unwrap());
    let last_line = log[..log.len() - 1].iter().rposition(|byte| *byte == b'\n').unwrap() + 1;
    for length in (0..log.len()).step_by(7).chain([last_line, log.len() - 1]) {
        std::fs::write(folder.path().join(CURRENT_FILE), &log[..length]).unwrap();
        std::fs::write(folder.path().join(HEAD_FILE), &head).unwrap();
        assert_eq!(is_intact(folder.path()), length > last_line, "{length}");
        write(folder.path(), Audit::default(), 1);
        assert_eq!(is_intact(folder.path()), length > last_line, "{length}, restarted");
    }
}

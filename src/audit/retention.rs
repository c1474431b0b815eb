//! Decides which rotated files to delete, by their size and their age.

use crate::config::Audit;
use std::time::Duration;

/// Under `max_age`, the current file is rotated this many times in that span, so that a quiet log expires too.
const ROTATIONS_IN_MAX_AGE: u32 = 16;

pub struct RotatedFile {
    pub bytes: u64,
    /// Of its last line.
    pub age: Duration,
}

#[derive(Debug, Default, PartialEq)]
pub struct Expired {
    /// How many of the oldest files to delete.
    pub files: usize,
    /// The size bound takes lines that `max_age` would have kept.
    pub is_early: bool,
}

/// `files` are oldest first.
pub fn expired(files: &[RotatedFile], settings: &Audit) -> Expired {
    let full = settings.rotate_kb * 1024;
    // Files that were rotated for their age are small, and count for only their part of a full one.
    let weight = |file: &RotatedFile| if settings.max_age.is_some() { file.bytes.min(full) } else { full };
    let mut kept_bytes: u64 = files.iter().map(weight).sum();
    let mut expired = Expired::default();
    for file in files {
        let is_protected = settings.min_age.is_some_and(|min_age| file.age < min_age);
        let is_old = settings.max_age.is_some_and(|max_age| file.age >= max_age);
        let is_over_size = kept_bytes > full.saturating_mul(settings.keep_files);
        if is_protected || !(is_old || is_over_size) {
            break;
        }
        expired.files += 1;
        expired.is_early |= settings.max_age.is_some() && !is_old;
        kept_bytes -= weight(file);
    }
    expired
}

/// Whether to rotate the current file, whose first line has this age, though it is not full.
pub fn is_due_for_rotation(age: Duration, settings: &Audit) -> bool {
    settings.max_age.is_some_and(|max_age| age >= max_age / ROTATIONS_IN_MAX_AGE)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn days(count: u64) -> Duration {
        Duration::from_secs(count * 86_400)
    }

    fn expired_of(bytes: u64, min_days: Option<u64>, max_days: Option<u64>) -> (usize, bool) {
        let (min_age, max_age) = (min_days.map(days), max_days.map(days));
        let settings = Audit { rotate_kb: 1, keep_files: 2, min_age, max_age, ..Audit::default() };
        let found =
            expired(&[50, 40, 30, 20, 10].map(|age| RotatedFile { bytes, age: days(age) }), &settings);
        (found.files, found.is_early)
    }

    #[test]
    fn size_and_age_both_delete_and_min_age_wins_over_both() {
        assert_eq!(expired_of(1100, None, None), (3, false));
        assert_eq!(expired_of(1100, None, Some(15)), (4, false));
        assert_eq!(expired_of(1100, None, Some(45)), (3, true));
        assert_eq!(expired_of(100, None, Some(45)), (1, false));
        assert_eq!(expired_of(1100, Some(45), Some(15)), (1, false));
    }
}

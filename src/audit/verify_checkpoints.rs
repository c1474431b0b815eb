//! Checks the checkpoints among themselves: their signatures, and that none is missing.

use super::chain::{CHECKPOINTS_FILE, ChainPosition, SIGNER_FOLDER, sha256};
use super::checkpoint::{Checkpoint, is_signed_by};
use super::public_key::PublicKey;
use super::verdict::Verdict;
use crate::document::to_utf8;
use anyhow::{Context, Result};
use std::io::{ErrorKind, Read};
use std::path::Path;

/// Gives the checkpoints whose signatures hold, in the order of their entries, and adds what is wrong to `verdict`.
pub fn signed_checkpoints(
    state_dir: &Path,
    given_key: Option<&PublicKey>,
    verdict: &mut Verdict,
) -> Result<Vec<Checkpoint>> {
    let path = state_dir.join(SIGNER_FOLDER).join(CHECKPOINTS_FILE);
    let mut bytes = Vec::new();
    match crate::state_file::open(&path).and_then(|mut file| file.read_to_end(&mut bytes)) {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        other => _ = other.with_context(|| format!("cannot read {}", path.display()))?,
    }
    if bytes.is_empty() {
        return Ok(Vec::new());
    }
    let published = PublicKey::published_in(state_dir);
    let key = match (given_key, &published) {
        (Some(given), _) => given,
        (None, Ok(published)) => {
            let note = "the checkpoints were checked with the folder's own key; pass --key with a copy kept elsewhere";
            verdict.notes.push(note.to_owned());
            published
        }
        (None, Err(error)) => {
            verdict.faults.push(format!("the checkpoints cannot be checked without --key: {error:#}"));
            return Ok(Vec::new());
        }
    };
    let bytes = to_utf8(&bytes).with_context(|| path.display().to_string())?;
    let text = String::from_utf8_lossy(&bytes);
    // A line with no end is still being written, or a crash left it. The signer writes it again.
    let whole_lines = text.rsplit_once('\n').map_or("", |(whole, _)| whole);

    let (mut signed, mut faults) = (Vec::<Checkpoint>::new(), Vec::new());
    // The number and the hash of the checkpoint before, unless that line was faulty.
    let mut before = Some((0, ChainPosition::origin().hash));
    for (number, line) in (1u64..).zip(whole_lines.lines().map(str::trim_end)) {
        let mut fault = |what: String| faults.push(format!("{}:{number}: {what}", path.display()));
        let checkpoint = match Checkpoint::parse(line) {
            Ok(checkpoint) if is_signed_by(line, key) => checkpoint,
            other => {
                match other {
                    Ok(_) => fault("this checkpoint was edited, or another key signed it".to_owned()),
                    Err(error) => fault(format!("{error:#}")),
                }
                before = None;
                continue;
            }
        };
        match &before {
            Some((earlier, _)) if checkpoint.number != earlier + 1 => fault(format!(
                "checkpoint {} stands where checkpoint {} should: checkpoints were removed, added or moved",
                checkpoint.number,
                earlier + 1
            )),
            Some((_, hash)) if checkpoint.prev != *hash => {
                fault("the checkpoint before this one was replaced".to_owned());
            }
            _ => {}
        }
        before = Some((checkpoint.number, sha256(line)));
        signed.push(checkpoint);
    }
    if signed.is_empty() && faults.len() > 1 {
        faults = vec![format!("{}: this key signed none of its {} lines", path.display(), faults.len())];
    }
    verdict.faults.extend(faults);
    signed.sort_by_key(|checkpoint| checkpoint.seq);
    Ok(signed)
}

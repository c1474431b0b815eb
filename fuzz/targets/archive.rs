//! Reads the input as a job's archive, as PID 1 and the gateway each do with the other's. Nothing may panic, and
//! an archive that is accepted must be exactly its entries.

#![no_main]

#[allow(dead_code)]
#[path = "../../src/archive.rs"]
mod archive;

use std::io::Write;

const MOST_ENTRIES: usize = 64;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut file = tempfile::tempfile().expect("a file can be made");
    file.write_all(bytes).expect("a file can be written");
    let Ok(entries) = archive::index(&file, MOST_ENTRIES) else { return };
    assert!(entries.len() <= MOST_ENTRIES);
    let mut rebuilt = Vec::new();
    for (path, extent) in entries {
        let content = extent.read(&file).expect("an extent lies inside the archive");
        check_command(&content);
        rebuilt.extend(archive::header(&path, extent.size, extent.executable));
        rebuilt.extend(content);
    }
    assert_eq!(rebuilt, bytes);
});

/// The launcher executes the first argument without looking whether there is one.
fn check_command(content: &[u8]) {
    if let Some((arguments, _)) = wire::command::decode(content) {
        assert!(!arguments.is_empty());
    }
}

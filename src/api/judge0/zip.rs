//! Unpacks `additional_files` in memory. The zip is a stranger's, so none of the sizes that it states is trusted.

use crate::job::{InputFile, MAX_FILES, MIB, WorkPath, quoted};
use flate2::bufread::DeflateDecoder;
use rawzip::{CompressionMethod, ZipArchive};
use std::collections::HashSet;
use std::io::Read;

/// Of one file, as in Judge0.
pub const MAX_FILE_BYTES: u64 = 10 * MIB;
const MAX_TOTAL_BYTES: u64 = 32 * MIB;

/// Of two files with one name, the first is kept. An error says what is wrong with the zip.
pub fn unpack(zip: &[u8]) -> Result<Vec<InputFile>, String> {
    let damaged = |error: rawzip::Error| format!("is not a valid zip: {error}");
    let archive = ZipArchive::from_slice(zip).map_err(damaged)?;
    let mut files = Vec::new();
    let mut paths = HashSet::new();
    let mut unpacked_bytes = 0;
    let mut packed_bytes = 0;
    for (index, header) in archive.entries().enumerate() {
        let header = header.map_err(damaged)?;
        if index == MAX_FILES {
            return Err(format!("has more than {MAX_FILES} files and folders"));
        }
        // Some tools on Windows separate names with backslashes.
        let name = String::from_utf8_lossy(header.file_path().as_bytes()).replace('\\', "/");
        if name.ends_with('/') {
            continue;
        }
        let path = WorkPath::new(&name)?;
        let refuse = |why: &str| Err(format!("{} {why}", quoted(&name)));
        if header.mode().is_symlink() {
            return refuse("is a symbolic link; zip the file that it points to");
        }
        if header.flags().is_encrypted() {
            return refuse("is encrypted; make the zip without a password");
        }
        let entry = archive.get_entry(header.wayfinder()).map_err(damaged)?;
        // Entries that share their data could have the same bytes decompressed thousands of times.
        packed_bytes += entry.data().len();
        if packed_bytes > zip.len() {
            return refuse("overlaps another file of the zip");
        }
        let reader: Box<dyn Read> = match header.compression_method() {
            CompressionMethod::STORE => Box::new(entry.data()),
            CompressionMethod::DEFLATE => Box::new(DeflateDecoder::new(entry.data())),
            _ => return refuse("is compressed by a method other than Deflate"),
        };
        let mut content = Vec::new();
        if let Err(error) = entry.verifying_reader(reader).take(MAX_FILE_BYTES + 1).read_to_end(&mut content)
        {
            return refuse(&format!("is damaged: {error}"));
        }
        unpacked_bytes += content.len() as u64;
        if content.len() as u64 > MAX_FILE_BYTES {
            return refuse(&format!("is larger than {} MiB", MAX_FILE_BYTES / MIB));
        }
        if unpacked_bytes > MAX_TOTAL_BYTES {
            return Err(format!("holds more than {} MiB", MAX_TOTAL_BYTES / MIB));
        }
        if paths.insert(path.clone()) {
            files.push(InputFile { path, content, executable: header.mode().permissions() & 0o100 != 0 });
        }
    }
    Ok(files)
}

//! A folder as a tar stream, out of the session and into it. The `tar` crate blocks, so it works in a thread, and the
//! event loop passes its bytes on.

use super::children::in_thread;
use super::connection::{CHUNK_BYTES, Connection};
use super::files::place_of;
use super::protocol::{Refusal, Reply};
use flate2::bufread::MultiGzDecoder;
use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, PipeReader, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use tar::{Archive, Builder, EntryType, Header};
use tokio::io::AsyncWriteExt;
use tokio::net::unix::pipe;
use walkdir::WalkDir;

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// If the packing fails half-way, the data has no end, so the client sees that it is cut short.
pub async fn pack(mut link: Connection, path: String) -> io::Result<()> {
    let (reader, writer) = io::pipe()?;
    let readable = fs::read_dir(place_of(&path)).map_err(Refusal::from);
    let packed = match readable.and_then(|_| in_thread(move || Ok(write_archive(place_of(&path), writer)?))) {
        Ok(packed) => packed,
        Err(refusal) => return link.send(&Reply::<()>::Err(refusal)).await,
    };
    link.send(&Reply::Ok(())).await?;
    let mut reader = pipe::Receiver::from_owned_fd(reader.into())?;
    let mut buffer = vec![0; CHUNK_BYTES];
    while let count @ 1.. = tokio::io::AsyncReadExt::read(&mut reader, &mut buffer).await? {
        link.send_part(&buffer[..count]).await?;
    }
    if packed.await.is_ok() { link.send_part(&[]).await } else { Ok(()) }
}

pub async fn unpack(link: &mut Connection, path: String) -> Reply<()> {
    fs::create_dir_all(place_of(&path))?;
    let (reader, writer) = io::pipe()?;
    let unpacked = in_thread(move || read_archive(reader, place_of(&path)).map_err(with_causes))?;
    let mut writer = pipe::Sender::from_owned_fd(writer.into())?;
    while let Some(bytes) = link.receive_data().await? {
        if writer.write_all(&bytes).await.is_err() {
            // The thread has stopped reading, and says why.
            break;
        }
    }
    drop(writer);
    unpacked.await
}

fn write_archive(root: &Path, output: impl Write) -> io::Result<()> {
    let mut builder = Builder::new(BufWriter::with_capacity(CHUNK_BYTES, output));
    for found in WalkDir::new(root).min_depth(1).sort_by_file_name() {
        match found.map_err(io::Error::from).and_then(|found| append(&mut builder, root, found.path())) {
            // A running program has removed it since it was listed.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            other => other?,
        }
    }
    builder.into_inner()?.flush()
}

/// Sockets and pipes are left out.
fn append(builder: &mut Builder<impl Write>, root: &Path, path: &Path) -> io::Result<()> {
    let name = path.strip_prefix(root).unwrap_or(path);
    let metadata = path.symlink_metadata()?;
    let mut header = Header::new_gnu();
    header.set_metadata(&metadata);
    // The line above leaves the file's type in the mode, where other programs expect only permissions.
    header.set_mode(metadata.mode() & 0o7777);
    if metadata.is_symlink() {
        builder.append_link(&mut header, name, path.read_link()?)
    } else if metadata.is_dir() {
        builder.append_data(&mut header, name, io::empty())
    } else if metadata.is_file() {
        // Exactly the size in the header, even if the file changes meanwhile.
        builder.append_data(&mut header, name, File::open(path)?.chain(io::repeat(0)).take(metadata.len()))
    } else {
        Ok(())
    }
}

fn read_archive(mut input: PipeReader, root: &Path) -> io::Result<()> {
    let mut start = Vec::new();
    (&mut input).take(GZIP_MAGIC.len() as u64).read_to_end(&mut start)?;
    let is_compressed = start == GZIP_MAGIC;
    let input = BufReader::with_capacity(CHUNK_BYTES, io::Cursor::new(start).chain(input));
    let input: Box<dyn Read> =
        if is_compressed { Box::new(MultiGzDecoder::new(input)) } else { Box::new(input) };
    let mut archive = Archive::new(input);
    let mut folders = Vec::new();
    for entry in archive.entries()? {
        let entry = entry?;
        match entry.header().entry_type() {
            // Last, so that a folder that is read-only is first filled.
            EntryType::Directory => folders.push(entry),
            EntryType::Char | EntryType::Block | EntryType::Fifo => {}
            _ => place(entry, root)?,
        }
    }
    folders.sort_by(|first, second| second.path_bytes().cmp(&first.path_bytes()));
    folders.into_iter().try_for_each(|folder| place(folder, root))?;
    // The padding after the last entry.
    io::copy(&mut archive.into_inner(), &mut io::sink()).map(drop)
}

fn place(mut entry: tar::Entry<impl Read>, root: &Path) -> io::Result<()> {
    if entry.unpack_in(root)? {
        return Ok(());
    }
    Err(io::Error::other(format!("the entry {:?} leads out of the folder", entry.path()?)))
}

/// The `tar` crate wraps the kernel's error in descriptions of what it was doing.
fn with_causes(error: io::Error) -> Refusal {
    let errno = if error.kind() == io::ErrorKind::StorageFull { libc::ENOSPC } else { libc::EINVAL };
    Refusal::new(errno, format!("the archive cannot be unpacked: {:#}", anyhow::Error::from(error)))
}

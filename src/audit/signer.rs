//! Signs a checkpoint. This runs in a disk helper, and trusts neither the position that the gateway gives nor the
//! state folder, which the gateway can write.
//!
//! Beside the private key lies the latest checkpoint. The next one must be of a later entry, and holds its hash.

use super::chain::{
    CHECKPOINTS_FILE, ChainPosition, PUBLIC_KEY_FILE, SIGNER_FOLDER, is_sha256, now_text, sha256,
};
use super::checkpoint::{Checkpoint, FORMAT};
use super::public_key::PublicKey;
use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::stat::{Mode, umask};
use ring::rand::SystemRandom;
use ring::signature::Ed25519KeyPair;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const PRIVATE_FOLDER: &str = "private";
/// In PKCS #8.
const PRIVATE_KEY_FILE: &str = "key.der";
const LATEST_FILE: &str = "latest.json";
/// Several checkpoints fit in this.
const TAIL_BYTES: u64 = 4096;

/// Without a `key_dir`, the key is kept in the signer's folder, where only its owner's uid protects it.
pub fn sign_checkpoint(state_dir: &Path, key_dir: Option<&Path>, position: ChainPosition) -> Result<()> {
    ensure!(position.seq > 0 && is_sha256(&position.hash), "that is no position in the log");
    umask(Mode::from_bits_truncate(0o022));
    let public_path = state_dir.join(SIGNER_FOLDER);
    let public = Folder::open(&public_path, 0o755).with_context(|| cannot_use(&public_path))?;
    let private = match key_dir {
        Some(path) => Folder::open(path, 0o700)
            .with_context(|| format!("{} for the key; set audit.key_dir", cannot_use(path)))?,
        // The gateway can rename what lies directly in the state folder, and so have the loader take it for something
        // to hand over. It cannot move root's folder out of another folder.
        None => Folder::open(&public.path_of(PRIVATE_FOLDER), 0o700)
            .with_context(|| cannot_use(&public_path.join(PRIVATE_FOLDER)))?,
    };
    private.0.lock()?;

    let mut checkpoints = CheckpointFile::open(&public)?;
    let latest = private.read(LATEST_FILE)?.map(String::from_utf8).transpose()?;
    let stored_key = private.read(PRIVATE_KEY_FILE)?;
    let is_first = latest.is_none() && checkpoints.last_line.is_none();
    ensure!(
        is_first || (latest.is_some() && stored_key.is_some()),
        "the key that signed the earlier checkpoints is gone; restore its folder, or move it and {} away to begin \
         with a new key",
        public_path.display()
    );
    let key = match stored_key {
        Some(key) => key,
        None => create_key(&private)?,
    };
    let key =
        Ed25519KeyPair::from_pkcs8(&key).map_err(|why| anyhow!("{PRIVATE_KEY_FILE} is damaged: {why}"))?;
    publish(&public, &PublicKey::of(&key))?;

    let (mut number, mut prev) = (1, ChainPosition::origin().hash);
    if let Some(line) = &latest {
        // The last signer may have been ended between its two writes.
        if checkpoints.last_line.as_ref() != Some(line) {
            checkpoints.append(line)?;
        }
        let before = Checkpoint::parse(line).context(LATEST_FILE)?;
        if (before.seq, &before.hash) == (position.seq, &position.hash) {
            return Ok(());
        }
        ensure!(
            position.seq > before.seq,
            "entry {} is signed already, and the log ends at entry {}, so it was cut or replaced; run `cordon audit \
             verify`",
            before.seq,
            position.seq
        );
        (number, prev) = (before.number + 1, sha256(line));
    }
    let ChainPosition { seq, hash } = position;
    let line = Checkpoint { v: FORMAT, number, time: now_text(), seq, hash, prev }.signed_line(&key)?;
    // First, so that no signature is ever seen that the signer could forget.
    private.replace(LATEST_FILE, line.as_bytes())?;
    Ok(checkpoints.append(&line)?)
}

fn cannot_use(folder: &Path) -> String {
    format!("cannot use {}", folder.display())
}

fn create_key(private: &Folder) -> Result<Vec<u8>> {
    let key =
        Ed25519KeyPair::generate_pkcs8(&SystemRandom::new()).map_err(|_| anyhow!("cannot make a key"))?;
    private.replace(PRIVATE_KEY_FILE, key.as_ref())?;
    Ok(key.as_ref().to_vec())
}

fn publish(public: &Folder, key: &PublicKey) -> Result<()> {
    let (file, text) = (public.open_file(PUBLIC_KEY_FILE)?, key.pem() + "\n");
    // The length never changes, so a reader sees the whole key even while it is written again.
    file.write_all_at(text.as_bytes(), 0)?;
    Ok(file.set_len(text.len() as u64)?)
}

/// An open folder, which stays the same one whatever is renamed meanwhile.
struct Folder(File);

impl Folder {
    /// Creates it if need be. Fails unless it is this user's own, and gives others no more than `mode` does.
    fn open(path: &Path, mode: u32) -> Result<Self> {
        match DirBuilder::new().mode(mode).create(path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error.into()),
            _ => {}
        }
        let folder =
            File::options().read(true).custom_flags(libc::O_DIRECTORY | libc::O_NOFOLLOW).open(path)?;
        let found = folder.metadata()?;
        ensure!(
            found.uid() == nix::unistd::geteuid().as_raw() && found.mode() & 0o077 & !mode == 0,
            "it must belong to the user who starts the daemon, with mode {mode:o}"
        );
        Ok(Self(folder))
    }

    fn path_of(&self, name: &str) -> PathBuf {
        format!("/proc/self/fd/{}/{name}", self.0.as_raw_fd()).into()
    }

    /// Creates it if need be, and follows no link.
    fn open_file(&self, name: &str) -> Result<File> {
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK);
        let file = options.open(self.path_of(name)).with_context(|| format!("cannot open {name}"))?;
        ensure!(file.metadata()?.is_file(), "{name} is not a regular file");
        Ok(file)
    }

    fn read(&self, name: &str) -> Result<Option<Vec<u8>>> {
        match fs::read(self.path_of(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => other.map(Some).with_context(|| format!("cannot read {name}")),
        }
    }

    /// After a power cut, the file has its old content or the new.
    fn replace(&self, name: &str, content: &[u8]) -> Result<()> {
        let draft = self.path_of(&format!("{name}.new"));
        let write = || -> io::Result<()> {
            let mut file =
                File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
            file.write_all(content)?;
            file.sync_data()?;
            fs::rename(&draft, self.path_of(name))?;
            self.0.sync_all()
        };
        write().with_context(|| format!("cannot write {name}"))
    }
}

struct CheckpointFile {
    file: File,
    /// Where its last whole line ends. What follows is a line that a crash left unfinished.
    end: u64,
    last_line: Option<String>,
}

impl CheckpointFile {
    fn open(public: &Folder) -> Result<Self> {
        let file = public.open_file(CHECKPOINTS_FILE)?;
        let size = file.metadata()?.len();
        let mut tail = vec![0; size.min(TAIL_BYTES) as usize];
        file.read_exact_at(&mut tail, size - size.min(TAIL_BYTES))?;
        let mut lines = tail.rsplit(|byte| *byte == b'\n');
        let unfinished = lines.next().map_or(0, <[u8]>::len) as u64;
        let last_line = lines.next().map(|line| String::from_utf8_lossy(line).into_owned());
        Ok(Self { file, end: size - unfinished, last_line })
    }

    fn append(&mut self, line: &str) -> io::Result<()> {
        self.file.set_len(self.end)?;
        self.file.write_all_at(format!("{line}\n").as_bytes(), self.end)?;
        self.end += line.len() as u64 + 1;
        self.file.sync_data()
    }
}

//! Files that live in memory, to carry what is too large for a message between the daemon's processes.

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::Serialize;
use std::fs::File;
use std::io::{self, Write};
use wire::Fd;

/// An empty file that has no name.
pub fn memory_file() -> io::Result<File> {
    Ok(memfd_create(c"cordon", MFdFlags::MFD_CLOEXEC)?.into())
}

/// For a value that has no [`Fd`]. [`wire::channel::unpack`] reads it.
pub fn pack(value: &impl Serialize) -> io::Result<Fd> {
    sealed(&serde_json::to_vec(value)?)
}

/// The file is sealed, so that one reader cannot change it for the next.
pub fn sealed(content: &[u8]) -> io::Result<Fd> {
    let mut file = File::from(memfd_create(c"cordon", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
    file.write_all(content)?;
    let seals =
        SealFlag::F_SEAL_WRITE | SealFlag::F_SEAL_GROW | SealFlag::F_SEAL_SHRINK | SealFlag::F_SEAL_SEAL;
    fcntl(&file, FcntlArg::F_ADD_SEALS(seals))?;
    Ok(Fd::new(file))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::FileExt;

    #[test]
    fn a_packed_value_cannot_be_changed() {
        let file: File = pack(&1).unwrap().into_owned().unwrap();
        assert!(file.write_at(b"2", 0).is_err() && file.set_len(0).is_err());
    }
}

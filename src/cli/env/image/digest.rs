//! Computes and compares digests.

use anyhow::{Result, bail, ensure};
use oci_spec::image::{Digest, DigestAlgorithm};
use sha2::digest::DynDigest;
use sha2::{Sha256, Sha512};
use std::io::{self, Read};

/// Hashes what is read through it.
pub struct Verifier<R> {
    reader: R,
    hasher: Box<dyn DynDigest>,
    expected: Digest,
}

impl<R: Read> Verifier<R> {
    pub fn new(reader: R, expected: &Digest) -> Result<Self> {
        let hasher: Box<dyn DynDigest> = match expected.algorithm() {
            DigestAlgorithm::Sha256 => Box::new(Sha256::default()),
            DigestAlgorithm::Sha512 => Box::new(Sha512::default()),
            other => bail!("a digest is made with {other}, and cordon verifies only sha256 and sha512"),
        };
        Ok(Self { reader, hasher, expected: expected.clone() })
    }

    /// Reads to the end, and compares the digests.
    pub fn finish(mut self) -> Result<()> {
        io::copy(&mut self, &mut io::sink())?;
        let found = hex::encode(self.hasher.finalize());
        ensure!(
            found == self.expected.digest(),
            "its digest is {}:{found} and should be {}, so it is damaged or has been changed; get the image again",
            self.expected.algorithm(),
            self.expected
        );
        Ok(())
    }
}

impl<R: Read> Read for Verifier<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.reader.read(buffer)?;
        self.hasher.update(&buffer[..count]);
        Ok(count)
    }
}

pub fn verify(content: impl Read, expected: &Digest) -> Result<()> {
    Verifier::new(content, expected)?.finish()
}

pub fn verify_size(found: u64, expected: u64) -> Result<()> {
    ensure!(
        found == expected,
        "its size is not the stated {expected} bytes, so it is damaged or has been changed; get the image again"
    );
    Ok(())
}

pub fn sha256(content: &[u8]) -> Digest {
    let text = format!("sha256:{}", hex::encode(<Sha256 as sha2::Digest>::digest(content)));
    text.parse().expect("this is the form of a digest")
}

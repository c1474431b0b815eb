//! Decompresses gzip and zstd. The first bytes tell which, since media types are often wrong or missing.

use anyhow::{Result, bail};
use flate2::bufread::MultiGzDecoder;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};
use std::io::{self, BufRead, BufReader, Cursor, Read};

pub const BUFFER_BYTES: usize = 128 * 1024;

pub struct Decompressed<'a> {
    pub reader: Box<dyn Read + 'a>,
    pub was_compressed: bool,
}

pub fn decompress<'a>(mut input: impl Read + 'a) -> Result<Decompressed<'a>> {
    let mut start = Vec::new();
    input.by_ref().take(10).read_to_end(&mut start)?;
    let input = BufReader::with_capacity(BUFFER_BYTES, Cursor::new(start.clone()).chain(input));
    let reader: Box<dyn Read> = match start[..] {
        [0x1F, 0x8B, ..] => Box::new(MultiGzDecoder::new(input)),
        // A frame of data, or a skippable one.
        [0x28, 0xB5, 0x2F, 0xFD, ..] | [0x50..=0x5F, 0x2A, 0x4D, 0x18, ..] => {
            Box::new(ZstdFrames { input: Box::new(input), frame: FrameDecoder::new() })
        }
        [0xFD, b'7', b'z', b'X', b'Z', 0, ..] | [b'B', b'Z', b'h', _, b'1', b'A', b'Y', b'&', b'S', b'Y'] => {
            bail!("it is compressed with xz or bzip2; use gzip, zstd or no compression")
        }
        _ => return Ok(Decompressed { reader: Box::new(input), was_compressed: false }),
    };
    Ok(Decompressed { reader, was_compressed: true })
}

/// Reads all frames of a stream, where ruzstd's own reader stops after one. A `zstd:chunked` layer has many. The
/// decoder refuses a window of more than 128 MiB, which bounds its memory.
struct ZstdFrames<'a> {
    input: Box<dyn BufRead + 'a>,
    frame: FrameDecoder,
}

impl Read for ZstdFrames<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.frame.can_collect() == 0 {
            if !self.frame.is_finished() {
                let one_block = BlockDecodingStrategy::UptoBlocks(1);
                self.frame.decode_blocks(&mut self.input, one_block).map_err(io::Error::other)?;
            } else if self.input.fill_buf()?.is_empty() {
                return Ok(0);
            } else {
                self.begin_frame()?;
            }
        }
        self.frame.read(buffer)
    }
}

impl ZstdFrames<'_> {
    fn begin_frame(&mut self) -> io::Result<()> {
        match self.frame.reset(&mut self.input) {
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length, ..
            })) => io::copy(&mut self.input.by_ref().take(length.into()), &mut io::sink()).map(drop),
            other => other.map_err(io::Error::other),
        }
    }
}

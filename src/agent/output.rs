//! What is kept of one stream of a process: its start, and its latest part.

use std::collections::VecDeque;

pub struct Output {
    head: Vec<u8>,
    tail: VecDeque<u8>,
    /// How much of each of the two is shown by [`Self::kept`]. The head holds no more.
    half: usize,
    /// The same as `half`, unless [`Self::widen_tail`] has been called.
    most_tail_bytes: usize,
    /// All that was ever written.
    written: u64,
}

impl Output {
    pub fn new(most_bytes: u64) -> Self {
        let half = (most_bytes as usize / 2).max(1);
        Self { head: Vec::new(), tail: VecDeque::new(), half, most_tail_bytes: half, written: 0 }
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.written += bytes.len() as u64;
        let (for_head, rest) = bytes.split_at(bytes.len().min(self.half - self.head.len()));
        self.head.extend_from_slice(for_head);
        let rest = &rest[rest.len().saturating_sub(self.most_tail_bytes)..];
        self.tail.drain(..(self.tail.len() + rest.len()).saturating_sub(self.most_tail_bytes));
        self.tail.extend(rest);
    }

    /// Lets this much more be written before a reader would miss some.
    pub fn widen_tail(&mut self, bytes: usize) {
        self.most_tail_bytes += bytes;
    }

    pub fn written_bytes(&self) -> u64 {
        self.written
    }

    pub fn held_bytes(&self) -> usize {
        self.head.len() + self.tail.len()
    }

    /// How much [`Self::kept`] leaves out.
    pub fn dropped_bytes(&self) -> u64 {
        self.written.saturating_sub(2 * self.half as u64)
    }

    /// How much more can be written before a reader at `offset` would miss some.
    pub fn room_for_reader(&self, offset: u64) -> usize {
        let end = offset.max(self.half as u64).saturating_add(self.most_tail_bytes as u64);
        end.saturating_sub(self.written) as usize
    }

    pub fn kept(&self) -> Vec<u8> {
        let mut kept = self.head.clone();
        kept.extend(self.tail.range(self.tail.len().saturating_sub(self.half)..));
        kept
    }

    /// The first bytes that are kept at `offset` or after it, with their own offset.
    pub fn read_from(&self, offset: u64, most_bytes: usize) -> Option<(u64, Vec<u8>)> {
        if let Some(rest @ [_, ..]) = self.head.get(offset as usize..) {
            return Some((offset, rest[..rest.len().min(most_bytes)].to_vec()));
        }
        let tail_start = self.written - self.tail.len() as u64;
        let start = offset.max(tail_start);
        if start >= self.written {
            return None;
        }
        Some((start, self.tail.range((start - tail_start) as usize..).take(most_bytes).copied().collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #![proptest_config(crate::job::seeded())]
        #[test]
        fn the_head_and_the_tail_are_kept_at_their_offsets(
            writes in prop::collection::vec(prop::collection::vec(any::<u8>(), 0..12), 0..8), half in 1..10usize,
        ) {
            let (mut output, all) = (Output::new(2 * half as u64), writes.concat());
            writes.iter().for_each(|bytes| output.push(bytes));
            let expected = if all.len() <= 2 * half { all.clone() } else { [&all[..half], &all[all.len() - half..]].concat() };
            prop_assert_eq!(&output.kept(), &expected);

            let (mut offset, mut read) = (0, Vec::new());
            while let Some((start, bytes)) = output.read_from(offset, 3) {
                prop_assert_eq!(&bytes[..], &all[start as usize..][..bytes.len()]);
                offset = start + bytes.len() as u64;
                read.extend(bytes);
            }
            prop_assert_eq!(read, expected);
        }

        #[test]
        fn a_reader_that_is_waited_for_misses_nothing(half in 1..10usize, steps in prop::collection::vec(any::<bool>(), 0..40)) {
            let (mut output, mut offset) = (Output::new(2 * half as u64), 0);
            for is_write in steps {
                if is_write {
                    output.push(&vec![0; output.room_for_reader(offset)]);
                } else if let Some((start, bytes)) = output.read_from(offset, 3) {
                    prop_assert_eq!(start, offset);
                    offset += bytes.len() as u64;
                }
            }
        }
    }
}

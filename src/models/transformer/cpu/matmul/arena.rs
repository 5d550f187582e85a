//! Memory for a model's weights.

use bytes::{Buf, Bytes, BytesMut};

use crate::{pages, prefetch::CACHE_LINE};

const LARGEST_PIECE: usize = 64 << 20;

/// Most layers are smaller than a huge page, and on small pages they are read more slowly. So they
/// share large pieces of memory, each of which is freed with the last layer in it.
#[derive(Default)]
pub(crate) struct Arena {
    rest: BytesMut,
    given: usize,
}

impl Arena {
    /// They start on a cache line, so that no vector straddles two.
    pub(super) fn zeros(&mut self, bytes: usize) -> BytesMut {
        if self.rest.len() < bytes + CACHE_LINE {
            // Pieces grow, so that a small model takes little.
            let piece = pages::zeros(self.given.min(LARGEST_PIECE).max(bytes) + CACHE_LINE);
            self.rest = Bytes::from(piece).into();
        }
        self.given += bytes;
        self.rest.advance(self.rest.as_ptr().addr().wrapping_neg() % CACHE_LINE);
        self.rest.split_to(bytes)
    }
}

//! Compressing a value piece by piece, so that no second copy of all of it is ever in memory.

use lz4_flex::block::{compress, decompress_into};

use crate::base::error::Result;
use crate::util::codec::{Decoded, Encode, ensure, is_worth_compressing};

/// The most that is compressed, checked or copied at once.
pub(super) const PIECE_BYTES: usize = 1 << 20;
pub(super) const LENGTH_BYTES: usize = 4;
/// Most large values are compressed already. This much from the middle tells, at little cost.
const PROBE_BYTES: usize = 2 << 10;

/// A value that is ready to be written. The work up to here needs no lock.
pub(crate) struct Encoded<'a> {
    pub(super) value: &'a [u8],
    /// The first piece, unless the value is stored as it is.
    first: Option<Vec<u8>>,
}

impl<'a> Encoded<'a> {
    pub(crate) fn new(value: &'a [u8]) -> Self {
        let head = &value[..value.len().min(PIECE_BYTES)];
        let is_promising = value.len() < 4 * PROBE_BYTES || {
            let probe = &value[value.len() / 2..][..PROBE_BYTES];
            is_worth_compressing(compress(probe).len(), PROBE_BYTES)
        };
        let first = is_promising.then(|| encode_piece(head));
        Self {
            value,
            first: first.filter(|first| {
                value.len() > PIECE_BYTES || is_worth_compressing(first.len(), head.len())
            }),
        }
    }

    pub(super) fn is_compressed(&self) -> bool {
        self.first.is_some()
    }

    /// Passes on the bytes that go into the file, in order.
    pub(super) fn for_each_piece(&self, mut write: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
        let mut pieces = self.value.chunks(PIECE_BYTES);
        let Some(first) = &self.first else { return pieces.try_for_each(write) };
        write(first)?;
        pieces.skip(1).try_for_each(|piece| write(&encode_piece(piece)))
    }
}

/// Its length, and then the piece: compressed if that length is not its own.
fn encode_piece(piece: &[u8]) -> Vec<u8> {
    let compressed = compress(piece);
    let payload =
        if is_worth_compressing(compressed.len(), piece.len()) { &compressed } else { piece };
    let mut out = Vec::with_capacity(LENGTH_BYTES + payload.len());
    out.put_u32(payload.len() as u32);
    out.extend_from_slice(payload);
    out
}

pub(super) fn decode_piece(payload: &[u8], piece: &mut [u8]) -> Decoded<()> {
    if payload.len() == piece.len() {
        piece.copy_from_slice(payload);
        return Ok(());
    }
    let written = decompress_into(payload, piece);
    ensure(written.is_ok_and(|written| written == piece.len()), "a value does not decompress")
}

//! The compressed, checksummed wrapping of each block, segment and root.

use std::sync::Arc;

use lz4_flex::block::{
    CompressTable, compress_into_with_table, decompress_into, get_maximum_output_size,
};

use crate::util::codec::{
    DecodeError, Decoded, Decoder, Encode, ensure, is_worth_compressing, strip_checksum,
};

const PLAIN: u8 = 0;
const LZ4: u8 = 1;
/// LZ4 cannot expand a byte to more than this, which bounds what a frame can make a reader allocate.
const LZ4_MAX_RATIO: usize = 255;

/// Where a frame lies in its file.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Extent {
    pub offset: u64,
    pub len: u32,
}

#[derive(Default)]
pub(super) struct FrameEncoder {
    table: CompressTable,
    compressed: Vec<u8>,
}

impl FrameEncoder {
    pub(super) fn encode(&mut self, content: &[u8], out: &mut Vec<u8>) {
        let room = get_maximum_output_size(content.len());
        if self.compressed.len() < room {
            self.compressed.resize(room, 0);
        }
        let (codec, payload) =
            match compress_into_with_table(content, &mut self.compressed, &mut self.table) {
                Ok(len) if is_worth_compressing(len, content.len()) => {
                    (LZ4, &self.compressed[..len])
                }
                _ => (PLAIN, content),
            };
        let start = out.len();
        out.push(codec);
        out.put_varint(content.len() as u64);
        out.extend_from_slice(payload);
        out.put_checksum(start);
    }
}

pub(super) fn decode(frame: &[u8]) -> Decoded<Arc<[u8]>> {
    let mut frame = Decoder(strip_checksum(frame)?);
    let (codec, len, payload) = (frame.u8()?, frame.len()?, frame.0);
    match codec {
        PLAIN => {
            ensure(len == payload.len(), "a frame has the wrong length").map(|()| payload.into())
        }
        LZ4 => {
            ensure(len / LZ4_MAX_RATIO <= payload.len(), "a frame has the wrong length")?;
            let mut content: Arc<[u8]> = std::iter::repeat_n(0, len).collect();
            let written = decompress_into(payload, Arc::make_mut(&mut content));
            ensure(written.is_ok_and(|written| written == len), "a frame does not decompress")
                .map(|()| content)
        }
        _ => Err(DecodeError::Unknown("compression", codec.into())),
    }
}

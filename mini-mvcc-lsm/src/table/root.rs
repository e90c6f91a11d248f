//! The end of a table: the root frame, and the footer that points to it.

use super::TableMeta;
use super::commit_index::CommitIndex;
use super::frame::{self, Extent};
use super::index::Index;
use super::summary::Summary;
use crate::base::error::{Error, Result};
use crate::fs::{FileKind, Fingerprint, Handle};
use crate::util::codec::{
    DecodeError, Decoded, Decoder, Encode, FORMAT_VERSION, check_version, ensure, skip_unknown,
    strip_checksum,
};
use crate::util::filter::HASH_ID;

pub(super) const MAGIC: [u8; 8] = FileKind::Table.magic();
const FOOTER_BYTES: usize = 28;

const META: u64 = 2;
const SEGMENTS: u64 = 4;
const HASH: u64 = 6;
const SUMMARIES: u64 = 7;
const COMMITS: u64 = 9;

pub(super) struct Root {
    pub meta: TableMeta,
    pub segments: Index,
    pub commits: Option<CommitIndex>,
    /// Where the frames that it indexes end.
    pub offset: u64,
    pub fingerprint: Fingerprint,
}

impl Root {
    pub(super) fn encode(
        meta: &TableMeta,
        segments: &[u8],
        summaries: &[Summary],
        commits: &CommitIndex,
    ) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_field(META, |out| meta.encode(out));
        out.put_field(SEGMENTS, |out| out.extend_from_slice(segments));
        out.put_field(HASH, |out| out.put_varint(HASH_ID));
        Summary::encode_all(summaries, SUMMARIES, &mut out);
        if !commits.frames.is_empty() {
            out.put_field(COMMITS, |out| commits.encode(out));
        }
        out
    }

    /// Where its blocks and segments end.
    pub(super) fn versions_end(&self) -> u64 {
        self.commits
            .as_ref()
            .and_then(|index| index.frames.first())
            .map_or(self.offset, |frame| frame.1.offset)
    }

    pub(super) fn encode_footer(out: &mut Vec<u8>, root: Extent) {
        let start = out.len();
        out.put_u64(root.offset);
        out.put_u32(root.len);
        out.extend_from_slice(&MAGIC);
        out.put_u32(FORMAT_VERSION);
        out.put_checksum(start);
    }

    /// Reads the root of a file that is meant to have `size` bytes.
    pub(super) fn read(file: &Handle, size: u64) -> Result<Self> {
        let Some(footer_at) = size.checked_sub(FOOTER_BYTES as u64) else {
            return Err(Error::corruption(file.path(), 0, "the file is too short to be a table"));
        };
        let mut footer = [0; FOOTER_BYTES];
        file.read_exact(&mut footer, footer_at)?;
        let extent =
            decode_footer(&footer, footer_at).map_err(|error| error.at(file.path(), footer_at))?;
        let mut bytes = vec![0; extent.len as usize];
        file.read_exact(&mut bytes, extent.offset)?;
        let fingerprint = Fingerprint::ending(&bytes, extent.offset);
        let root = frame::decode(&bytes)
            .and_then(|bytes| Self::decode(&bytes, extent.offset, fingerprint));
        root.map_err(|error| error.at(file.path(), extent.offset))
    }

    fn decode(bytes: &[u8], offset: u64, fingerprint: Fingerprint) -> Decoded<Self> {
        let (mut fields, mut meta, mut segments) = (Decoder(bytes), None, None);
        let (mut summaries, mut commits) = (Decoder(&[]), None);
        while let Some((tag, mut field)) = fields.field()? {
            match tag {
                META => meta = Some(TableMeta::decode(field)?),
                SEGMENTS => segments = Some(field),
                SUMMARIES => summaries = field,
                COMMITS => commits = Some(CommitIndex::decode(field)?),
                HASH => match field.varint()? {
                    HASH_ID => {}
                    other => return Err(DecodeError::Unknown("filter hash", other)),
                },
                _ => skip_unknown(tag)?,
            }
        }
        let (meta, segments) = meta
            .zip(segments)
            .ok_or(DecodeError::Damaged("a root lacks its description or its index"))?;
        Ok(Self {
            meta,
            segments: Index::decode(segments, summaries)?,
            commits,
            offset,
            fingerprint,
        })
    }
}

fn decode_footer(footer: &[u8], footer_at: u64) -> Decoded<Extent> {
    let mut footer = Decoder(strip_checksum(footer)?);
    let extent = Extent { offset: footer.u64()?, len: footer.u32()? };
    ensure(footer.array()? == MAGIC, "this is not a table")?;
    check_version(footer.u32()?)?;
    ensure(
        extent.offset.checked_add(extent.len.into()) == Some(footer_at),
        "the root is not where the footer says",
    )?;
    Ok(extent)
}

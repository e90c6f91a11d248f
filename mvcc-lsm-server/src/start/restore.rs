//! The data that a new cluster starts from.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use mini_mvcc_lsm::Options;
use prost::Message;
use sha2::{Digest, Sha256};

use crate::kv::{self, Data};
use crate::limits;
use crate::raft::Log;
use crate::record::{Content, Pending, Piece, Position};
use crate::serve::{DIGEST_BYTES, SECTOR_BYTES};
use crate::store::{Checkpoint, Directory, Store, Unpacker, check_unchanged};

const NOT_OURS: &str = "it is not a snapshot of this server. etcd's own have another format; copy those keys with `etcdctl make-mirror`";
const CUT_SHORT: &str = "the snapshot is cut short";

/// Opens the directory's store on what `source` holds. The source is only read.
pub(super) fn restore(
    source: &Path,
    directory: &Arc<Directory>,
    options: &Options,
) -> Result<Store> {
    let source = source.canonicalize()?;
    let is_a_member =
        |path: &&Path| ["data", "log"].iter().all(|it| path.join(it).join("MANIFEST").exists());
    let around = source.parent().filter(|_| source.ends_with("data"));
    let member = [&*source]
        .into_iter()
        .chain(around)
        .find(is_a_member)
        .map(Directory::open_read_only)
        .transpose()?;
    let checkpoint = match &member {
        Some(member) => Checkpoint {
            pending: member.pending()?.unwrap_or_default(),
            ..from_database(&member.data(), directory, options)?
        },
        None if source.is_dir() => from_database(&source, directory, options)?,
        None => from_snapshot(&source, directory)?,
    };
    directory.install(checkpoint.folder.path(), &checkpoint.pending)?;
    let store = Store::open(directory.clone(), options.clone())?;
    // A member's data is not synced with each write, so the last ones may be in its log alone.
    if let Some(member) = member {
        tracing::info!(entries = Log::replay(&member, &store)?, "replayed the end of the log");
    }
    Ok(store)
}

fn from_database(path: &Path, directory: &Directory, options: &Options) -> Result<Checkpoint> {
    let (source, folder) = (options.clone().read_only(true).open(path)?, directory.temporary()?);
    if let Some(state) = source.find_keyspace(Data::STATE) {
        check_unchanged(
            &source,
            Position::decode(state.get(Data::POSITION)?.unwrap_or_default())?,
        )?;
        source.checkpoint(folder.path())?;
    } else {
        let data = Data::open(options, folder.path())?;
        kv::import(&source, &data)?;
        data.db.close()?;
        for pin in source.pins() {
            tracing::warn!(
                pin = pin.name,
                timestamp = pin.ts,
                "a server has no pins, so this one stays behind"
            );
        }
    }
    Ok(Checkpoint { folder, pending: Pending::default() })
}

fn from_snapshot(path: &Path, directory: &Directory) -> Result<Checkpoint> {
    let (mut file, mut digest) = (BufReader::new(File::open(path)?), Sha256::new());
    let mut unpacker = Unpacker::new(directory.temporary()?);
    let first = read_piece(&mut file, &mut digest)
        .ok()
        .filter(|it| matches!(it.content, Some(Content::Format(_))));
    let mut piece = first.context(NOT_OURS)?;
    let checkpoint = loop {
        match unpacker.add(piece)? {
            Some(checkpoint) => break checkpoint,
            None => piece = read_piece(&mut file, &mut digest)?,
        }
    };
    let mut rest = Vec::new();
    file.take((SECTOR_BYTES + DIGEST_BYTES) as u64).read_to_end(&mut rest)?;
    let (zeros, stored) = rest.split_last_chunk::<DIGEST_BYTES>().context(CUT_SHORT)?;
    digest.update(zeros);
    ensure!(digest.finalize()[..] == *stored, "the snapshot's checksum does not match");
    Ok(checkpoint)
}

fn read_piece(file: &mut impl BufRead, digest: &mut Sha256) -> Result<Piece> {
    let mut prefix = Vec::new();
    while prefix.last().is_none_or(|byte| byte & 0x80 != 0) && prefix.len() < 10 {
        prefix.push(file.bytes().next().context(CUT_SHORT)??);
    }
    let length = prost::decode_length_delimiter(&prefix[..])
        .ok()
        .filter(|&length| length <= limits::RESPONSE_BYTES);
    let mut bytes = vec![0; length.context("the snapshot is damaged")?];
    file.read_exact(&mut bytes).context(CUT_SHORT)?;
    digest.update(&prefix);
    digest.update(&bytes);
    Piece::decode(Bytes::from(bytes)).context("the snapshot is damaged")
}

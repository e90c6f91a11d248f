//! A checkpoint as a sequence of pieces, for another member or for a backup.
//!
//! Two checkpoints may hold different bytes under one name, so every piece is sent every time, and is written
//! into a new folder.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::PathBuf;

use crc32fast::Hasher;
use tempfile::TempDir;

use super::Checkpoint;
use super::directory::{about, sync_folder};
use crate::error::{Error, Result};
use crate::record::{Content, End, FORMAT, FilePart, Piece};

const PART_BYTES: u64 = 1 << 20;

/// A file that is being read or written, and the checksum of its bytes so far.
struct Open {
    name: String,
    path: PathBuf,
    file: File,
    checksum: Hasher,
}

pub struct Packer {
    /// Until its end has been given out.
    checkpoint: Option<Checkpoint>,
    names: Vec<String>,
    open: Option<Open>,
    pieces: u64,
    /// Of the files.
    pub bytes_left: u64,
}

impl Packer {
    pub fn new(checkpoint: Checkpoint) -> Result<Self> {
        let (folder, mut names, mut bytes_left) = (checkpoint.folder.path(), Vec::new(), 0);
        for entry in fs::read_dir(folder).map_err(about(folder))? {
            let entry = entry.map_err(about(folder))?;
            bytes_left += entry.metadata().map_err(about(&entry.path()))?.len();
            names.push(entry.file_name().to_string_lossy().into_owned());
        }
        Ok(Self { checkpoint: Some(checkpoint), names, open: None, pieces: 0, bytes_left })
    }

    pub fn next_piece(&mut self) -> Result<Option<Piece>> {
        let Some(checkpoint) = &self.checkpoint else { return Ok(None) };
        let content = if self.pieces == 0 {
            Content::Format(FORMAT)
        } else if let Some(open) = self.open.take() {
            self.read_on(open)?
        } else if let Some(name) = self.names.pop() {
            let path = checkpoint.folder.path().join(&name);
            let file = File::open(&path).map_err(about(&path))?;
            self.read_on(Open { name, path, file, checksum: Hasher::new() })?
        } else {
            Content::End(End {
                parts: self.pieces - 1,
                pending: self.checkpoint.take().map(|it| it.pending),
            })
        };
        self.pieces += 1;
        Ok(Some(Piece { content: Some(content) }))
    }

    fn read_on(&mut self, mut open: Open) -> Result<Content> {
        let mut data = Vec::with_capacity(PART_BYTES as usize);
        let read =
            (&open.file).take(PART_BYTES).read_to_end(&mut data).map_err(about(&open.path))? as u64;
        open.checksum.update(&data);
        self.bytes_left = self.bytes_left.saturating_sub(read);
        let part = FilePart {
            name: open.name.clone(),
            data: data.into(),
            checksum: open.checksum.clone().finalize(),
        };
        self.open = (read == PART_BYTES).then_some(open);
        Ok(Content::File(part))
    }
}

pub struct Unpacker {
    /// Until the checkpoint is whole.
    folder: Option<TempDir>,
    open: Option<Open>,
    pieces: u64,
}

impl Unpacker {
    pub fn new(folder: TempDir) -> Self {
        Self { folder: Some(folder), open: None, pieces: 0 }
    }

    /// Gives the checkpoint after its last piece.
    pub fn add(&mut self, piece: Piece) -> Result<Option<Checkpoint>> {
        self.pieces += 1;
        match (self.pieces, piece.content) {
            (1, Some(Content::Format(FORMAT))) => Ok(None),
            (1, Some(Content::Format(other))) => {
                Err(damaged(&format!("has the format {other}, which this version does not know")))
            }
            (2.., Some(Content::File(part))) => self.write(&part).map(|()| None),
            (pieces @ 2.., Some(Content::End(End { parts, pending: Some(pending) })))
                if parts == pieces - 2 =>
            {
                self.finish_file()?;
                let folder = self.folder.take().ok_or_else(out_of_order)?;
                sync_folder(folder.path())?;
                Ok(Some(Checkpoint { folder, pending }))
            }
            _ => Err(out_of_order()),
        }
    }

    fn write(&mut self, FilePart { name, data, checksum }: &FilePart) -> Result<()> {
        let mut open = match self.open.take_if(|open| open.name == *name) {
            Some(open) => open,
            None => self.finish_file().and_then(|()| self.create(name))?,
        };
        open.checksum.update(data);
        if open.checksum.clone().finalize() != *checksum {
            return Err(damaged(&format!("has a wrong checksum in {name}")));
        }
        open.file.write_all(data).map_err(about(&open.path))?;
        self.open = Some(open);
        Ok(())
    }

    fn create(&self, name: &str) -> Result<Open> {
        let is_plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '.');
        if !is_plain {
            return Err(damaged(&format!("names the file {name:?}, which no database has")));
        }
        let path = self.folder.as_ref().ok_or_else(out_of_order)?.path().join(name);
        let file = File::create_new(&path).map_err(about(&path))?;
        Ok(Open { name: name.to_owned(), path, file, checksum: Hasher::new() })
    }

    fn finish_file(&mut self) -> Result<()> {
        self.open.take().map_or(Ok(()), |open| open.file.sync_data().map_err(about(&open.path)))
    }
}

fn damaged(what: &str) -> Error {
    Error::Damaged(format!("the snapshot {what}"))
}

fn out_of_order() -> Error {
    damaged("lacks a piece, or has one out of order")
}

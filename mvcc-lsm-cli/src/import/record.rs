//! A put or a delete, and its form in temporary files.

use std::io::{self, Read, Write};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

/// In the place of a length.
const ABSENT: u64 = u64::MAX;

pub struct Record {
    /// The keyspace's number among those of the file.
    pub keyspace: usize,
    pub key: Vec<u8>,
    /// Rises from row to row, also among those that share a line.
    pub order: u64,
    /// The line of the input that it came from.
    pub line: u64,
    /// `None` deletes.
    pub value: Option<Vec<u8>>,
    /// The deadline that the input gives the value.
    pub expires: Option<SystemTime>,
}

/// A record without its value: keyspace, key and order. Records are sorted by it.
pub type Head = (usize, Vec<u8>, u64);

impl Record {
    pub fn is_of(&self, keyspace: usize, key: &[u8]) -> bool {
        self.keyspace == keyspace && self.key == key
    }

    /// About how much memory it takes.
    pub fn footprint(&self) -> usize {
        self.key.capacity() + self.value.as_ref().map_or(0, Vec::capacity) + 2 * size_of::<Self>()
    }

    pub fn write(&self, file: &mut impl Write) -> io::Result<()> {
        write_bytes(file, Some(&self.key))?;
        write_number(file, self.keyspace as u64)?;
        write_number(file, self.order)?;
        write_number(file, self.line)?;
        write_time(file, self.expires)?;
        write_bytes(file, self.value.as_deref())
    }

    /// Ends a series of records.
    pub fn write_end(file: &mut impl Write) -> io::Result<()> {
        write_bytes(file, None)
    }

    /// The next record's head. The rest is left for [`read_rest`](Self::read_rest).
    pub fn read_head(file: &mut impl Read) -> io::Result<Option<Head>> {
        let Some(key) = read_bytes(file)? else { return Ok(None) };
        Ok(Some((read_number(file)? as usize, key, read_number(file)?)))
    }

    pub fn read_rest((keyspace, key, order): Head, file: &mut impl Read) -> io::Result<Self> {
        let (line, expires) = (read_number(file)?, read_time(file)?);
        Ok(Self { keyspace, key, order, line, value: read_bytes(file)?, expires })
    }

    pub fn read(file: &mut impl Read) -> io::Result<Option<Self>> {
        Self::read_head(file)?.map(|head| Self::read_rest(head, file)).transpose()
    }
}

pub fn write_number(file: &mut impl Write, number: u64) -> io::Result<()> {
    file.write_all(&number.to_le_bytes())
}

pub fn read_number(file: &mut impl Read) -> io::Result<u64> {
    let mut bytes = [0; 8];
    file.read_exact(&mut bytes).map(|()| u64::from_le_bytes(bytes))
}

/// To the millisecond, as the database keeps it. It is shifted by 1, so that 0 stands for none.
pub fn write_time(file: &mut impl Write, time: Option<SystemTime>) -> io::Result<()> {
    let millis = |time: SystemTime| time.duration_since(UNIX_EPOCH).unwrap_or_default().as_millis();
    write_number(file, time.map_or(0, |time| millis(time) as u64 + 1))
}

pub fn read_time(file: &mut impl Read) -> io::Result<Option<SystemTime>> {
    Ok(read_number(file)?.checked_sub(1).map(|millis| UNIX_EPOCH + Duration::from_millis(millis)))
}

pub fn write_bytes(file: &mut impl Write, bytes: Option<&[u8]>) -> io::Result<()> {
    write_number(file, bytes.map_or(ABSENT, |bytes| bytes.len() as u64))?;
    file.write_all(bytes.unwrap_or_default())
}

pub fn read_bytes(file: &mut impl Read) -> io::Result<Option<Vec<u8>>> {
    let length = read_number(file)?;
    if length == ABSENT {
        return Ok(None);
    }
    let mut bytes = vec![0; length as usize];
    file.read_exact(&mut bytes).map(|()| Some(bytes))
}

//! What Linux knows about this process and its files. Every engine is measured by the same counters.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result};
use tempfile::TempDir;

/// The bytes in a mebibyte.
pub const MIB: f64 = (1 << 20) as f64;

/// The most memory that this process has had resident, in MiB.
pub fn peak_memory() -> Result<f64> {
    peak_memory_of(std::process::id())
}

/// The same for any process.
pub fn peak_memory_of(process: u32) -> Result<f64> {
    Ok(number(&format!("/proc/{process}/status"), "VmHWM")? as f64 / 1024.0)
}

/// Has the peak start again from what is resident now, and returns that in MiB.
pub fn reset_peak_memory() -> Result<f64> {
    fs::write("/proc/self/clear_refs", "5").context("writing /proc/self/clear_refs")?;
    peak_memory()
}

/// The bytes that this process has written.
#[derive(Clone, Copy, Debug)]
pub struct Written {
    by_calls: u64,
    in_pages: u64,
}

impl Written {
    /// The counts so far.
    pub fn now() -> Result<Self> {
        let io = |name| number("/proc/self/io", name);
        Ok(Self { by_calls: io("wchar")?, in_pages: io("write_bytes")? })
    }

    /// The larger of the two counts: one misses mapped files, the other filesystems in memory.
    pub fn since(self, earlier: Self) -> u64 {
        (self.by_calls - earlier.by_calls).max(self.in_pages - earlier.in_pages)
    }
}

/// How many descriptors this process has open.
pub fn open_descriptors() -> Result<usize> {
    Ok(fs::read_dir("/proc/self/fd").context("listing /proc/self/fd")?.count())
}

/// The processor, cores, memory and kernel, in one line.
pub fn hardware() -> Result<String> {
    let processor = field("/proc/cpuinfo", "model name")?;
    Ok(format!(
        "{}, {} cores, {:.0} GiB, Linux {}",
        processor.as_deref().unwrap_or(std::env::consts::ARCH),
        std::thread::available_parallelism()?,
        number("/proc/meminfo", "MemTotal")? as f64 / MIB,
        fs::read_to_string("/proc/sys/kernel/osrelease")?.trim(),
    ))
}

/// A new directory in `parent` that is removed on drop.
pub fn scratch(parent: &Path) -> Result<TempDir> {
    let dir = tempfile::Builder::new().prefix("mvcc-lsm-bench-").tempdir_in(parent);
    dir.with_context(|| format!("creating a directory in {}", parent.display()))
}

/// The length of the files in `dir`, which an engine may be deleting meanwhile.
pub fn directory_bytes(dir: &Path) -> Result<u64> {
    let sizes = fs::read_dir(dir)?.map(|entry| match entry?.metadata() {
        Ok(metadata) => Ok(metadata.len()),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(0),
        Err(error) => Err(error.into()),
    });
    sizes.sum()
}

/// Copies a directory and syncs the copy, so that its write-back does not disturb what comes next.
pub fn copy_directory(from: &Path, to: &Path) -> Result<()> {
    fs::create_dir_all(to)?;
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let target = to.join(entry.file_name());
        if entry.file_type()?.is_dir() {
            copy_directory(&entry.path(), &target)?;
        } else {
            fs::copy(entry.path(), &target)?;
            fs::File::open(&target)?.sync_all()?;
        }
    }
    Ok(())
}

fn field(path: &str, name: &str) -> Result<Option<String>> {
    let text = fs::read_to_string(path).with_context(|| format!("reading {path}"))?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    Ok(fields.find(|(key, _)| key.trim() == name).map(|(_, value)| value.trim().to_owned()))
}

fn number(path: &str, name: &str) -> Result<u64> {
    let value = field(path, name)?.with_context(|| format!("{path} has no {name}"))?;
    Ok(value.trim_end_matches(" kB").parse()?)
}

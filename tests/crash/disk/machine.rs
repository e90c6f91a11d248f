//! A running machine: an image, the locks of its processes, and the controls that tests hold.

use std::collections::{BTreeSet, VecDeque};
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::thread::{self, ThreadId};
use std::time::{Duration, SystemTime};
use std::{fmt, mem, panic};

use fastrand::Rng;
use mini_mvcc_lsm::testing::Clock;
use parking_lot::Mutex;

use super::faults::{Call, Fate, Fault, INJECTED, Injector, Op, injected};
use super::image::{Image, Inode};

/// Clones share one disk. Booting a second disk from [`image`](Self::image) is a killed process:
/// the locks are gone, and what was not synced is still at risk.
#[derive(Clone)]
pub struct Disk(pub(super) Arc<Mutex<Machine>>, Caller);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Caller {
    UnderTest,
    /// Its calls are neither counted nor made to fail.
    Bystander,
}

/// The disk right after a call that may have changed it.
#[derive(Clone)]
pub struct Frame {
    pub call: Call,
    pub image: Image,
    /// Whether the call was a sync that the [`SyncFilter`] refused.
    pub was_ignored: bool,
    pub has_failed: bool,
}

/// Asked about each sync, on the thread that makes it. The disk ignores those that it refuses.
pub type SyncFilter = Arc<dyn Fn() -> bool + Send + Sync>;

/// Runs on the thread that makes a call, while other threads can use the disk.
pub type CallHook = Arc<dyn Fn(&Call) + Send + Sync>;

/// Something that an operator does to the disk.
pub type Mistake = fn(&mut Image) -> io::Result<()>;

pub(super) struct Machine {
    pub image: Image,
    pub locks: BTreeSet<Inode>,
    pub rng: Rng,
    pub booted_by: ThreadId,
    /// Whether writes are sometimes short without any failure, as the interface allows.
    pub splits_writes: bool,
    pub has_hard_links: bool,
    sync_filter: Option<SyncFilter>,
    hook: Option<CallHook>,
    has_just_ignored_a_sync: bool,
    injector: Injector,
    calls: Vec<Call>,
    failed: Vec<Call>,
    first_failure: usize,
    has_struck: bool,
    frames: Option<Vec<Frame>>,
    future: VecDeque<Image>,
    /// With the number of the call that it comes before.
    mistake: Option<(usize, Mistake)>,
}

impl Disk {
    pub fn boot(mut image: Image, seed: u64) -> Self {
        image.range_locks.clear();
        Self::beside_writer(image, seed)
    }

    /// The disk as another process finds it while the writer stands still, and still holds its locks.
    pub fn beside_writer(image: Image, seed: u64) -> Self {
        Self(
            Arc::new(Mutex::new(Machine {
                image,
                locks: BTreeSet::new(),
                rng: Rng::with_seed(seed),
                booted_by: thread::current().id(),
                splits_writes: false,
                has_hard_links: true,
                sync_filter: None,
                hook: None,
                has_just_ignored_a_sync: false,
                injector: Injector::default(),
                calls: Vec::new(),
                failed: Vec::new(),
                first_failure: 0,
                has_struck: false,
                frames: None,
                future: VecDeque::new(),
                mistake: None,
            })),
            Caller::UnderTest,
        )
    }

    pub fn empty() -> Self {
        Self::boot(Image::default(), 0)
    }

    /// The same disk, for a second process that no fault strikes.
    pub fn for_bystander(&self) -> Self {
        Self(self.0.clone(), Caller::Bystander)
    }

    pub fn image(&self) -> Image {
        self.0.lock().image.clone()
    }

    /// Goes back to `image`, and forgets the frames that have not been taken. The clock does not go back.
    pub fn restart_from(&self, mut image: Image) {
        image.time = image.time.max(self.now());
        image.range_locks.clear();
        self.take_frames();
        self.0.lock().image = image;
    }

    /// Nothing else moves the clock.
    pub fn pass_time(&self, duration: Duration) {
        self.0.lock().image.time += duration;
    }

    /// Keeps a [`Frame`] of each change from now on, and splits some writes so that frames show
    /// them half done.
    pub fn record(&self) {
        let mut machine = self.0.lock();
        machine.frames = Some(Vec::new());
        machine.splits_writes = true;
    }

    pub fn frame_count(&self) -> usize {
        self.0.lock().frames.as_ref().map_or(0, Vec::len)
    }

    pub fn take_frames(&self) -> Vec<Frame> {
        self.0.lock().frames.as_mut().map(mem::take).unwrap_or_default()
    }

    /// Plays another process's changes: some calls find the disk a few images further on.
    pub fn play(&self, images: impl IntoIterator<Item = Image>) {
        self.0.lock().future = images.into_iter().collect();
    }

    pub fn images_to_play(&self) -> usize {
        self.0.lock().future.len()
    }

    /// From now on, as if every other directory were on another filesystem.
    pub fn refuse_hard_links(&self) {
        self.0.lock().has_hard_links = false;
    }

    pub fn filter_syncs(&self, filter: SyncFilter) {
        self.0.lock().sync_filter = Some(filter);
    }

    pub fn before_each_call(&self, hook: CallHook) {
        self.0.lock().hook = Some(hook);
    }

    /// Strikes the first call that `trigger` picks and that `fault` applies to.
    pub fn inject(&self, fault: Fault, trigger: impl FnMut(&Call) -> bool + Send + 'static) {
        self.0.lock().injector = Injector::Armed(fault, Box::new(trigger));
    }

    /// Makes `mistake` after this many more calls.
    pub fn meddle(&self, spared: usize, mistake: Mistake) {
        let mut machine = self.0.lock();
        machine.mistake = Some((machine.calls.len() + spared, mistake));
    }

    pub fn mend(&self) {
        self.0.lock().injector = Injector::Healthy;
    }

    /// Mends the disk if all that it lacks is descriptors, which reads need too.
    pub fn return_descriptors(&self) {
        let injector = &mut self.0.lock().injector;
        if matches!(injector, Injector::OutOfDescriptors) {
            *injector = Injector::Healthy;
        }
    }

    pub fn has_struck(&self) -> bool {
        self.0.lock().has_struck
    }

    pub fn calls(&self) -> Vec<Call> {
        self.0.lock().calls.clone()
    }

    pub fn call_count(&self) -> usize {
        self.0.lock().calls.len()
    }

    /// The calls that were made to fail since this was last asked.
    pub fn take_failed(&self) -> Vec<Call> {
        mem::take(&mut self.0.lock().failed)
    }

    /// Where the first of the latest [failed calls](Self::take_failed) is among all calls.
    pub fn first_failure(&self) -> usize {
        self.0.lock().first_failure
    }

    /// Makes one call. `effect` runs unless the call fails outright.
    pub(super) fn call<T>(
        &self,
        op: Op,
        path: &Path,
        effect: impl FnOnce(&mut Machine, Fate) -> io::Result<T>,
    ) -> io::Result<T> {
        let call = Call { op, path: path.to_owned() };
        let hook = self.0.lock().hook.clone();
        hook.into_iter().for_each(|hook| hook(&call));
        let machine = &mut *self.0.lock();
        machine.play_some();
        let mut fate = Fate::Succeeds;
        if self.1 == Caller::UnderTest {
            if let Some((_, mistake)) =
                machine.mistake.take_if(|(at, _)| *at == machine.calls.len())
            {
                mistake(&mut machine.image)?;
                machine.has_struck = true;
            }
            machine.calls.push(call.clone());
            fate = machine.injector.fate_of(&call);
        }
        machine.has_struck |= fate != Fate::Succeeds;
        if !matches!(fate, Fate::Succeeds | Fate::WritesHalf | Fate::Interrupted) {
            if machine.failed.is_empty() {
                machine.first_failure = machine.calls.len() - 1;
            }
            machine.failed.push(call.clone());
        }
        let result = match fate {
            Fate::Panics => panic::resume_unwind(Box::new(INJECTED.to_owned())),
            Fate::Interrupted => return Err(ErrorKind::Interrupted.into()),
            Fate::Fails(kind) if op == Op::Sync => effect(machine, fate).and(Err(injected(kind))),
            Fate::Fails(kind) => return Err(injected(kind)),
            Fate::FailsAfterEffect => effect(machine, fate).and(Err(injected(ErrorKind::Other))),
            Fate::Succeeds | Fate::WritesHalf => effect(machine, fate),
        };
        if let Some(frames) = machine.frames.as_mut().filter(|_| !op.only_reads()) {
            let was_ignored = mem::take(&mut machine.has_just_ignored_a_sync);
            frames.push(Frame {
                call,
                image: machine.image.clone(),
                was_ignored,
                has_failed: result.is_err(),
            });
        }
        result
    }
}

impl Machine {
    pub fn honours_sync(&mut self) -> bool {
        self.has_just_ignored_a_sync = self.sync_filter.as_ref().is_some_and(|honours| !honours());
        !self.has_just_ignored_a_sync
    }

    fn play_some(&mut self) {
        if !self.future.is_empty() && self.rng.u8(..6) == 0 {
            let most = [2, 8, 32][self.rng.usize(..3)].min(self.future.len());
            if let Some(image) = self.future.drain(..self.rng.usize(..=most)).next_back() {
                self.image = image;
            }
        }
    }
}

impl Clock for Disk {
    fn now(&self) -> SystemTime {
        self.0.lock().image.time
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Disk")
    }
}

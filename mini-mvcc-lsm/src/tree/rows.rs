//! The rows that one reader sees: for each key its newest version there, unless that is deleted or
//! has expired.

use std::sync::Arc;

use super::{Gaps, RangeDelete, RangeDeletes, Tree, Versions};
use crate::base::clock::Millis;
use crate::base::entry::{Entry, Kind, Put};
use crate::base::error::{Error, Result};
use crate::base::key::{ReadAt, Timestamp, compare_keys, first_of};
use crate::base::range::KeyRange;
use crate::table::ReadPlan;

/// After passing this many versions of one key, or keys of one deleted range, a seek is worth its cost.
const STEPS_BEFORE_SEEKING: usize = 16;

pub(crate) struct Rows {
    tree: Arc<Tree>,
    versions: Versions,
    range: KeyRange,
    at: ReadAt,
    place: Place,
    /// What made it `Failed`.
    failure: Result<()>,
    key: Vec<u8>,
    kind: Kind,
    /// The rest of the row's version. Only used going backwards, where `versions` has to move past it.
    behind: (Timestamp, Vec<u8>),
    covers: Option<CoverCache>,
    gaps: Option<Gaps>,
}

#[derive(Clone, Copy)]
enum Place {
    Fresh,
    BeforeStart,
    /// On a row, and `versions` is on its version.
    Forward,
    /// On a row, and `versions` is on the key before it.
    Backward,
    PastEnd,
    Failed,
}

impl Rows {
    pub(crate) fn new(tree: &Arc<Tree>, range: KeyRange, at: ReadAt) -> Self {
        let deletes = &tree.range_deletes;
        let covers = (!deletes.is_empty()).then(|| CoverCache {
            deletes: deletes.clone(),
            cover: None,
            passed: 0,
        });
        let versions = tree.versions(&range, ReadPlan::state_at(at.ts));
        Self {
            tree: tree.clone(),
            versions,
            range,
            at,
            place: Place::Fresh,
            failure: Ok(()),
            key: Vec::new(),
            kind: Kind::Delete,
            behind: (0, Vec::new()),
            covers,
            gaps: None,
        }
    }

    /// Has it leap over the gaps that are known, and remember those that it finds. Its timestamp must be published.
    pub(crate) fn with_gaps(self, gaps: Gaps) -> Self {
        Self { gaps: Some(gaps), ..self }
    }

    /// The put that it is on.
    #[inline(always)]
    pub(crate) fn entry(&self) -> Option<Entry<'_>> {
        match self.place {
            Place::Forward => self.versions.entry(),
            Place::Backward => Some(self.entry_behind()),
            _ => None,
        }
    }

    #[inline]
    pub(crate) fn key(&self) -> Option<&[u8]> {
        matches!(self.place, Place::Forward | Place::Backward).then_some(&self.key)
    }

    /// Whether it is on a row whose value lies in a value file.
    #[inline(always)]
    pub(crate) fn is_on_reference(&self) -> bool {
        self.kind.is_reference() && self.key().is_some()
    }

    /// The value of the row that it is on.
    pub(crate) fn load(&self) -> Result<Option<Put>> {
        self.entry().map(|entry| self.tree.load_in_passing(entry.into())).transpose()
    }

    fn entry_behind(&self) -> Entry<'_> {
        let (ts, value) = &self.behind;
        Entry { key: &self.key, ts: *ts, kind: self.kind, value }
    }

    pub(crate) fn is_past_end(&self) -> bool {
        matches!(self.place, Place::PastEnd)
    }

    pub(crate) fn leave_forwards(&mut self) {
        self.place = Place::PastEnd;
    }

    /// Makes steps give `error` until the next seek.
    pub(crate) fn fail(&mut self, error: &Error) {
        (self.place, self.failure) = (Place::Failed, Err(error.clone()));
    }

    /// Moves to the first row at or above `key`.
    pub(crate) fn seek(&mut self, key: &[u8]) -> Result<()> {
        let ahead = |range: &KeyRange| range.intersection(&(key..).into());
        if !self.start_with_leap(ahead, true)? {
            self.versions.seek(first_of(key.max(self.range.start())))?;
        }
        self.settle_forward()?;
        self.end_gap(|range| Some(ahead(range)), true);
        Ok(())
    }

    /// Moves to the last row below `end`, or the last of all.
    pub(crate) fn seek_before(&mut self, end: Option<&[u8]>) -> Result<()> {
        let ahead = |range: &KeyRange| {
            range.intersection(&end.map(|end| (..end).into()).unwrap_or_default())
        };
        if !self.start_with_leap(ahead, false)? {
            self.versions.seek_before([end, self.range.end()].into_iter().flatten().min())?;
        }
        self.settle_backward()?;
        self.end_gap(|range| Some(ahead(range)), false);
        Ok(())
    }

    #[inline]
    pub(crate) fn next(&mut self) -> Result<()> {
        if matches!(self.place, Place::Forward) {
            self.versions.next()?;
            // The usual case: the very next version is the next row.
            if let Some(Entry { key, ts, kind: Kind::Put, .. }) = self.versions.entry()
                && ts <= self.at.ts
                && self.covers.is_none()
                && compare_keys(key, &self.key).is_ne()
                && self.range.ends_after(key)
            {
                self.key.clear();
                self.key.extend_from_slice(key);
                self.kind = Kind::Put;
                return Ok(());
            }
        }
        self.search_forward()
    }

    /// If it was on a row, `versions` has moved one on from there.
    #[inline(never)]
    fn search_forward(&mut self) -> Result<()> {
        match self.place {
            Place::Forward => self.leave_key()?,
            Place::Backward => self.versions.seek((&self.key, 0))?,
            Place::Fresh | Place::BeforeStart => return self.seek(&[]),
            Place::PastEnd => return Ok(()),
            Place::Failed => return self.failure.clone(),
        }
        self.settle_forward()?;
        self.end_gap(|_| None, true);
        Ok(())
    }

    pub(crate) fn prev(&mut self) -> Result<()> {
        match self.place {
            Place::Backward => {}
            Place::Forward => self.versions.seek_before(Some(&self.key))?,
            Place::Fresh | Place::PastEnd => return self.seek_before(None),
            Place::BeforeStart => return Ok(()),
            Place::Failed => return self.failure.clone(),
        }
        self.settle_backward()?;
        self.end_gap(|_| None, false);
        Ok(())
    }

    /// Says whether it has placed `versions`.
    #[inline]
    fn start_with_leap(
        &mut self,
        ahead: impl FnOnce(&KeyRange) -> KeyRange,
        forward: bool,
    ) -> Result<bool> {
        let Some(gaps) = &mut self.gaps else { return Ok(false) };
        gaps.abandon();
        if gaps.knows_any() { self.leap(&ahead(&self.range), forward) } else { Ok(false) }
    }

    /// Moves `versions` past the keys at the near edge of `ahead` that are known to have no row, and says
    /// whether there were any.
    fn leap(&mut self, ahead: &KeyRange, forward: bool) -> Result<bool> {
        let rest = self.gaps.as_mut().map(|gaps| gaps.leap(&self.tree, ahead, self.at, forward));
        match rest.transpose()?.flatten() {
            None => return Ok(false),
            Some(rest) if rest.is_empty() => self.versions.clear(),
            Some(rest) if forward => self.versions.seek(first_of(rest.start()))?,
            Some(rest) => self.versions.seek_before(rest.end())?,
        }
        Ok(true)
    }

    /// Having passed `self.key`, which has no row, tries now and then to leap over more such keys.
    fn pass_dead_key(&mut self, deadline: Option<Millis>, forward: bool) -> Result<()> {
        self.skip_deleted_range()?;
        if self.gaps.as_mut().is_some_and(|gaps| gaps.pass(&self.key, deadline, self.at))
            && let Some(Entry { key, .. }) = self.versions.entry()
        {
            let ahead =
                self.range.intersection(&if forward { (key..).into() } else { (..=key).into() });
            self.leap(&ahead, forward)?;
        }
        Ok(())
    }

    /// `ahead` gives the keys that lay ahead when it was entered, if that is known.
    #[inline(always)]
    fn end_gap(&mut self, ahead: impl FnOnce(&KeyRange) -> Option<KeyRange>, forward: bool) {
        if let Some(gaps) = self.gaps.as_mut().filter(|gaps| gaps.is_in_gap()) {
            let row =
                matches!(self.place, Place::Forward | Place::Backward).then_some(&self.key[..]);
            let ahead = gaps.is_long().then(|| ahead(&self.range)).flatten();
            gaps.end(&self.tree, (ahead, &self.range), row, self.at, forward);
        }
    }

    /// Moves `versions` past the rest of `self.key`.
    #[inline(always)]
    fn leave_key(&mut self) -> Result<()> {
        if self.versions.entry().is_some_and(|entry| compare_keys(entry.key, &self.key).is_eq()) {
            self.versions.forward_to((&self.key, 0))?;
        }
        Ok(())
    }

    /// Finds the next row, from the first version of some key. The range's end is checked before
    /// anything is skipped, so deletes beyond it cost nothing.
    #[inline(always)]
    fn settle_forward(&mut self) -> Result<()> {
        while let Some(entry) =
            self.versions.entry().filter(|entry| self.range.ends_after(entry.key))
        {
            self.key.clear();
            self.key.extend_from_slice(entry.key);
            self.kind = entry.kind;
            let (ts, has_value) = (entry.ts, entry.has_value_at(self.at.time));
            if ts > self.at.ts {
                self.versions.forward_to((&self.key, self.at.ts))?;
            } else if has_value && !self.is_range_deleted(ts) {
                self.place = Place::Forward;
                return Ok(());
            } else {
                let deadline = self.versions.entry().and_then(|entry| entry.deadline());
                self.versions.next()?;
                self.leave_key()?;
                self.pass_dead_key(deadline, true)?;
            }
        }
        self.place = Place::PastEnd;
        Ok(())
    }

    /// Finds the previous row, from the last version of some key.
    fn settle_backward(&mut self) -> Result<()> {
        while let Some(entry) =
            self.versions.entry().filter(|entry| !self.range.starts_after(entry.key))
        {
            self.key.clear();
            self.key.extend_from_slice(entry.key);
            let has_version = self.read_key_backward()?;
            if has_version
                && self.entry_behind().has_value_at(self.at.time)
                && !self.is_range_deleted(self.behind.0)
            {
                self.place = Place::Backward;
                return Ok(());
            }
            self.pass_dead_key(self.entry_behind().deadline().filter(|_| has_version), false)?;
        }
        self.place = Place::BeforeStart;
        Ok(())
    }

    /// Moves `versions` back past `self.key`, and keeps the version that decides it, if there is one.
    fn read_key_backward(&mut self) -> Result<bool> {
        let mut found = false;
        for step in 0.. {
            let seeking = step == STEPS_BEFORE_SEEKING;
            if seeking {
                self.versions.seek((&self.key, self.at.ts))?;
            }
            match self.versions.entry().filter(|entry| entry.key == self.key) {
                Some(entry) if entry.ts <= self.at.ts => {
                    entry.value.clone_into(&mut self.behind.1);
                    (self.behind.0, self.kind, found) = (entry.ts, entry.kind, true);
                }
                None if !seeking => break,
                _ => {}
            }
            if seeking {
                self.versions.seek_before(Some(&self.key))?;
                break;
            }
            self.versions.prev()?;
        }
        Ok(found)
    }

    /// Whether a range delete hides the version of `self.key` at `ts`.
    #[inline]
    fn is_range_deleted(&mut self, ts: Timestamp) -> bool {
        self.covers.as_mut().is_some_and(|covers| covers.over(&self.key, self.at.ts) > ts)
    }

    /// Having passed a key without a row, tries now and then to leap over a deleted range.
    fn skip_deleted_range(&mut self) -> Result<()> {
        if let Some(CoverCache { cover: Some(cover), passed, .. }) = &mut self.covers
            && cover.ts > 0
        {
            *passed += 1;
            if passed.is_multiple_of(STEPS_BEFORE_SEEKING) {
                self.versions.skip_older(cover.ts, &cover.range)?;
            }
        }
        Ok(())
    }
}

/// The range deletes, with the last answer kept for as long as it holds.
struct CoverCache {
    deletes: RangeDeletes,
    cover: Option<RangeDelete>,
    /// The keys without a row that have been passed under `cover`.
    passed: usize,
}

impl CoverCache {
    fn over(&mut self, key: &[u8], read_ts: Timestamp) -> Timestamp {
        match &self.cover {
            Some(cover) if cover.range.contains(key) => cover.ts,
            _ => {
                self.passed = 0;
                self.cover.insert(self.deletes.cover(key, read_ts)).ts
            }
        }
    }
}

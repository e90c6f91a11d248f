//! The keys that a request names.

use bytes::Bytes;
use mini_mvcc_lsm::KeyRange;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Keys {
    One(Bytes),
    /// From the first up to, and not including, the second. Without one, all from the first on.
    Range(Bytes, Option<Bytes>),
}

impl Keys {
    /// In the protocol, an empty end names one key, and an end of a single zero byte is open.
    pub fn new(key: &Bytes, end: &Bytes) -> Self {
        match &end[..] {
            [] => Self::One(key.clone()),
            [0] => Self::Range(key.clone(), None),
            _ => Self::Range(key.clone(), Some(end.clone())),
        }
    }

    pub fn contains(&self, key: &[u8]) -> bool {
        match self {
            Self::One(only) => only == key,
            Self::Range(start, end) => {
                **start <= *key && end.as_ref().is_none_or(|end| *key < **end)
            }
        }
    }

    pub fn range(&self) -> KeyRange {
        match self {
            Self::One(key) => (key..=key).into(),
            Self::Range(start, None) => (start..).into(),
            Self::Range(start, Some(end)) => (start..end).into(),
        }
    }

    /// The keys that are in both, if there can be any.
    pub fn intersection(&self, other: &Self) -> Option<Self> {
        match (self, other) {
            (Self::One(key), keys) | (keys, Self::One(key)) => {
                keys.contains(key).then(|| Self::One(key.clone()))
            }
            (Self::Range(start, end), Self::Range(other_start, other_end)) => {
                let (start, end) = (start.max(other_start), end.iter().chain(other_end).min());
                end.is_none_or(|end| start < end).then(|| Self::Range(start.clone(), end.cloned()))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(key: &'static str, end: &'static str) -> Keys {
        Keys::new(&key.into(), &end.into())
    }

    #[test]
    fn an_intersection_holds_what_both_hold() {
        let all = [
            keys("b", ""),
            keys("d", ""),
            keys("a", "c"),
            keys("b", "e"),
            keys("c", "\0"),
            keys("d", "a"),
        ];
        for (first, second) in
            all.iter().flat_map(|first| all.iter().map(move |second| (first, second)))
        {
            for key in ["a", "b", "b\0", "c", "d", "e"].map(str::as_bytes) {
                let in_both = first.intersection(second).is_some_and(|both| both.contains(key));
                assert_eq!(in_both, first.contains(key) && second.contains(key));
                assert_eq!(first.contains(key), first.range().contains(key));
            }
        }
    }
}

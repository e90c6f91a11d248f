//! A value for each of some keyspaces, in little memory.
//!
//! Most keyspaces have the same horizon and the same readers. So neighbouring ids with equal values
//! share one entry, and a job's memory does not grow with the keyspaces that it has no work in.

use std::collections::BTreeMap;

use crate::base::keyspace::KeyspaceId;

#[derive(Debug, PartialEq)]
pub(crate) struct ByKeyspace<T> {
    /// By the first of some consecutive ids: the last of them, and their value.
    spans: BTreeMap<KeyspaceId, (KeyspaceId, T)>,
}

impl<T> ByKeyspace<T> {
    pub(crate) fn get(&self, id: KeyspaceId) -> Option<&T> {
        let (_, (last, value)) = self.spans.range(..=id).next_back()?;
        (id <= *last).then_some(value)
    }

    /// In order of id.
    pub(crate) fn iter(&self) -> impl Iterator<Item = (KeyspaceId, &T)> {
        let spans = self.spans.iter();
        spans.flat_map(|(&first, (last, value))| (first..=*last).map(move |id| (id, value)))
    }
}

/// No id may come twice.
impl<T: PartialEq> FromIterator<(KeyspaceId, T)> for ByKeyspace<T> {
    fn from_iter<I: IntoIterator<Item = (KeyspaceId, T)>>(values: I) -> Self {
        let mut spans = BTreeMap::<_, (KeyspaceId, T)>::new();
        for (id, value) in values {
            match spans.range_mut(..id).next_back() {
                Some((_, (last, shared))) if *last + 1 == id && *shared == value => *last = id,
                _ => _ = spans.insert(id, (id, value)),
            }
        }
        Self { spans }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neighbours_with_equal_values_share_an_entry() {
        let values: ByKeyspace<_> = (0..1000).map(|id| (id, id == 7)).collect();
        assert_eq!(values.spans.len(), 3);
    }

    #[test]
    fn it_reads_as_a_map_does_in_whatever_order_it_was_filled() {
        let mut rng = fastrand::Rng::with_seed(0);
        for _ in 0..1000 {
            let expected = BTreeMap::from_iter((0..20).map(|_| (rng.u64(..20), rng.bool())));
            let mut pairs = Vec::from_iter(expected.clone());
            rng.shuffle(&mut pairs);
            let values = ByKeyspace::from_iter(pairs);
            assert!(values.iter().eq(expected.iter().map(|(id, value)| (*id, value))));
            assert!((0..22).all(|id| values.get(id) == expected.get(&id)));
        }
    }
}

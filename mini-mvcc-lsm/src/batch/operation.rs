//! Writes that are worked out from the value before them.

use bytes::Bytes;

use super::point_size;
use crate::base::clock::Millis;
use crate::base::deadline::{Deadline, is_unexpired};
use crate::base::entry::{Content, Put};
use crate::base::error::{Error, Limit, Result};

/// The longest `i64` in decimal.
const MOST_DIGITS: [u8; 20] = [0; 20];

#[derive(Clone, Debug)]
pub(crate) enum Operation {
    /// The deadline is for a key that is absent.
    Add(i64, Option<Deadline>),
    Append(Bytes),
}

impl Operation {
    pub(crate) fn append(bytes: &[u8]) -> Self {
        Self::Append(Bytes::copy_from_slice(bytes))
    }

    /// What it counts towards the limit of a commit, until its result is known.
    pub(crate) fn size(&self, key: &[u8]) -> Result<usize> {
        match self {
            Self::Add(_, deadline) => point_size(key, Content::put(&MOST_DIGITS, *deadline)),
            Self::Append(bytes) => point_size(key, Content::put(bytes, None)),
        }
    }

    pub(crate) fn appended_bytes(&self) -> usize {
        if let Self::Append(bytes) = self { bytes.len() } else { 0 }
    }

    /// The deadline that it gives to a key which is absent at `time`.
    fn first_deadline(&self, time: Millis) -> Result<Option<Millis>> {
        match self {
            Self::Add(_, Some(deadline)) => deadline.resolve(time).map(Some),
            _ => Ok(None),
        }
    }
}

/// What `operations` make of `before` at `time`, in their order. The names are for errors.
pub(crate) fn apply<'a>(
    operations: impl IntoIterator<Item = &'a Operation>,
    before: Option<Put>,
    time: Millis,
    (keyspace, key): (&str, &[u8]),
) -> Result<Put> {
    let names = || (keyspace.to_owned(), Bytes::copy_from_slice(key));
    let mut deadline = before.as_ref().and_then(|put| put.deadline);
    let mut value = before.map(|put| Vec::from(put.value));
    for operation in operations {
        if value.is_none() || !is_unexpired(deadline, time) {
            (value, deadline) = (None, operation.first_deadline(time)?);
        }
        match operation {
            Operation::Add(amount, _) => {
                let Some(number) = value.as_deref().map_or(Some(0), parse_number) else {
                    let (keyspace, key) = names();
                    return Err(Error::NotANumber { keyspace, key });
                };
                let Some(sum) = number.checked_add(*amount) else {
                    let (keyspace, key) = names();
                    return Err(Error::Overflow { keyspace, key });
                };
                value = Some(sum.to_string().into_bytes());
            }
            Operation::Append(bytes) => {
                let value = value.get_or_insert_default();
                Limit::Value.check(value.len() + bytes.len())?;
                value.extend_from_slice(bytes);
            }
        }
    }
    Ok(Put { ts: 0, deadline, value: value.unwrap_or_default().into() })
}

/// What can be told of the outcome of some operations without any value.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Course {
    /// The last operation that starts from nothing, if any does.
    pub restart: Option<usize>,
    pub deadline: Option<Millis>,
}

impl Course {
    /// `before` is the deadline of the value that they start from, if there is a value.
    pub(crate) fn of<'a>(
        operations: impl IntoIterator<Item = &'a Operation>,
        mut before: Option<Option<Millis>>,
        time: Millis,
    ) -> Result<Self> {
        let mut restart = None;
        for (index, operation) in operations.into_iter().enumerate() {
            if !before.is_some_and(|deadline| is_unexpired(deadline, time)) {
                (restart, before) = (Some(index), Some(operation.first_deadline(time)?));
            }
        }
        Ok(Self { restart, deadline: before.flatten() })
    }
}

pub(crate) fn parse_number(value: &[u8]) -> Option<i64> {
    str::from_utf8(value).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn operations_apply_in_order_and_refuse_what_is_no_number() {
        let append = |text: &str| Operation::append(text.as_bytes());
        let add = |amount| Operation::Add(amount, None);
        let cases: [(Option<&str>, Vec<Operation>, Option<&str>); 9] = [
            (None, vec![add(-3)], Some("-3")),
            (None, vec![append("")], Some("")),
            (Some("+007"), vec![add(1)], Some("8")),
            (Some("1"), vec![append("0"), add(5), append("!")], Some("15!")),
            (Some(""), vec![add(1)], None),
            (Some("1 "), vec![add(1)], None),
            (Some("1.0"), vec![add(1)], None),
            (Some("1"), vec![add(i64::MAX), add(-1)], None),
            (Some("9223372036854775808"), vec![add(-1)], None),
        ];
        for (value, operations, expected) in cases {
            let before = value.map(|value| Put { ts: 1, deadline: None, value: value.into() });
            let result = apply(&operations, before, 0, ("", b"")).ok().map(|put| put.value);
            assert_eq!(result.as_deref(), expected.map(str::as_bytes), "{value:?} {operations:?}");
        }
    }

    #[test]
    fn a_deadline_is_kept_and_is_set_only_on_an_absent_or_expired_key() {
        let lifetime = Deadline::new(std::time::Duration::from_millis(7)).ok();
        let cases = [
            (None, lifetime, ("1", Some(107))),
            (Some(None), lifetime, ("6", None)),
            (Some(Some(101)), lifetime, ("6", Some(101))),
            (Some(Some(101)), None, ("6", Some(101))),
            (Some(Some(100)), lifetime, ("1", Some(107))),
            (Some(Some(100)), None, ("1", None)),
        ];
        for (before, given, (value, deadline)) in cases {
            let put = before.map(|deadline| Put { ts: 1, deadline, value: "5".into() });
            let after = apply(&[Operation::Add(1, given)], put, 100, ("", b"")).unwrap();
            assert_eq!(
                (after.value, after.deadline),
                (value.into(), deadline),
                "{before:?} {given:?}"
            );
        }
    }
}

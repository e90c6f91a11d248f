//! Writes that are worked out from the value before them.

use bytes::Bytes;

use super::point_size;
use crate::base::error::{Error, Limit, Result};

/// The longest `i64` in decimal.
const MOST_DIGITS: [u8; 20] = [0; 20];

#[derive(Clone, Debug)]
pub(crate) enum Operation {
    Add(i64),
    Append(Bytes),
}

impl Operation {
    pub(crate) fn append(bytes: &[u8]) -> Self {
        Self::Append(Bytes::copy_from_slice(bytes))
    }

    /// What it counts towards the limit of a commit, until its result is known.
    pub(crate) fn size(&self, key: &[u8]) -> Result<usize> {
        match self {
            Self::Add(_) => point_size(key, Some(&MOST_DIGITS)),
            Self::Append(bytes) => point_size(key, Some(bytes)),
        }
    }
}

/// What `operations` make of `value`, in their order. The names are for errors.
pub(crate) fn apply<'a>(
    operations: impl IntoIterator<Item = &'a Operation>,
    value: Option<&[u8]>,
    (keyspace, key): (&str, &[u8]),
) -> Result<Vec<u8>> {
    let names = || (keyspace.to_owned(), Bytes::copy_from_slice(key));
    let mut value = value.map(<[u8]>::to_vec);
    for operation in operations {
        match operation {
            Operation::Add(amount) => {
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
    Ok(value.unwrap_or_default())
}

pub(crate) fn parse_number(value: &[u8]) -> Option<i64> {
    str::from_utf8(value).ok()?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::Operation::Add;
    use super::*;

    #[test]
    fn operations_apply_in_order_and_refuse_what_is_no_number() {
        let append = |text: &str| Operation::append(text.as_bytes());
        let cases: [(Option<&str>, Vec<Operation>, Option<&str>); 9] = [
            (None, vec![Add(-3)], Some("-3")),
            (None, vec![append("")], Some("")),
            (Some("+007"), vec![Add(1)], Some("8")),
            (Some("1"), vec![append("0"), Add(5), append("!")], Some("15!")),
            (Some(""), vec![Add(1)], None),
            (Some("1 "), vec![Add(1)], None),
            (Some("1.0"), vec![Add(1)], None),
            (Some("1"), vec![Add(i64::MAX), Add(-1)], None),
            (Some("9223372036854775808"), vec![Add(-1)], None),
        ];
        for (value, operations, expected) in cases {
            let result = apply(&operations, value.map(str::as_bytes), ("", b"")).ok();
            assert_eq!(result.as_deref(), expected.map(str::as_bytes), "{value:?} {operations:?}");
        }
    }
}

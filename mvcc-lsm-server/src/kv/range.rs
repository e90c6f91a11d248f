//! Range requests.

use std::cmp::Ordering;
use std::ops::ControlFlow;

use bytes::Bytes;

use super::{Budget, Data, Reader};
use crate::error::{COMPACTED, FUTURE_REVISION, Result};
use crate::etcd::{Header, KeyValue, RangeRequest, RangeResponse, Revision, SortOrder, SortTarget};
use crate::keys::Keys;
use crate::record::Version;

/// Answers at the request's revision, or else from `present`.
pub fn range(
    data: &Data,
    present: &Reader,
    compacted: Revision,
    request: &RangeRequest,
    budget: &mut Budget,
) -> Result<RangeResponse> {
    let past = match request.revision {
        ..=0 => None,
        revision => {
            check_revision(revision, present, compacted)?;
            let mut past = Reader::at(data, revision)?;
            past.most_keys = present.most_keys;
            Some(past)
        }
    };
    let response = select(past.as_ref().unwrap_or(present), request, budget)?;
    Ok(RangeResponse { header: Header::at(present.revision()), ..response })
}

pub(super) fn check_revision(
    revision: Revision,
    present: &Reader,
    compacted: Revision,
) -> Result<()> {
    match revision {
        _ if revision > present.base() => Err(FUTURE_REVISION.into()),
        _ if revision < compacted => Err(COMPACTED.into()),
        _ => Ok(()),
    }
}

fn select(reader: &Reader, request: &RangeRequest, budget: &mut Budget) -> Result<RangeResponse> {
    let limit =
        usize::try_from(request.limit).ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX);
    // One more than the limit tells whether there are more.
    let wanted = if request.count_only { 0 } else { limit.saturating_add(1) };
    // Given a target but no order, etcd sorts only those keys that it would return unsorted.
    let sorts_all = !request.count_only
        && !is_in_key_order(request)
        && (request.sort_order() != SortOrder::None || has_filter(request));
    let needs_values = !request.keys_only || request.sort_target() == SortTarget::Value;

    let (mut kvs, mut count, mut spent) = (Vec::new(), 0, *budget);
    reader.each(&Keys::new(&request.key, &request.range_end), |row| {
        count += 1;
        if (sorts_all || kvs.len() < wanted) && passes_filters(request, row.version) {
            let kv = if needs_values { row.with_value()? } else { row.without_value() };
            let is_over = spent.spend_on(&kv).is_err();
            kvs.push(kv);
            if is_over || kvs.len() >= wanted.saturating_mul(2) {
                spent = keep_first(&mut kvs, wanted, request, *budget)?;
            }
        }
        Ok(ControlFlow::Continue(()))
    })?;
    let more = kvs.len() > limit;
    *budget = keep_first(&mut kvs, limit, request, *budget)?;
    if request.keys_only {
        kvs.iter_mut().for_each(|kv| kv.value = Bytes::new());
    }
    Ok(RangeResponse { header: None, kvs, more, count })
}

/// Sorts, keeps the first `most`, and spends `budget` on those.
fn keep_first(
    kvs: &mut Vec<KeyValue>,
    most: usize,
    request: &RangeRequest,
    mut budget: Budget,
) -> Result<Budget> {
    if !is_in_key_order(request) {
        kvs.sort_by(|a, b| compare(request, a, b));
    }
    kvs.truncate(most);
    kvs.iter().try_for_each(|kv| budget.spend_on(kv)).map(|()| budget)
}

fn is_in_key_order(request: &RangeRequest) -> bool {
    request.sort_target() == SortTarget::Key && request.sort_order() != SortOrder::Descend
}

fn compare(request: &RangeRequest, a: &KeyValue, b: &KeyValue) -> Ordering {
    let ascending = match request.sort_target() {
        SortTarget::Key => a.key.cmp(&b.key),
        SortTarget::Version => a.version.cmp(&b.version),
        SortTarget::Create => a.create_revision.cmp(&b.create_revision),
        SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
        SortTarget::Value => a.value.cmp(&b.value),
    };
    if request.sort_order() == SortOrder::Descend { ascending.reverse() } else { ascending }
}

fn has_filter(request: &RangeRequest) -> bool {
    [
        request.min_mod_revision,
        request.max_mod_revision,
        request.min_create_revision,
        request.max_create_revision,
    ] != [0; 4]
}

/// A bound of 0 is none.
fn passes_filters(request: &RangeRequest, version: Version) -> bool {
    let is_within = |revision, least, most| revision >= least && (most == 0 || revision <= most);
    is_within(version.mod_revision, request.min_mod_revision, request.max_mod_revision)
        && is_within(
            version.create_revision,
            request.min_create_revision,
            request.max_create_revision,
        )
}

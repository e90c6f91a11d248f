//! The numbers by which the lock table knows owners and requests.

pub(super) type OwnerId = u64;

/// A place in the order of arrival. Each request and each claim draws one, starting from 1.
pub(super) type Ticket = u64;

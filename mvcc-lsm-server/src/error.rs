//! Why a request fails.

use std::borrow::Cow;
use std::io;

use tonic::{Code, Status};

use crate::limits;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// An answer, which any member would give in the same state.
    #[error("{}", .0.text)]
    Refused(Refusal),
    /// The others are this member's own trouble.
    #[error(transparent)]
    Engine(#[from] mini_mvcc_lsm::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("stored data is damaged: {0}")]
    Damaged(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub code: Code,
    pub text: Cow<'static, str>,
}

/// Clients recognise these by their exact text.
macro_rules! etcd_refusals {
    ($($name:ident: $code:ident $text:literal,)*) => {$(
        pub const $name: Refusal =
            Refusal { code: Code::$code, text: Cow::Borrowed(concat!("etcdserver: ", $text)) };
    )*};
}

etcd_refusals! {
    EMPTY_KEY: InvalidArgument "key is not provided",
    KEY_NOT_FOUND: InvalidArgument "key not found",
    VALUE_PROVIDED: InvalidArgument "value is provided",
    LEASE_PROVIDED: InvalidArgument "lease is provided",
    TOO_MANY_OPERATIONS: InvalidArgument "too many operations in txn request",
    DUPLICATE_KEY: InvalidArgument "duplicate key given in txn request",
    REQUEST_TOO_LARGE: InvalidArgument "request is too large",
    COMPACTED: OutOfRange "mvcc: required revision has been compacted",
    FUTURE_REVISION: OutOfRange "mvcc: required revision is a future revision",
    NO_SPACE: ResourceExhausted "mvcc: database space exceeded",
    CORRUPT: DataLoss "corrupt cluster",
    TOO_MANY_REQUESTS: ResourceExhausted "too many requests",
    LEASE_NOT_FOUND: NotFound "requested lease not found",
    LEASE_EXISTS: FailedPrecondition "lease already exists",
    TTL_TOO_LARGE: OutOfRange "too large lease TTL",
    MEMBER_NOT_FOUND: NotFound "member not found",
    PEER_URLS_EXIST: FailedPrecondition "Peer URLs already exists",
    BAD_URLS: InvalidArgument "given member URLs are invalid",
    TOO_FEW_STARTED: FailedPrecondition "re-configuration failed due to not enough started members",
    UNHEALTHY: Unavailable "unhealthy cluster",
    NOT_A_LEARNER: FailedPrecondition "can only promote a learner member",
    LEARNER_NOT_READY: FailedPrecondition "can only promote a learner member which is in sync with leader",
    BAD_TRANSFEREE: FailedPrecondition "bad leader transferee",
    NOT_LEADER: FailedPrecondition "not leader",
    NO_LEADER: Unavailable "no leader",
    STOPPED: Unavailable "server stopped",
    TIMED_OUT: Unavailable "request timed out",
    LEADER_FAILED: Unavailable "request timed out, possibly due to previous leader failure",
}

pub const REMOVED: &str = "this member has been removed from its cluster";
/// Why a member that has lost its data is turned away. It has forgotten its votes, and could vote twice.
pub const WIPED: &str = "this member has run before with a data directory that is gone; \
    remove it from the cluster, and add it again as a new member";
pub const SET_BACK: &str = "this member lacks entries that it has acknowledged, so its data directory is an \
    older copy or its disk has lost writes; remove it from the cluster, and add it again as a new member";

impl Refusal {
    pub fn new(code: Code, text: impl Into<String>) -> Self {
        Self { code, text: text.into().into() }
    }

    pub fn response_too_large() -> Self {
        let most = limits::RESPONSE_BYTES >> 20;
        let text = format!("the response would exceed {most} MiB; ask for fewer keys at a time");
        Self::new(Code::ResourceExhausted, text)
    }

    pub fn malformed(cause: prost::DecodeError) -> Self {
        Self::new(Code::Internal, format!("the request is malformed: {cause}"))
    }
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<prost::DecodeError> for Error {
    fn from(cause: prost::DecodeError) -> Self {
        Self::Damaged(cause.to_string())
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error)
    }
}

/// What a client is told.
impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        use mini_mvcc_lsm::Error::{Corruption, TooOld};
        match error {
            Error::Refused(refusal) => refusal,
            // A compaction has overtaken the read.
            Error::Engine(TooOld { .. }) => COMPACTED,
            Error::Engine(Corruption { .. }) | Error::Damaged(_) => {
                Self::new(Code::DataLoss, error.to_string())
            }
            _ => Self::new(Code::Unavailable, error.to_string()),
        }
    }
}

impl From<Refusal> for Status {
    fn from(Refusal { code, text }: Refusal) -> Self {
        Self::new(code, text)
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        Refusal::from(error).into()
    }
}

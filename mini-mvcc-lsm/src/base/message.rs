//! The text that says who made a commit, or why.

use std::sync::Arc;

use super::error::{Limit, Result};

/// Never empty, and within its limit.
pub(crate) type Message = Arc<str>;

/// An empty text is no message.
pub(crate) fn new_message(text: &str) -> Result<Option<Message>> {
    Limit::Message.check(text.len())?;
    Ok((!text.is_empty()).then(|| text.into()))
}

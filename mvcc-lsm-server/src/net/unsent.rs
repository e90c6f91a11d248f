//! The large responses that one connection has yet to take.

use bytes::Bytes;
use tokio::sync::watch;

use crate::limits;

/// The limit on streams bounds the smaller ones.
const LEAST_BYTES: usize = 8 << 10;

#[derive(Clone, Default)]
pub struct Unsent(watch::Sender<usize>);

struct Counted(Vec<u8>, Unsent);

impl Unsent {
    pub fn has_room(&self) -> bool {
        *self.0.borrow() < limits::UNSENT_BYTES
    }

    pub async fn wait_for_room(&self) {
        if !self.has_room() {
            // It fails only without a sender, which is in `self`.
            _ = Box::pin(self.0.subscribe().wait_for(|&bytes| bytes < limits::UNSENT_BYTES)).await;
        }
    }

    /// They count until they are sent or thrown away.
    pub(super) fn count(&self, response: Vec<u8>) -> Bytes {
        if response.len() < LEAST_BYTES {
            return response.into();
        }
        self.0.send_modify(|bytes| *bytes += response.len());
        Bytes::from_owner(Counted(response, self.clone()))
    }
}

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.1.0.send_modify(|bytes| *bytes -= self.0.len());
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn there_is_room_again_once_the_last_part_of_a_response_has_gone() {
        let unsent = Unsent::default();
        let rest = unsent.count(vec![0; limits::UNSENT_BYTES]).slice(9..);
        assert!(unsent.wait_for_room().now_or_never().is_none());
        drop(rest);
        assert!(unsent.wait_for_room().now_or_never().is_some());
    }
}

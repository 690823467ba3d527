//! Small values that processes leave in the store for each other. Losing one costs only speed.

use std::time::Duration;

use bytes::Bytes;

use super::Entries;
use crate::io_mode::IoMode;
use crate::store::{Command, Key, Response, StoreId, When};

impl Entries {
    /// No table's keys start with `~`, which is escaped in names.
    fn notice_key(&self, name: &str) -> Key {
        self.shared.router.locate(StoreId::DEFAULT, &self.namespace.prefix(&format!("~{name}")))
    }

    /// `None` if there is no such notice, or the store cannot be reached.
    pub(crate) async fn notice(&self, io_mode: IoMode, name: &str) -> Option<Bytes> {
        match self.shared.router.send_aside(io_mode, Command::get(self.notice_key(name))).await {
            Response::Found(item) => Some(item.value),
            _ => None,
        }
    }

    pub(crate) async fn post_notice(&self, io_mode: IoMode, name: &str, value: Bytes, ttl: Duration) {
        self.shared.router.send_aside(io_mode, Command::put(self.notice_key(name), value, ttl, When::Always)).await;
    }
}

//! A blocking connection of its own, to publish or to subscribe on.

use std::time::{Duration, Instant};

use redis::{Value, cmd};

use super::resp::{fault_of, query, read_value};
use crate::io_mode::block_on;
use crate::store::command::Fault;
use crate::store::net::Connection;

/// A connection for publishing to a channel, or for listening to it.
pub(crate) struct PubSub {
    pub(super) connection: Box<Connection>,
    pub(super) timeout: Duration,
}

impl PubSub {
    pub(crate) fn publish(&mut self, topic: &str, message: &[u8]) -> Result<(), Fault> {
        self.connection.deadline = Instant::now() + self.timeout;
        block_on(query(&mut self.connection, "PUBLISH", cmd("PUBLISH").arg(topic).arg(message)))
    }

    pub(crate) fn subscribe(&mut self, topic: &str) -> Result<(), Fault> {
        self.connection.deadline = Instant::now() + self.timeout;
        block_on(query(&mut self.connection, "SUBSCRIBE", cmd("SUBSCRIBE").arg(topic)))
    }

    /// The next message. If none comes within `silence`, this pings the server, and returns `None` if the server
    /// answers within another `silence`.
    pub(crate) fn next_message(&mut self, silence: Duration) -> Result<Option<Vec<u8>>, Fault> {
        let connection = &mut *self.connection;
        connection.deadline = Instant::now() + silence;
        let is_silent = connection.forget_read() && block_on(connection.receive()) == Err(Fault::TimedOut);
        connection.deadline = Instant::now() + silence;
        if is_silent {
            cmd("PING").write_packed_command(&mut connection.out);
            block_on(connection.flush())?;
        }
        match block_on(read_value(connection))? {
            Value::Array(parts) => match <[Value; 3]>::try_from(parts) {
                Ok([_, _, Value::BulkString(message)]) => Ok(Some(message)),
                _ => Ok(None),
            },
            other => Err(fault_of(&other, "PING")),
        }
    }
}

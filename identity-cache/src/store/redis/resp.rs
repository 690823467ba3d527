//! Redis's protocol on one of our connections. The `redis` crate writes the commands and parses the responses.

use redis::{Cmd, Value};

use crate::store::command::Fault;
use crate::store::net::{Connection, wait_for};

/// The codes of errors that a log may name. The rest of an error can quote a key or a password.
const CODES: [&str; 12] = [
    "NOPERM",
    "READONLY",
    "MISCONF",
    "NOREPLICAS",
    "LOADING",
    "BUSY",
    "MASTERDOWN",
    "CLUSTERDOWN",
    "TRYAGAIN",
    "MOVED",
    "ASK",
    "ERR",
];

/// Waits until the next response has arrived whole, and parses it.
pub(super) async fn read_value(connection: &mut Connection) -> Result<Value, Fault> {
    let start = connection.position();
    let mut pending = 1usize;
    while pending > 0 {
        let line = wait_for!(connection, try_line());
        let (kind, count) = connection.bytes(line).split_first().ok_or(Fault::Malformed)?;
        // A count of -1 is nil.
        let count = std::str::from_utf8(count).ok().and_then(|digits| digits.parse::<usize>().ok());
        pending -= 1;
        match (*kind, count) {
            (b'*', Some(items)) => pending = pending.checked_add(items).ok_or(Fault::Malformed)?,
            (b'$', Some(length)) => _ = wait_for!(connection, try_block(length)),
            _ => {}
        }
    }
    redis::parse_redis_value(connection.bytes(start..connection.position())).map_err(|_| Fault::Malformed)
}

/// Sends one command, and returns its response, which may be an error.
pub(super) async fn ask(connection: &mut Connection, command: &Cmd) -> Result<Value, Fault> {
    command.write_packed_command(&mut connection.out);
    connection.flush().await?;
    let value = read_value(connection).await?;
    connection.forget_read();
    Ok(value)
}

/// As [`ask`], for a response that must be a `T`. `name` is the command's.
pub(super) async fn query<T: redis::FromRedisValue>(
    connection: &mut Connection,
    name: &'static str,
    command: &Cmd,
) -> Result<T, Fault> {
    match ask(connection, command).await? {
        error @ Value::ServerError(_) => Err(fault_of(&error, name)),
        value => redis::from_redis_value(value).map_err(|_| Fault::Malformed),
    }
}

/// The fault behind a response that is no answer to `command`.
pub(super) fn fault_of(value: &Value, command: &'static str) -> Fault {
    let Value::ServerError(error) = value else { return Fault::Malformed };
    // Before Redis 7, a script wraps the error of a command that it ran.
    let in_script = error.details().is_some_and(|details| details.contains("OOM command not allowed"));
    match error.code() {
        "NOAUTH" | "WRONGPASS" => Fault::Unauthorized,
        code if code == "OOM" || in_script => Fault::Full,
        code => {
            Fault::Refused { command, reason: CODES.into_iter().find(|known| *known == code).unwrap_or("an error") }
        }
    }
}

/// Whether the server will never run the command for this user, as opposed to not just now.
pub(super) fn is_forbidden(fault: Fault) -> bool {
    matches!(fault, Fault::Refused { reason: "NOPERM" | "ERR", .. })
}

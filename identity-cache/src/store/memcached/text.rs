//! memcached's classic text commands, which every version, managed service and proxy understands.

use std::io::Write;
use std::ops::Range;

use bytes::Bytes;
use smallvec::{SmallVec, smallvec};

use crate::store::command::{Action, Command, Fault, Item, Response, When};
use crate::store::net::{Connection, Request, wait_for};

/// memcached reads a lifetime of over 30 days as a Unix time, and this one has passed. A negative lifetime would
/// do the same, but twemproxy hangs up on it.
const LONG_AGO: u32 = 30 * 24 * 3600 + 1;

/// A `gets` line takes no further key once its keys reach this many bytes. Some managed services refuse a line of over
/// 16 KB.
const MOST_KEY_BYTES: usize = 15_000;

/// Where a value lies among the bytes that were received, and its CAS number.
type Located = (Range<usize>, u64);

/// One server's share of an exchange.
pub(super) struct Share<'a>(pub(super) &'a [Command]);

impl Share<'_> {
    /// Groups the commands into protocol requests: one for each write, and one `gets` for consecutive reads, as many as
    /// fit on a line.
    fn runs(&self) -> impl Iterator<Item = &[Command]> + Send {
        let mut key_bytes = 0;
        self.0.chunk_by(move |one, next| {
            key_bytes += 1 + one.key.text.as_bytes().len();
            let is_joined =
                matches!((&one.action, &next.action), (Action::Get, Action::Get)) && key_bytes < MOST_KEY_BYTES;
            key_bytes = if is_joined { key_bytes } else { 0 };
            is_joined
        })
    }
}

impl Request for Share<'_> {
    type Response = Vec<Response>;

    fn write(&self, connection: &mut Connection) {
        for run in self.runs() {
            write_run(run, &mut connection.out);
            connection.out.extend_from_slice(b"\r\n");
        }
    }

    async fn read(&self, connection: &mut Connection) -> Result<Vec<Response>, Fault> {
        let mut responses = Vec::with_capacity(self.0.len());
        for run in self.runs() {
            if matches!(run[0].action, Action::Get) {
                read_values(connection, run, &mut responses).await?;
                continue;
            }
            let line = wait_for!(connection, try_line());
            responses.push(match (connection.bytes(line), &run[0].action) {
                (b"STORED" | b"DELETED", _) | (b"NOT_FOUND", Action::Delete) => Response::Done,
                (b"NOT_STORED" | b"EXISTS" | b"NOT_FOUND", _) => Response::Refused,
                (line, Action::Put(_) | Action::DeleteUnchanged(_)) if says_full(line) => Response::Failed(Fault::Full),
                (line, action) => return Err(refusal(line, name_of(action))),
            });
        }
        Ok(responses)
    }
}

fn name_of(action: &Action) -> &'static str {
    match action {
        Action::Get => "gets",
        Action::Delete => "delete",
        Action::DeleteUnchanged(_) => "cas",
        Action::Put(put) => match put.when {
            When::Always => "set",
            When::Absent => "add",
            When::Unchanged(_) => "cas",
        },
    }
}

fn write_run(run: &[Command], out: &mut Vec<u8>) {
    out.extend_from_slice(name_of(&run[0].action).as_bytes());
    for command in run {
        out.push(b' ');
        out.extend_from_slice(command.key.text.as_bytes());
    }
    match &run[0].action {
        Action::Get | Action::Delete => {}
        // There is no conditional delete, so the item is swapped for one that has expired.
        Action::DeleteUnchanged(item) => _ = write!(out, " 0 {LONG_AGO} 1 {}\r\n-", item.cas),
        Action::Put(put) => {
            // The server's clock ticks in whole seconds, so an item may expire up to a second early. A lifetime of zero
            // means no expiry.
            let seconds = if run[0].is_lasting() { 0 } else { put.ttl.as_secs().clamp(2, u64::from(LONG_AGO - 1)) };
            let _ = write!(out, " 0 {seconds} {}", put.value.len());
            if let When::Unchanged(item) = &put.when {
                let _ = write!(out, " {}", item.cas);
            }
            out.extend_from_slice(b"\r\n");
            out.extend_from_slice(&put.value);
        }
    }
}

/// Whether the server had no room for a value. After these errors it discards the value's bytes, so the connection
/// stays usable.
fn says_full(line: &[u8]) -> bool {
    line.starts_with(b"SERVER_ERROR out of memory") || line.starts_with(b"SERVER_ERROR object too large")
}

/// The fault behind a line that is no answer to `command`.
pub(super) fn refusal(line: &[u8], command: &'static str) -> Fault {
    if line.starts_with(b"CLIENT_ERROR unauthenticated") || line.starts_with(b"CLIENT_ERROR authentication") {
        return Fault::Unauthorized;
    }
    let reason = ["SERVER_ERROR", "CLIENT_ERROR", "ERROR"].into_iter().find(|code| line.starts_with(code.as_bytes()));
    reason.map_or(Fault::Malformed, |reason| Fault::Refused { command, reason })
}

async fn read_values(connection: &mut Connection, run: &[Command], responses: &mut Vec<Response>) -> Result<(), Fault> {
    let mut found: SmallVec<[Option<Located>; 4]> = smallvec![None; run.len()];
    let mut expected = 0;
    let start = connection.position();
    loop {
        let line = wait_for!(connection, try_line());
        let line = connection.bytes(line);
        if line == b"END" {
            break;
        }
        let line = line.strip_prefix(b"VALUE ").ok_or_else(|| refusal(line, "gets"))?;
        let answers = |at: usize| {
            let rest = line.strip_prefix(run[at].key.text.as_bytes())?.strip_prefix(b" ")?;
            found[at].is_none().then_some((at, rest))
        };
        // Misses are left out. memcached sends its hits in the order asked, but twemproxy does not.
        let (place, rest) =
            (expected..run.len()).chain((0..expected).rev()).find_map(answers).ok_or(Fault::Malformed)?;
        let (length, cas) = header(rest).ok_or(Fault::Malformed)?;
        let value = wait_for!(connection, try_block(length));
        found[place] = Some((value.start - start..value.end - start, cas));
        expected = place + 1;
    }
    let values = Bytes::copy_from_slice(connection.bytes(start..connection.position()));
    responses.extend(found.into_iter().map(|found| match found {
        None => Response::Missing,
        Some((_, 0)) => Response::Failed(Fault::CAS_IS_OFF),
        Some((range, cas)) => Response::Found(Item { value: values.slice(range), cas }),
    }));
    Ok(())
}

/// Reads `<flags> <length> <cas>`.
fn header(rest: &[u8]) -> Option<(usize, u64)> {
    let mut bytes = rest.iter();
    let mut number = || {
        let mut number = 0u64;
        loop {
            match bytes.next() {
                Some(digit @ b'0'..=b'9') => number = number.checked_mul(10)?.checked_add((digit - b'0').into())?,
                None | Some(b' ') => return Some(number),
                Some(_) => return None,
            }
        }
    };
    let _flags = number()?;
    let length = number()?;
    Some((length.try_into().ok()?, number()?))
}

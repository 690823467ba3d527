//! What one request has read, so that reading it again costs no I/O.

use std::collections::HashMap;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::entry::{Keyspace, Lookup, Ticket, Watch};
use crate::key::{KeyText, Spelling};

/// A memo that outgrows this starts over.
const MOST_BYTES: usize = 64 << 20;
const OVERHEAD: usize = 200;

/// What tells one memoized lookup from another: its key, its schema hash with its seed, and its spelling.
type Identity = (KeyText, u64, Spelling);

/// The payloads that a memo holds, and their size in all.
#[derive(Default)]
struct Read {
    payloads: HashMap<Identity, (Bytes, Ticket)>,
    bytes: usize,
}

/// The entries that one request has read, kept so that it need not read them again.
#[derive(Default)]
pub(crate) struct Memo(Mutex<Read>);

fn identity(keyspace: &Keyspace, lookup: &Lookup) -> Identity {
    (lookup.key.text.clone(), lookup.scope.schema_hash(keyspace) ^ lookup.seed, lookup.spelling.clone())
}

impl Memo {
    pub(crate) fn get(&self, watch: &Watch, keyspace: &Keyspace, lookup: &Lookup) -> Option<Bytes> {
        let read = self.0.lock();
        let (payload, ticket) = read.payloads.get(&identity(keyspace, lookup))?;
        watch.holds(ticket).then(|| payload.clone())
    }

    pub(crate) fn put(&self, keyspace: &Keyspace, lookup: &Lookup, ticket: Ticket, payload: Vec<u8>) {
        let mut read = self.0.lock();
        if read.bytes > MOST_BYTES {
            *read = Read::default();
        }
        read.bytes += payload.len() + OVERHEAD;
        read.payloads.insert(identity(keyspace, lookup), (payload.into(), ticket));
    }
}

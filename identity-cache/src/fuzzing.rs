//! Ways into the decoders for `cargo fuzz`. No other build has this module.

use std::sync::Arc;

use crate::capture::Changes;
use crate::capture::feed::decode;
use crate::capture::installation::read_plan;
use crate::entry::{Envelope, Opened, Settings};
use crate::key::{Namespace, Value, is_sound, parse, spell};
use crate::model::{Decoder, Load};
use crate::registry::Registry;

/// Reads `stored` as a store's value for a record of `M`.
pub fn envelope<M: Load<diesel::sqlite::Sqlite>>(stored: &[u8]) {
    // A fuzzer would never guess the checksum.
    let sealed = [stored, &xxhash_rust::xxh3::xxh3_64(stored).to_le_bytes()].concat();
    for bytes in [stored, &sealed] {
        let Opened::Known(envelope) = Envelope::open(bytes) else { continue };
        assert_eq!(envelope.seal(), bytes);
        let inflated = Settings::default().inflate(envelope.body);
        for payload in inflated.as_deref().into_iter().chain([envelope.body]) {
            let _ = Decoder::new(payload).list(M::decode_record);
        }
    }
}

/// Reads three lines as an outbox row: its old keys, its new keys and its plan.
pub fn outbox(text: &str) {
    let mut lines = text.splitn(3, '\n');
    let old = lines.next();
    let new = lines.next();
    let stored = lines.next().and_then(read_plan).map(Arc::new);
    let mut changes = Changes::default();
    Registry::of_models().plans().for_each(|plan| decode(plan, old, new, &mut changes));
    if let Some(plan) = stored {
        decode(&plan, old, new, &mut changes);
        assert!(plan.targets.iter().all(|target| is_sound(&target.keyspace.stem())));
    }
    let key_of = |values: &[Value]| Namespace::new("").names("t:r:id:").of(values).to_owned();
    for values in [old, new].into_iter().flatten().filter_map(parse) {
        let key = key_of(&values);
        let again = std::str::from_utf8(&spell(&values)).ok().and_then(parse);
        assert!(is_sound(&key) && again.is_some_and(|values| key_of(&values) == key));
    }
}

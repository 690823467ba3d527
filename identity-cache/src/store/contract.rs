//! The behaviour that the cache relies on, as a suite that any store can be put through.
//!
//! It uses random keys that live for a minute, so it is safe on a server that is in use.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;

use super::command::{Action, Command, Item, Key, Response, StoreClient, When};
use super::{Location, Store, StoreId, StoreOptions};
use crate::error::{Error, Result};
use crate::io_mode::{IoMode, block_on};

/// Checks a store of your own. See [`Store`] for an example.
///
/// # Errors
/// [`Error::Store`], naming the first clause of the contract that does not hold.
pub fn check(store: impl Store) -> Result<()> {
    run(&Location::Custom(Arc::new(store)))
}

/// As [`check`], for an async store.
///
/// ```
/// use identity_cache::store::{AsyncStore, StoreError, Write, contract};
///
/// struct Down;
///
/// impl AsyncStore for Down {
///     async fn read(&self, _: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
///         Err("down".into())
///     }
///
///     async fn write(&self, _: &[Write<'_>]) -> Result<Vec<bool>, StoreError> {
///         Err("down".into())
///     }
/// }
///
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
/// assert!(contract::check_async(Down).await.is_err());
/// # });
/// ```
///
/// # Errors
/// As [`check`].
#[cfg(feature = "async")]
pub async fn check_async(store: impl super::AsyncStore) -> Result<()> {
    let outcome = IoMode::Async.unblock(move || run(&Location::AsyncCustom(Arc::new(store)))).await;
    outcome.unwrap_or_else(|| Err(Error::Store("it panicked".into())))
}

/// Checks the server, or the proxy, behind a store URL.
///
/// ```
/// identity_cache::store::contract::check_url("memory://")?;
/// # Ok::<(), identity_cache::Error>(())
/// ```
///
/// # Errors
/// As [`check`], or [`Error::Invalid`] for a bad URL.
pub fn check_url(url: &str) -> Result<()> {
    run(&Location::Url(url.into()))
}

/// One rule of the contract. It says whether the store keeps it, or `None` if the store failed.
type Clause = fn(&Subject<'_>, &Key) -> Option<bool>;

const CLAUSES: &[(&str, Clause)] = &[
    ("a value comes back byte for byte", |store, key| {
        let value: Vec<u8> = (0..=255).cycle().take(900_000).collect();
        let absent = store.get(key).is_none();
        Some(absent && store.put(key, &value, When::Always)? && store.get(key)?.value == value)
    }),
    ("a write that expects nothing wins once", |store, key| {
        let first = store.put(key, b"a", When::Absent)?;
        Some(first && !store.put(key, b"b", When::Absent)? && store.get(key)?.value == "a")
    }),
    ("a write that expects a value needs that value", |store, key| {
        let held = store.hold(key)?;
        let first = store.put(key, b"b", When::unchanged(&held))?;
        Some(first && !store.put(key, b"c", When::unchanged(&held))? && store.get(key)?.value == "b")
    }),
    ("a write that expects a value fails after a delete", |store, key| {
        let held = store.hold(key)?;
        store.apply(key, Action::Delete)?;
        Some(!store.put(key, b"b", When::unchanged(&held))? && store.get(key).is_none())
    }),
    ("deleting an absent key succeeds", |store, key| store.apply(key, Action::Delete)),
    ("a delete that expects a value needs that value", |store, key| {
        let old = store.hold(key)?;
        store.put(key, b"b", When::Always)?;
        let kept = !store.apply(key, Action::DeleteUnchanged(old.into()))?;
        let gone = store.apply(key, Action::DeleteUnchanged(store.get(key)?.into()))?;
        Some(kept && gone && store.get(key).is_none())
    }),
    ("a batch is answered in order, repeats and gaps included", |store, key| {
        let nth = |n: usize| key.suffixed(format_args!("{}", n % 200));
        let put = |n| Command::put(nth(n), n.to_string().into(), TTL, When::Always);
        store.send(&(0..200).step_by(2).map(put).collect::<Vec<_>>());
        let responses = store.send(&(0..300).map(|n| Command::get(nth(n))).collect::<Vec<_>>());
        let right = |(n, response): (usize, &Response)| match response {
            Response::Found(item) => n % 2 == 0 && item.value == (n % 200).to_string(),
            other => n % 2 == 1 && matches!(other, Response::Missing),
        };
        Some(responses.len() == 300 && responses.iter().enumerate().all(right))
    }),
    ("of writers that race on one condition, one wins", |store, key| {
        let winners = |when: When| {
            std::thread::scope(|scope| {
                let when = &when;
                let write = move |n| scope.spawn(move || store.put(key, &[n], when.clone()));
                let writers: Vec<_> = (0..8).map(write).collect();
                writers.into_iter().filter_map(|one| one.join().ok()?.filter(|won| *won)).count()
            })
        };
        Some(winners(When::Absent) == 1 && winners(When::unchanged(&store.hold(key)?)) == 1)
    }),
];

const TTL: Duration = Duration::from_secs(60);

fn run(location: &Location) -> Result<()> {
    let options = StoreOptions { timeout: Duration::from_secs(5), ..StoreOptions::default() };
    let client = location.open(&options)?;
    for (clause, holds) in CLAUSES {
        let text = format!("ic-contract:{}", uuid::Uuid::new_v4());
        let key = Key { shard: client.shard_of(&text), text: text.as_str().into(), store: StoreId::DEFAULT };
        if holds(&Subject(&*client), &key) != Some(true) {
            return Err(Error::Store(format!("this does not hold: {clause}").into()));
        }
    }
    Ok(())
}

/// The store whose behaviour is being checked.
struct Subject<'a>(&'a dyn StoreClient);

impl Subject<'_> {
    fn send(&self, commands: &[Command]) -> Vec<Response> {
        block_on(self.0.exchange(IoMode::Blocking, commands))
    }

    fn get(&self, key: &Key) -> Option<Item> {
        match self.send(&[Command::get(key.clone())]).pop()? {
            Response::Found(item) => Some(item),
            _ => None,
        }
    }

    fn apply(&self, key: &Key, action: Action) -> Option<bool> {
        match self.send(&[Command { key: key.clone(), action }]).pop()? {
            Response::Done => Some(true),
            Response::Refused => Some(false),
            _ => None,
        }
    }

    fn put(&self, key: &Key, value: &[u8], when: When) -> Option<bool> {
        self.apply(key, Command::put(key.clone(), Bytes::copy_from_slice(value), TTL, when).action)
    }

    fn hold(&self, key: &Key) -> Option<Item> {
        self.put(key, b"held", When::Always)?;
        self.get(key)
    }
}

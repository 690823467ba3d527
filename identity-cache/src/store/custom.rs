//! Stores that users bring.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::command::{Action, Command, Fault, Put, Response, StoreClient, When};
use crate::error::BoxError;
use crate::io_mode::{BoxFuture, IoMode};

/// Why a [`Store`] could not do what it was asked. Its text is logged, so leave keys and passwords out of it.
pub type StoreError = Box<dyn std::error::Error + Send + Sync>;

/// What a key must hold for a [`Write`] to take place. There will be no further kinds.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Expected<'a> {
    /// There is no condition.
    Anything,
    /// The key is absent.
    Nothing,
    /// The key holds exactly these bytes.
    Value(&'a [u8]),
}

/// One conditional change to a [`Store`].
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Write<'a> {
    /// At most 250 bytes of printable ASCII.
    pub key: &'a str,
    /// The condition. Checking it and writing must be one atomic step.
    pub expected: Expected<'a>,
    /// The new value, within the cache's [`item_limit`](crate::CacheBuilder::item_limit), or `None` to delete the key.
    pub value: Option<&'a [u8]>,
    /// How long the value may live.
    pub ttl: Duration,
}

/// A key-value store to keep entries in.
///
/// It may forget anything at any time, but must never bring back what was deleted or replaced.
/// Calls should give up after a short timeout. Async callers reach it on tokio's blocking threads.
/// Check yours with [`contract::check`](super::contract::check).
///
/// ```
/// use identity_cache::store::{Expected, Store, StoreError, Write, contract};
/// use std::{collections::HashMap, sync::Mutex};
///
/// #[derive(Default)]
/// struct Map(Mutex<HashMap<String, Vec<u8>>>);
///
/// impl Store for Map {
///     fn read(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
///         let map = self.0.lock().unwrap();
///         Ok(keys.iter().map(|key| map.get(*key).cloned()).collect())
///     }
///
///     fn write(&self, writes: &[Write<'_>]) -> Result<Vec<bool>, StoreError> {
///         let mut map = self.0.lock().unwrap();
///         let apply = |write: &Write<'_>| {
///             let held = map.get(write.key).map_or(Expected::Nothing, |held| Expected::Value(held));
///             let allowed = write.expected == Expected::Anything || write.expected == held;
///             match write.value {
///                 Some(value) if allowed => map.insert(write.key.into(), value.into()),
///                 None if allowed => map.remove(write.key),
///                 _ => None,
///             };
///             allowed
///         };
///         Ok(writes.iter().map(apply).collect())
///     }
/// }
///
/// contract::check(Map::default())?;
/// let cache = identity_cache::Cache::builder().custom_store(Map::default()).build()?;
/// # Ok::<(), identity_cache::Error>(())
/// ```
pub trait Store: Send + Sync + 'static {
    /// The value under each key, in the order asked.
    ///
    /// # Errors
    /// If the store cannot be read. The cache then reads the database.
    fn read(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError>;

    /// Carries out the writes in order, and says of each whether its condition held.
    ///
    /// # Errors
    /// If any of them may not have happened. The cache sends expiries again.
    fn write(&self, writes: &[Write<'_>]) -> Result<Vec<bool>, StoreError>;

    /// The keys that start with `prefix`. Only the audit needs this.
    ///
    /// # Errors
    /// If the store cannot list its keys, which is the default.
    fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
        let _ = prefix;
        Err("this store cannot list its keys; implement `Store::keys`".into())
    }
}

macro_rules! forward {
    ($($pointer:ident)*) => {$(
        impl<S: Store + ?Sized> Store for $pointer<S> {
            fn read(&self, keys: &[&str]) -> Result<Vec<Option<Vec<u8>>>, StoreError> {
                (**self).read(keys)
            }

            fn write(&self, writes: &[Write<'_>]) -> Result<Vec<bool>, StoreError> {
                (**self).write(writes)
            }

            fn keys(&self, prefix: &str) -> Result<Vec<String>, StoreError> {
                (**self).keys(prefix)
            }
        }
    )*};
}

forward!(Box Arc);

/// A user's store is one server, with this name in logs.
pub(super) const SERVER_NAME: &str = "custom store";

/// The client of a [`Store`].
pub(super) struct Custom {
    pub(super) store: Arc<dyn Store>,
    pub(super) log: ErrorLog,
}

/// Logs a user's store's errors. One that repeats is logged once a minute, since recovery keeps trying.
#[derive(Default)]
pub(super) struct ErrorLog(Mutex<Option<(String, Instant)>>);

impl ErrorLog {
    const QUIET: Duration = Duration::from_secs(60);

    /// The responses to `count` commands, which have all failed if `outcome` is an error.
    pub(super) fn responses(
        &self,
        outcome: Result<Vec<Response>, StoreError>,
        count: usize,
        fault: Fault,
    ) -> Vec<Response> {
        let error = match outcome {
            Ok(responses) => return responses,
            Err(error) => error.to_string(),
        };
        let mut last = self.0.lock();
        if last.as_ref().is_none_or(|(text, when)| *text != error || when.elapsed() >= Self::QUIET) {
            tracing::warn!(error, "a custom store failed");
            *last = Some((error, Instant::now()));
        }
        vec![Response::Failed(fault); count]
    }
}

/// One call to a user's store.
pub(super) enum Call<'a> {
    Read(Vec<&'a str>),
    Write(Vec<Write<'a>>),
}

impl<'a> Call<'a> {
    /// The calls that carry out `commands` in their order.
    pub(super) fn all(commands: &'a [Command]) -> Vec<Self> {
        let reads = |command: &Command| matches!(command.action, Action::Get);
        let call = |run: &'a [Command]| match reads(&run[0]) {
            true => Self::Read(run.iter().map(|command| command.key.text.as_str()).collect()),
            false => Self::Write(run.iter().filter_map(write_of).collect()),
        };
        commands.chunk_by(|one, next| reads(one) == reads(next)).map(call).collect()
    }
}

/// A store's answers, if there is one for each thing that it was `asked`.
pub(super) fn one_each<T, U>(answers: Vec<T>, asked: &[U]) -> Result<impl Iterator<Item = T>, StoreError> {
    if answers.len() != asked.len() {
        return Err(format!("it gave {} answers for {} keys", answers.len(), asked.len()).into());
    }
    Ok(answers.into_iter())
}

fn write_of(command: &Command) -> Option<Write<'_>> {
    let (expected, value, ttl) = match &command.action {
        Action::Get => return None,
        Action::Put(put) => {
            let Put { value, ttl, when, .. } = &**put;
            let expected = match when {
                When::Always => Expected::Anything,
                When::Absent => Expected::Nothing,
                When::Unchanged(item) => Expected::Value(&item.value),
            };
            (expected, Some(&**value), *ttl)
        }
        Action::Delete => (Expected::Anything, None, Duration::ZERO),
        Action::DeleteUnchanged(item) => (Expected::Value(&item.value), None, Duration::ZERO),
    };
    Some(Write { key: command.key.text.as_str(), expected, value, ttl })
}

fn run(store: &dyn Store, commands: &[Command]) -> Result<Vec<Response>, StoreError> {
    let mut responses = Vec::with_capacity(commands.len());
    for call in Call::all(commands) {
        match call {
            Call::Read(keys) => responses.extend(one_each(store.read(&keys)?, &keys)?.map(Response::found)),
            Call::Write(writes) => responses.extend(one_each(store.write(&writes)?, &writes)?.map(Response::done_if)),
        }
    }
    Ok(responses)
}

impl StoreClient for Custom {
    fn servers(&self) -> Vec<String> {
        vec![SERVER_NAME.into()]
    }

    fn exchange<'a>(&'a self, io_mode: IoMode, commands: &'a [Command]) -> BoxFuture<'a, Vec<Response>> {
        let store = self.store.clone();
        let owned = commands.to_vec();
        Box::pin(async move {
            let outcome = io_mode.unblock(move || run(&*store, &owned)).await;
            self.log.responses(outcome.unwrap_or_else(|| Err("it panicked".into())), commands.len(), Fault::Unreachable)
        })
    }

    fn scan(&self, prefix: &str, each: &mut dyn FnMut(String) -> bool) -> Result<(), BoxError> {
        self.store.keys(prefix)?.into_iter().all(each);
        Ok(())
    }
}

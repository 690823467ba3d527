//! These run on one thread, against a store that answers when it is asked and holds its answers back at will.

use std::collections::HashMap;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_lite::future::poll_once;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, yield_now};

use super::{MOST_SENT, Merger};
use crate::error::BoxError;
use crate::io_mode::{BoxFuture, IoMode};
use crate::store::command::{Command, Key, Response, StoreClient, StoreId};

const GENERATION: &str = "ic::!";

/// A store whose responses are on their way until the test lets them arrive.
struct SlowStore {
    values: Mutex<HashMap<String, Bytes>>,
    /// The keys of each exchange.
    asked: Mutex<Vec<Vec<String>>>,
    arrivals: Semaphore,
}

impl StoreClient for SlowStore {
    fn servers(&self) -> Vec<String> {
        Vec::new()
    }

    fn exchange<'a>(&'a self, _: IoMode, commands: &'a [Command]) -> BoxFuture<'a, Vec<Response>> {
        Box::pin(async {
            let keys: Vec<_> = commands.iter().map(|command| command.key.text.to_string()).collect();
            let responses = keys.iter().map(|key| Response::found(self.values.lock().get(key).cloned())).collect();
            self.asked.lock().push(keys);
            self.arrivals.acquire().await.unwrap().forget();
            responses
        })
    }

    fn scan(&self, _: &str, _: &mut dyn FnMut(String) -> bool) -> Result<(), BoxError> {
        Ok(())
    }
}

impl SlowStore {
    fn set(&self, key: &str, value: impl Into<Bytes>) {
        self.values.lock().insert(key.into(), value.into());
    }

    fn answer_all(&self) {
        self.arrivals.add_permits(1000);
    }
}

fn set_up(timeout: Duration) -> (Arc<SlowStore>, Arc<Merger>) {
    let store = Arc::new(SlowStore { values: Mutex::default(), asked: Mutex::default(), arrivals: Semaphore::new(0) });
    for key in ["a", "b", "c"] {
        store.set(key, key);
    }
    (store.clone(), Merger::new(store, Arc::default(), timeout))
}

const PATIENT: Duration = Duration::from_secs(3600);

async fn read(merger: Arc<Merger>, key: &str) -> Option<Bytes> {
    let get = |text: &str| Command::get(Key { text: text.into(), store: StoreId::DEFAULT, shard: 0 });
    match merger.read(&[get(GENERATION), get(key)]).await.pop() {
        Some(Response::Found(item)) => Some(item.value),
        _ => None,
    }
}

fn start(merger: &Arc<Merger>, key: &'static str) -> JoinHandle<Option<Bytes>> {
    tokio::spawn(read(merger.clone(), key))
}

/// Lets every other task run until it waits.
async fn settle() {
    for _ in 0..10 {
        yield_now().await;
    }
}

#[tokio::test]
async fn a_lone_read_is_sent_by_its_first_poll() {
    let (store, merger) = set_up(PATIENT);
    store.answer_all();
    for _ in 0..2 {
        assert_eq!(poll_once(read(merger.clone(), "a")).await, Some(Some("a".into())));
    }
}

#[tokio::test]
async fn waiting_reads_go_out_together_with_each_key_once() {
    let (store, merger) = set_up(PATIENT);
    let keys = ["a", "b", "c", "missing", "c", "b"];
    let reads = keys.map(|key| start(&merger, key));
    settle().await;
    store.answer_all();
    for (key, read) in keys.into_iter().zip(reads) {
        assert_eq!(read.await.unwrap(), (key != "missing").then(|| key.into()));
    }
    assert_eq!(*store.asked.lock(), [vec![GENERATION, "a"], vec![GENERATION, "b", "c", "missing"]]);
}

#[tokio::test]
async fn a_read_does_not_join_an_exchange_that_has_been_sent() {
    let (store, merger) = set_up(PATIENT);
    let mut reads = Vec::new();
    // The first is sent alone, the next few as batches, and the last waits for a turn.
    for version in 0..MOST_SENT + 2 {
        store.set("a", version.to_string());
        reads.push(start(&merger, "a"));
        settle().await;
    }
    assert_eq!(store.asked.lock().len(), MOST_SENT + 1);
    store.answer_all();
    for (version, read) in reads.into_iter().enumerate() {
        assert_eq!(read.await.unwrap(), Some(version.to_string().into()));
    }
}

#[tokio::test]
async fn a_read_that_is_dropped_or_not_polled_holds_up_no_other() {
    let (store, merger) = set_up(PATIENT);
    let mut lone = pin!(read(merger.clone(), "a"));
    assert_eq!(poll_once(&mut lone).await, None);
    assert_eq!(poll_once(read(merger.clone(), "b")).await, None);
    let member = start(&merger, "c");
    store.answer_all();
    settle().await;
    assert!(member.is_finished());
    assert_eq!(member.await.unwrap(), Some("c".into()));
}

#[tokio::test]
async fn reads_that_get_no_turn_go_out_by_themselves() {
    let (store, merger) = set_up(Duration::from_millis(8));
    for _ in 0..=MOST_SENT {
        start(&merger, "a");
        settle().await;
    }
    let reads = [start(&merger, "b"), start(&merger, "c")];
    let both_asked = async {
        while !["b", "c"].iter().all(|key| store.asked.lock().concat().contains(&key.to_string())) {
            yield_now().await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), both_asked).await.unwrap();
    store.answer_all();
    for read in reads {
        assert!(read.await.unwrap().is_some());
    }
}

#[tokio::test]
async fn large_values_make_for_small_batches() {
    let (store, merger) = set_up(PATIENT);
    store.set("a", vec![0; 1 << 20]);
    store.arrivals.add_permits(1);
    read(merger.clone(), "a").await;
    for number in 0..20 {
        let merger = merger.clone();
        tokio::spawn(async move { read(merger, &number.to_string()).await });
    }
    settle().await;
    assert_eq!(store.asked.lock().iter().map(Vec::len).max(), Some(8));
}

#[test]
fn a_runtime_that_ends_leaves_nothing_behind() {
    let (_, merger) = set_up(PATIENT);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    runtime.block_on(async {
        for _ in 0..MOST_SENT + 2 {
            start(&merger, "a");
            settle().await;
        }
    });
    assert_eq!(merger.lanes.lock().lanes[0].unsent.len(), 1);
    drop(runtime);
    assert!(merger.lanes.lock().lanes.is_empty());
}

//! Computed values. Two caches on one store stand for two processes.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, RwLock};
use std::time::{Duration, SystemTime};

use identity_cache::{Computed, ComputedBuilder, Group};

use crate::support::*;

const SECOND: Duration = Duration::from_secs(1);

/// Gives `factor * key + version` for keys under 10,000.
#[derive(Default)]
struct Source {
    calls: Mutex<Vec<(u32, Vec<u32>)>>,
    version: AtomicU32,
    down: AtomicBool,
    gate: RwLock<()>,
}

impl Source {
    fn calls(&self) -> Vec<(u32, Vec<u32>)> {
        std::mem::take(&mut self.calls.lock().unwrap())
    }

    fn compute(&self, mut keys: Vec<u32>, factor: u32) -> Result<Vec<(u32, u32)>, identity_cache::store::StoreError> {
        keys.sort_unstable();
        self.calls.lock().unwrap().push((factor, keys.clone()));
        drop(self.gate.read());
        if self.down.load(SeqCst) {
            return Err("the source is down".into());
        }
        Ok(keys
            .into_iter()
            .filter(|key| *key < 10_000)
            .map(|key| (key, factor * key + self.version.load(SeqCst)))
            .collect())
    }
}

type Builder = ComputedBuilder<u32, u32, u32>;

struct Setting {
    store: OwnStore,
    clock: TestClock,
    source: Arc<Source>,
}

impl Setting {
    fn each() -> impl Iterator<Item = Self> {
        STORES.into_iter().map(|store| Self {
            store: OwnStore::start(store),
            clock: TestClock::new(),
            source: Arc::default(),
        })
    }

    fn process(&self, configure: impl FnOnce(Builder, &Cache) -> Builder) -> (Cache, Computed<u32, u32, u32>) {
        let (cache, source) = (self.store.builder().clock(&self.clock).build().unwrap(), self.source.clone());
        let builder = configure(Computed::builder(&cache, "sums"), &cache);
        (cache, builder.build(move |keys, factor| source.compute(keys, factor)).unwrap())
    }
}

#[test]
fn a_batch_is_cached_by_key_and_options_and_remembers_what_is_missing() {
    for s in Setting::each() {
        let (_, plain) = s.process(|builder, _| builder);
        let (double, triple) = (plain.with_options(2), plain.with_options(3));
        assert_eq!(double.get_multi([2, 10_000, 1, 2]).unwrap(), [Some(4), None, Some(2), Some(4)]);
        assert_eq!(double.get_multi([1, 3, 10_000]).unwrap(), [Some(2), Some(6), None]);
        assert_eq!(triple.get(1).unwrap(), Some(3));
        assert_eq!(s.source.calls(), [(2, vec![1, 2, 10_000]), (2, vec![3]), (3, vec![1])]);

        double.expire(1).unwrap();
        assert!(triple.get(1).and(double.get_multi([1, 2])).is_ok());
        plain.expire_all().unwrap();
        s.source.down.store(true, SeqCst);
        assert!(matches!(triple.get(1), Err(Error::Compute(_))));
        assert_eq!(s.source.calls(), [(2, vec![1]), (3, vec![1])]);
    }
}

#[test]
fn a_value_goes_with_its_record_its_model_or_its_group() {
    for s in Setting::each() {
        let (db, conn) = sqlite(&s.store.builder().clock(&s.clock).build().unwrap());
        let (_, of_shop) =
            s.process(|builder, _| builder.depends_on_record::<Shop, diesel::sqlite::Sqlite>(|key| *key as i32));
        let (cache, of_users) = s.process(|builder, cache| {
            builder.depends_on::<User>().in_group(&Group::new(cache, "all")).local(10, SECOND)
        });
        let read = || {
            of_shop.get_multi([1, 2]).and(of_users.with_options(5).get(7)).unwrap();
            s.source.calls()
        };
        assert_eq!((read().len(), read().len(), cache.stats().local_hits), (2, 0, 1));
        Like::delete_and_expire(&conn, 1).unwrap();
        assert_eq!(read(), [(0, vec![1])]);
        Like::expire_all(&conn).unwrap();
        assert_eq!(read(), [(0, vec![1, 2])]);
        User::update_and_expire(&connect::<SqliteConnection>(&db, &cache), 3, users::score.eq(1)).unwrap();
        assert_eq!(read(), [(5, vec![7])]);

        let group = Group::new(conn.cache(), "all");
        assert_eq!(group.last_changed().unwrap(), None);
        s.clock.advance(SECOND);
        block_on(group.expire_async()).unwrap();
        assert_eq!(
            (read(), group.last_changed().unwrap()),
            (vec![(5, vec![7])], Some(SystemTime::UNIX_EPOCH + SECOND))
        );
    }
}

#[test]
fn one_process_computes_while_others_wait_or_take_the_last_known_value() {
    for s in Setting::each() {
        let configure = |builder: Builder, _: &Cache| {
            builder.stale_on_error(60 * SECOND).stale_while_busy(Duration::from_millis(1))
        };
        let [(_, first), (waiting, second), (_, third)] = [(); 3].map(|()| s.process(configure));
        first.get(1).and_then(|_| first.expire(1)).unwrap();
        s.source.version.store(1, SeqCst);
        s.source.calls();
        std::thread::scope(|scope| {
            let gate = s.source.gate.write();
            scope.spawn(|| first.get(1).unwrap());
            eventually("it computes", || !s.source.calls().is_empty());
            let waiter = scope.spawn(|| second.get(1).unwrap());
            eventually("the second waits", || waiting.stats().waits == 1);
            let answer = third.get_or_stale(1).unwrap();
            assert_eq!((answer.value, answer.is_stale()), (Some(0), true));
            drop(gate);
            assert_eq!(waiter.join().unwrap(), Some(1));
        });
        assert_eq!((s.source.calls(), third.get_or_stale(1).unwrap().is_stale()), (vec![], false));
    }
}

#[test]
fn a_new_process_survives_an_outage_for_the_stated_time() {
    for (s, pass_through) in Setting::each().zip([false, true, false]) {
        let configure = |builder: Builder, _: &Cache| builder.stale_on_error(60 * SECOND).pass_through(pass_through);
        let (cache, old) = s.process(configure);
        old.get(1).and(old.get(1)).and(cache.clear()).unwrap();
        assert_eq!(s.source.calls().len(), if pass_through { 2 } else { 1 });
        s.source.down.store(true, SeqCst);
        s.clock.advance(60 * SECOND);
        let (cache, new) = s.process(configure);
        let answer = new.get_or_stale(1).unwrap();
        assert_eq!((answer.value, answer.stale_age, cache.stats().stale_answers), (Some(0), Some(60 * SECOND), 1));
        assert!(new.get(1).is_err() && new.get_multi_or_stale([1, 2]).is_err());
        s.clock.advance(SECOND);
        assert!(new.get_or_stale(1).is_err());
    }
}

#[test]
fn stored_values_are_refreshed_early_by_one_process_in_batches_for_each_set_of_options() {
    for s in Setting::each() {
        let configure = |builder: Builder, _: &Cache| builder.refresh_after(10 * SECOND).refresh_batch(100, SECOND);
        let processes = [(); 2].map(|()| s.process(configure));
        let read =
            |sums: &Computed<_, _, _>| [1, 2].map(|factor| sums.with_options(factor).get_multi(0..500).unwrap()[0]);
        read(&processes[0].1);
        s.source.calls();
        s.source.version.store(1, SeqCst);
        s.clock.advance(10 * SECOND);
        let gate = s.source.gate.write();
        assert!(processes.iter().all(|(_, sums)| read(sums) == [Some(0); 2]));
        drop(gate);
        eventually("both are through", || processes.iter().all(|(cache, _)| cache.stats().refreshes == 1000));
        let calls = s.source.calls();
        assert_eq!(calls.iter().map(|(_, keys)| keys.len()).sum::<usize>(), 1000);
        assert!(calls.len() <= 20 && calls.iter().all(|(_, keys)| keys.len() <= 100));
        assert_eq!(read(&processes[1].1), [Some(1); 2]);
    }
}

#[test]
fn a_failed_refresh_backs_off_and_past_the_maximum_age_the_read_waits() {
    let (clock, source, cache) = {
        let clock = TestClock::new();
        (clock.clone(), Arc::new(Source::default()), Cache::builder().clock(&clock).build().unwrap())
    };
    let inner = source.clone();
    let builder: Builder = Computed::builder(&cache, "sums").local(10, 30 * SECOND).ttl(30 * SECOND);
    let builder = builder
        .refresh_after(10 * SECOND)
        .refresh_batch(1, Duration::ZERO)
        .lease(identity_cache::Lease::new().time(Duration::ZERO));
    let sums = builder.build_async(move |keys, factor| std::future::ready(inner.compute(keys, factor))).unwrap();
    block_on(sums.get(1)).unwrap();
    source.down.store(true, SeqCst);
    source.calls();
    for wait in [10_000, 250, 500, 1000] {
        clock.advance(Duration::from_millis(wait - 1).saturating_sub(if wait == 10_000 {
            3 * SECOND
        } else {
            Duration::ZERO
        }));
        let before = cache.stats().round_trips;
        assert_eq!(block_on(sums.get(1)).unwrap(), Some(0));
        assert_eq!(cache.stats().round_trips, before);
        clock.advance(if wait == 10_000 { 3 * SECOND } else { Duration::ZERO } + Duration::from_millis(1));
        assert_eq!(block_on(sums.get(1)).unwrap(), Some(0));
        eventually("it is tried again", || !source.calls.lock().unwrap().is_empty());
        assert_eq!(source.calls().len(), 1);
    }
    clock.advance(30 * SECOND);
    assert!(block_on(sums.get(1)).is_err());

    drop(sums);
    eventually("the background work lets go", || Arc::strong_count(&source) == 1);
}

#[test]
fn a_group_of_another_namespace_is_refused() {
    let cache = Cache::in_memory();
    let builder: Builder = Computed::builder(&cache.namespace("a"), "sums");
    let built = builder.in_group(&identity_cache::Group::new(&cache, "all")).build(|_, _| Ok(Vec::new()));
    assert!(built.unwrap_err().to_string().contains("another cache or namespace"));
}

#[derive(Debug, Clone, Default, PartialEq, serde::Serialize, serde::Deserialize)]
struct Bounds {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    min: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    max: Option<u32>,
}

/// A computed value that is its own options and key, and how often it was computed.
fn echo<K, O>(tier: bool) -> (Computed<K, (O, K), O>, impl Fn() -> u32)
where
    K: identity_cache::Portable,
    O: identity_cache::Portable + Default,
{
    let calls = Arc::new(AtomicU32::new(0));
    let counted = calls.clone();
    let builder = Computed::builder(&Cache::in_memory(), "echo");
    let computed =
        if tier { builder.local(100, 60 * SECOND) } else { builder }.build(move |keys: Vec<K>, options: O| {
            counted.fetch_add(1, SeqCst);
            Ok(keys.into_iter().map(|key| (key.clone(), (options.clone(), key))).collect())
        });
    (computed.unwrap(), move || calls.load(SeqCst))
}

#[test]
fn options_that_skip_their_empty_fields_stay_apart() {
    let (computed, calls) = echo::<u32, Bounds>(true);
    let both = [Bounds { min: Some(5), max: None }, Bounds { min: None, max: Some(5) }];
    for bounds in both.iter().chain(&both) {
        assert_eq!(computed.with_options(bounds.clone()).get(1).unwrap(), Some((bounds.clone(), 1)));
    }
    assert_eq!(calls(), 2);
}

#[test]
fn some_none_is_not_none_as_a_key_or_inside_a_value() {
    for tier in [false, true] {
        let (computed, calls) = echo::<Option<Option<u32>>, ()>(tier);
        for key in [None, Some(None), None, Some(None)] {
            assert_eq!(computed.get(key).unwrap(), Some(((), key)));
        }
        // The store cannot hold the second value, and the tier can.
        assert_eq!(calls(), if tier { 2 } else { 3 });
    }
}

#[test]
fn an_equal_hash_set_is_the_same_key() {
    let set = || std::collections::HashSet::<u32>::from_iter(0..20);
    for tier in [false, true] {
        let (computed, calls) = echo::<_, ()>(tier);
        assert_eq!(computed.get_multi([set(), set()]).unwrap(), [Some(((), set())), Some(((), set()))]);
        computed.get(set()).unwrap();
        assert_eq!(calls(), 1);
        computed.expire(set()).unwrap();
        computed.get(set()).unwrap();
        assert_eq!(calls(), 2);
    }
}

#[test]
fn an_error_has_its_cause_as_its_source() {
    use std::error::Error as _;
    let failing =
        Computed::<u32, u32>::builder(&Cache::in_memory(), "failing").build(|_, ()| Err(std::fmt::Error.into()));
    assert!(failing.unwrap().get(1).unwrap_err().source().unwrap().is::<std::fmt::Error>());
    let no_tables = connect::<SqliteConnection>(&Database::empty(Engine::Sqlite), &Cache::in_memory());
    assert!(User::fetch(&no_tables, 1).unwrap_err().source().unwrap().is::<diesel::result::Error>());
}

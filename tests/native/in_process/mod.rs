//! Hits in the process's own memory, and the bound on how stale they can be.

mod fleet;
mod lag;
mod own_writes;
mod positions;

mod support {
    use std::sync::mpsc::{Sender, channel};
    use std::time::Duration;

    pub use crate::attached::support::*;

    pub const MAX_LAG: Duration = Duration::from_secs(3600);

    /// It reads the log only when a fetch has to wait for that, since no poll falls due within a test's time.
    pub fn drowsy(clock: &TestClock) -> CacheBuilder {
        sleepy().in_process(8 << 20).max_lag(MAX_LAG).clock(clock)
    }

    /// What only a read of the log has in its text.
    pub fn log_read(engine: Engine) -> &'static str {
        match engine {
            Engine::Postgres => "identity_cache_changes(",
            Engine::Mysql => "ORDER BY id DESC LIMIT 1)",
            Engine::Sqlite => "FROM identity_cache_log WHERE id >=",
        }
    }

    /// Has the next read of the log hang until the result is dropped.
    pub fn hang_next_pass(probe: &Probe, engine: Engine) -> Sender<()> {
        let (release, released) = channel();
        probe.before(log_read(engine), move || _ = released.recv_timeout(identity_cache_tests::PATIENCE));
        release
    }

    /// An attached pool whose relay has made its first pass, and the probe that hears it.
    pub fn process<C: Driver + diesel::r2d2::R2D2Connection>(
        db: &Database,
        builder: CacheBuilder,
    ) -> (identity_cache::Attached<C::Backend>, Probe) {
        let (cache, probe) = (builder.build().unwrap(), Probe::default());
        let attached = cache.attach(own_pool::<C>(&db.url, &cache, &probe)).unwrap();
        // A poll that is still on its way could otherwise pick up what the test is about to write.
        let mut passes = 0;
        eventually("the relay has polled", || {
            passes += probe.take().iter().filter(|sql| sql.contains(log_read(db.engine))).count();
            passes >= 2
        });
        identity_cache::Position::current(&attached).unwrap();
        (attached, probe)
    }
}

//! An application's own connections and pools, and what stands between them and the database.

mod asynchronous;
mod backlogs;
mod barrier;
mod in_hand;
mod kinds;
mod pooler;
mod relays;
mod replicas;
mod startup;
mod transactions;

pub(crate) mod support {
    use std::time::Duration;

    use diesel::r2d2::R2D2Connection;
    pub use identity_cache_tests::pools;

    pub use crate::harmless::support::*;

    const HOUR: Duration = Duration::from_secs(3600);

    /// Its relay does not poll within a test's time, so only the writer can make a write show.
    pub fn sleepy() -> CacheBuilder {
        capturing().relay_interval(HOUR).check_interval(HOUR)
    }

    /// A pool of plain connections, which the cache and `probe` both hear.
    pub fn own_pool<C: R2D2Connection + 'static>(url: &str, cache: &Cache, probe: &Probe) -> pools::r2d2::Pool<C> {
        let url = url.to_owned();
        let cache = cache.clone();
        let probe = probe.clone();
        pools::r2d2::new(3, move || {
            let mut conn = C::establish(&url)?;
            conn.set_instrumentation(cache.instrumentation().chain(probe.clone()));
            Ok(conn)
        })
    }
}

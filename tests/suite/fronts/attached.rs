// What the two fronts of attached pools share. What the cases take for a connection is a pool of one.

macro_rules! case {
    (wrapped $($left_out:tt)*) => {};
    ({ $case:item } $name:ident) => {
        $case
        tests!($name: on_its_store on super::ITS_STORE);
    };
}

pub const ITS_STORE: identity_cache_tests::stores::StoreKind = super::STORE;

pub const IS_WRAPPED: bool = false;

pub type Conn = Pool;

/// The application's pool, and the source that it fetches through.
#[derive(Clone)]
pub struct Pool {
    pub own: pools::Pool<Plain>,
    attached: Attached<<Plain as Driver>::Backend, Front>,
}

impl std::ops::Deref for Pool {
    type Target = Attached<<Plain as Driver>::Backend, Front>;

    fn deref(&self) -> &Self::Target {
        &self.attached
    }
}

impl Pool {
    pub fn get(&self) -> impl Go<Output = Result<pools::Guard<Plain>>> {
        ready(Ok(pools::check_out(&self.own)))
    }

    pub fn batch_execute(&mut self, sql: &str) -> impl Go<Output = diesel::QueryResult<()>> {
        ready(writing(self, |conn| conn.batch_execute(sql).go()))
    }
}

pub fn pool(
    cache: &Cache,
    size: u32,
    connect: impl Fn() -> Result<Plain> + Send + Sync + 'static,
    probe: impl Into<Option<Probe>>,
) -> Result<Pool> {
    let probe = probe.into();
    let instrumenting = cache.clone();
    let own = pools::new(size, move || {
        let mut plain = connect()?;
        plain.set_instrumentation(instrumenting.instrumentation().chain(probe.clone()));
        Ok(plain)
    });
    Ok(Pool { attached: cache.attach(own.clone()).go()?, own })
}

pub fn open(
    cache: &Cache,
    connect: impl Fn() -> Result<Plain> + Send + Sync + 'static,
    probe: Option<Probe>,
) -> Result<Conn> {
    pool(cache, 1, connect, probe)
}

/// Runs `work` on a connection that the application would write through.
pub fn writing<T>(conn: &mut Conn, work: impl FnOnce(&mut Plain) -> T) -> T {
    work(&mut pools::check_out(&conn.own))
}

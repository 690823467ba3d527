// What the two fronts of wrapped connections share.

#[allow(unused_macros, reason = "the tests of shapes use these fronts too")]
macro_rules! case {
    ($(wrapped)? { $case:item } $name:ident) => {
        $case
        super::super::on_stores!($name);
    };
}

pub fn open(cache: &Cache, connect: impl Fn() -> Result<Plain>, probe: Option<Probe>) -> Result<Conn> {
    let mut conn = Conn::new(connect()?, cache.clone()).go()?;
    if let Some(probe) = probe {
        conn.set_instrumentation(probe);
    }
    Ok(conn)
}

/// Runs `work` on a connection that the application would write through.
pub fn writing<T>(conn: &mut Conn, work: impl FnOnce(&mut Conn) -> T) -> T {
    work(conn)
}

fn heard_by(probe: Probe, connect: impl Fn() -> Result<Plain> + Send + Sync) -> impl Fn() -> Result<Plain> + Send + Sync {
    move || {
        let mut plain = connect()?;
        plain.set_instrumentation(probe.clone());
        Ok(plain)
    }
}

pub const IS_WRAPPED: bool = true;

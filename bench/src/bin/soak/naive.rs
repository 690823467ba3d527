//! The usual cache: get, load, set, and delete after a write. It shows that the check can fail.

use identity_cache_bench::Result;

pub struct Naive(redis::Connection);

impl Naive {
    pub fn connect(url: &str) -> Result<Self> {
        Ok(Self(redis::Client::open(url)?.get_connection()?))
    }

    pub fn get(&mut self, id: i32) -> Result<Option<Option<i64>>> {
        let stored: Option<i64> = redis::cmd("GET").arg(id).query(&mut self.0)?;
        Ok(stored.map(|rev| (rev > 0).then_some(rev)))
    }

    pub fn set(&mut self, id: i32, rev: Option<i64>) -> Result {
        Ok(redis::cmd("SET").arg(id).arg(rev.unwrap_or(0)).exec(&mut self.0)?)
    }

    pub fn delete(&mut self, id: i32) -> Result {
        Ok(redis::cmd("DEL").arg(id).exec(&mut self.0)?)
    }
}

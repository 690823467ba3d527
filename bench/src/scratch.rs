use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use identity_cache_test_servers::server_url;

use crate::Result;

/// A PostgreSQL schema of one's own, which is dropped with this.
pub struct Scratch {
    pub name: String,
    pub url: String,
}

impl Scratch {
    pub fn new(script: &str) -> Result<Self> {
        let name = format!("scratch_{:x}", fastrand::u64(..));
        let server = server_url("IDENTITY_CACHE_POSTGRES");
        let url = format!("{server}{}options=-csearch_path%3D{name}", if server.contains('?') { '&' } else { '?' });
        let scratch = Self { name, url };
        scratch.connect()?.batch_execute(&format!("CREATE SCHEMA {}; {script}", scratch.name))?;
        Ok(scratch)
    }

    pub fn connect(&self) -> Result<PgConnection> {
        Ok(PgConnection::establish(&self.url)?)
    }

    pub fn install_capture(&self) -> Result {
        Ok(identity_cache::capture::install(&mut self.connect()?)?)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        let _ = self.connect().map(|mut conn| conn.batch_execute(&format!("DROP SCHEMA {} CASCADE", self.name)));
    }
}

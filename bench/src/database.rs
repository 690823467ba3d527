//! A database of one trial's or one benchmark's own.

use diesel::connection::SimpleConnection;
use diesel::prelude::*;
use identity_cache::capture;
use identity_cache_test_servers::server_url;
use serde::{Deserialize, Serialize};

use crate::{Result, Scratch};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Engine {
    Postgres,
    MariaDb,
    Sqlite,
}

impl Engine {
    /// What each connection runs first.
    pub fn setup(self) -> &'static str {
        match self {
            Self::Postgres | Self::MariaDb => "SELECT 1",
            Self::Sqlite => "PRAGMA busy_timeout = 60000; PRAGMA foreign_keys = ON; PRAGMA synchronous = OFF",
        }
    }
}

/// It is dropped with this.
pub enum Database {
    Postgres(Scratch),
    MariaDb { name: String },
    Sqlite(tempfile::TempDir),
}

impl Database {
    pub fn new(engine: Engine, script: &str, with_capture: bool) -> Result<Self> {
        fn prepare<C: identity_cache::bounds::Driver>(url: &str, script: &str, with_capture: bool) -> Result {
            let mut plain = C::establish(url)?;
            plain.batch_execute(script)?;
            if with_capture {
                capture::install(&mut plain)?;
            }
            Ok(())
        }
        let database = match engine {
            Engine::Postgres => Self::Postgres(Scratch::new("")?),
            Engine::MariaDb => {
                let name = format!("soak_{:x}", fastrand::u64(..));
                on_mariadb(&format!("CREATE DATABASE {name}"))?;
                Self::MariaDb { name }
            }
            Engine::Sqlite => Self::Sqlite(tempfile::tempdir()?),
        };
        let prepare = match engine {
            Engine::Postgres => prepare::<PgConnection>,
            Engine::MariaDb => prepare::<MysqlConnection>,
            Engine::Sqlite => prepare::<SqliteConnection>,
        };
        prepare(&database.url(), script, with_capture)?;
        Ok(database)
    }

    pub fn url(&self) -> String {
        match self {
            Self::Postgres(scratch) => format!("{}%20-cdeadlock_timeout%3D50ms", scratch.url),
            Self::MariaDb { name } => {
                let server = server_url("IDENTITY_CACHE_MYSQL");
                format!("{}/{name}", server.rsplit_once('/').map_or(server.as_str(), |(server, _)| server))
            }
            Self::Sqlite(folder) => folder.path().join("soak.db").display().to_string(),
        }
    }
}

fn on_mariadb(sql: &str) -> Result {
    Ok(MysqlConnection::establish(&server_url("IDENTITY_CACHE_MYSQL"))?.batch_execute(sql)?)
}

impl Drop for Database {
    fn drop(&mut self) {
        if let Self::MariaDb { name } = self {
            let _ = on_mariadb(&format!("DROP DATABASE {name}"));
        }
    }
}

//! The connection, to whichever database the URL names.

use identity_cache::Cache;
use identity_cache::admin::{Admin, connect};
use identity_cache::capture::Relay;

use crate::failure::{Failure, Result};

pub enum Connection {
    #[cfg(feature = "postgres")]
    Postgres(diesel::PgConnection),
    #[cfg(feature = "mysql")]
    Mysql(diesel::MysqlConnection),
    #[cfg(feature = "sqlite")]
    Sqlite(diesel::SqliteConnection),
}

/// Evaluates `$work` with the Diesel connection inside a [`Database`].
macro_rules! on_connection {
    ($database:expr, |$connection:ident| $work:expr) => {
        match &mut $database.connection {
            #[cfg(feature = "postgres")]
            crate::database::Connection::Postgres($connection) => $work,
            #[cfg(feature = "mysql")]
            crate::database::Connection::Mysql($connection) => $work,
            #[cfg(feature = "sqlite")]
            crate::database::Connection::Sqlite($connection) => $work,
        }
    };
}
pub(crate) use on_connection;

#[cfg(not(any(feature = "postgres", feature = "mysql", feature = "sqlite")))]
compile_error!("turn on at least one of the features `postgres`, `mysql` and `sqlite`");

pub struct Database {
    pub connection: Connection,
    /// As Diesel takes it.
    url: String,
}

impl Database {
    /// No error here quotes `url`: what is taken for a path may be a mistyped URL, password and all.
    pub fn open(url: &str) -> Result<Self> {
        let (scheme, rest) = url.split_once("://").unwrap_or(("sqlite", url));
        let feature = match scheme {
            "postgres" | "postgresql" => "postgres",
            "mysql" | "mariadb" => "mysql",
            "sqlite" | "file" => "sqlite",
            _ => {
                return Err(Failure::new(
                    "the URL's scheme is unknown",
                    "write postgres://, mysql:// or a SQLite file's path",
                ));
            }
        };
        let url = if feature == "mysql" { format!("mysql://{rest}") } else { url.into() };
        let connection = match feature {
            #[cfg(feature = "postgres")]
            "postgres" => Connection::Postgres(connect(&url)?),
            #[cfg(feature = "mysql")]
            "mysql" => Connection::Mysql(connect(&url)?),
            #[cfg(feature = "sqlite")]
            "sqlite" => Connection::Sqlite(open_sqlite(&url)?),
            _ => {
                let cure = format!("install it again with `--features {feature}`");
                return Err(Failure::new(format!("this program was built without `{feature}`"), cure));
            }
        };
        Ok(Self { connection, url })
    }

    pub fn admin(&mut self) -> Admin<'_> {
        on_connection!(self, |connection| Admin::new(connection))
    }

    pub fn run(&mut self, sql: &str) -> Result {
        Ok(on_connection!(self, |connection| diesel::connection::SimpleConnection::batch_execute(connection, sql))?)
    }

    /// It makes connections of its own.
    pub fn start_relay(&mut self, cache: &Cache) -> Result<Relay> {
        fn start<C: identity_cache::bounds::Driver>(
            _like: &C,
            cache: &Cache,
            url: &str,
        ) -> identity_cache::Result<Relay> {
            Relay::start::<C>(cache, url)
        }
        Ok(on_connection!(self, |connection| start(connection, cache, &self.url))?)
    }
}

/// SQLite would make an empty database of a mistyped path.
#[cfg(feature = "sqlite")]
fn open_sqlite(url: &str) -> Result<diesel::SqliteConnection> {
    use diesel::connection::SimpleConnection;

    let uri = url.strip_prefix("sqlite://").or(url.strip_prefix("file://")).or(url.strip_prefix("file:"));
    let path = uri.map_or(url, |uri| uri.split('?').next().unwrap_or(uri));
    if !std::path::Path::new(path).is_file() {
        let cure = "give the path of a SQLite file that exists, or a URL that starts with postgres:// or mysql://";
        return Err(Failure::new("the database is taken to be a SQLite file, and there is none at that path", cure));
    }
    let mut connection: diesel::SqliteConnection = connect(url)?;
    connection.batch_execute("PRAGMA busy_timeout = 5000")?;
    Ok(connection)
}

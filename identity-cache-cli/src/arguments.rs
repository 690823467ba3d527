//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use identity_cache::capture::Table;
use identity_cache::{Cache, CacheBuilder};

use crate::failure::{Failure, Result};

/// Install, check, watch and remove identity-cache's capture.
#[derive(Parser)]
#[command(name = "identity-cache", version)]
pub struct Arguments {
    /// postgres://…, mysql://…, or the path of a SQLite file. A `.env` file can set it.
    #[arg(long, global = true, env = "DATABASE_URL", hide_env_values = true, value_name = "URL")]
    pub database_url: Option<String>,

    /// Print JSON in place of a table.
    #[arg(long, global = true)]
    pub json: bool,

    /// Do not ask before something is destroyed.
    #[arg(long, short, global = true)]
    pub yes: bool,

    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Capture tables for cached queries. With no names, repair what the database has registered.
    Install {
        #[command(flatten)]
        tables: Tables,
        /// Print the SQL, and change nothing.
        #[arg(long)]
        dry_run: bool,
    },
    /// Write what `install` does as a Diesel migration.
    Migration {
        #[command(flatten)]
        tables: Tables,
        /// The folder of the application's migrations.
        #[arg(long, env = "MIGRATION_DIRECTORY", default_value = "migrations", value_name = "FOLDER")]
        migration_dir: PathBuf,
    },
    /// Move capture to the newest format, once no older release of the library runs.
    Upgrade,
    /// Stop capturing tables. With no names, remove all of capture.
    Uninstall {
        #[arg(value_name = "TABLE")]
        tables: Vec<String>,
    },
    /// Check a deployment, as the application's role. It exits with 1 if it finds an error.
    Check {
        #[command(flatten)]
        store: Store,
    },
    /// Show each table's state and rate of changes, the log's size, and how far shared stores are behind.
    Status {
        /// A shared store, as the application names it. Repeat it for several.
        #[arg(long, value_name = "URL", env = "CACHE_URL", hide_env_values = true)]
        store: Vec<String>,
    },
    /// Say whether a query is cached and what it depends on, or why not.
    Explain {
        /// The statement, with its parameters as the database spells them: $1 or ?.
        sql: String,
    },
    /// Print changes as they happen. With names, only those tables'.
    Tail {
        #[arg(value_name = "TABLE")]
        tables: Vec<String>,
    },
    /// Expire a shared store and trim the log, until SIGTERM or SIGINT.
    Relay {
        #[command(flatten)]
        store: Store,
    },
    /// Expire tables in every process and store, through the log. With no names, all of them.
    Clear {
        #[arg(value_name = "TABLE")]
        tables: Vec<String>,
    },
    /// Rank the server's recorded queries by the time that caching might save. It changes nothing.
    Advise {
        /// How many queries to show of those that can be cached, and of those that cannot.
        #[arg(long, default_value_t = 20, value_name = "COUNT")]
        limit: usize,
    },
}

/// The tables that are to be named, and who reads them.
#[derive(Args)]
pub struct Tables {
    /// As the database spells it, with no quotes. Write schema.table where the queries do.
    #[arg(value_name = "TABLE")]
    pub names: Vec<String>,

    /// Give the application's role its rights on capture's tables. On MySQL, write user@host.
    #[arg(long, value_name = "ROLE")]
    pub grant: Vec<String>,

    /// Keep a column's values out of shared stores and of the log.
    #[arg(long, value_name = "TABLE.COLUMN")]
    secret: Vec<String>,

    /// Say that a column is only named like a secret.
    #[arg(long, value_name = "TABLE.COLUMN")]
    not_secret: Vec<String>,

    /// Pin queries to these columns too, besides the primary key, unique indexes and foreign keys.
    #[arg(long, value_name = "TABLE.COLUMN[,COLUMN]")]
    key: Vec<String>,
}

impl Tables {
    pub fn described(&self) -> Result<Vec<Table>> {
        let mut tables = Vec::from_iter(self.names.iter().map(Table::new));
        for text in &self.secret {
            tables.push(self.split(text).map(|(table, column)| table.secret([column]))?);
        }
        for text in &self.not_secret {
            tables.push(self.split(text).map(|(table, column)| table.not_secret([column]))?);
        }
        for text in &self.key {
            tables.push(self.split(text).map(|(table, columns)| table.key(columns.split(',')))?);
        }
        Ok(tables)
    }

    /// A name may hold a dot itself, so the table is the longest of those given that `text` starts with.
    fn split<'a>(&self, text: &'a str) -> Result<(Table, &'a str)> {
        let splits = self.names.iter().filter_map(|name| Some((name, text.strip_prefix(name)?.strip_prefix('.')?)));
        let (name, columns) = splits.max_by_key(|(name, _)| name.len()).ok_or_else(|| {
            Failure::new(
                format!("`{text}` is in none of the tables given"),
                "write TABLE.COLUMN, and give that table too",
            )
        })?;
        Ok((Table::new(name), columns))
    }
}

/// The application's shared store.
#[derive(Args)]
pub struct Store {
    /// The shared store, as the application names it. Leave it out if there is none.
    #[arg(long, value_name = "URL", env = "CACHE_URL", hide_env_values = true)]
    store: Option<String>,

    /// The application's namespace, if it has chosen one.
    #[arg(long, value_name = "NAME")]
    namespace: Option<String>,
}

impl Store {
    /// A cache that follows the log by itself, as the application's do. Its relay then publishes the log for theirs.
    pub fn cache(&self) -> Result<Cache> {
        let mut builder = Cache::builder().capture(true).in_process(1 << 20);
        builder = self.store.iter().fold(builder, CacheBuilder::store);
        Ok(self.namespace.iter().fold(builder, |builder, name| builder.namespace(name)).build()?)
    }
}

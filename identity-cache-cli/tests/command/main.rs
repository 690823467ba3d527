//! The real program, against real servers. The test's own process plays the application.

mod advise;
mod changes;
mod errors;
mod looks;

mod support {
    use std::io::{BufRead, BufReader, Write};
    use std::process::{Child, Command, Stdio};
    use std::sync::mpsc::{Receiver, channel};
    use std::time::Duration;

    pub use diesel::connection::SimpleConnection;
    pub use diesel::prelude::*;
    pub use identity_cache::prelude::*;
    pub use identity_cache_tests::database::{Database, Engine};
    pub use identity_cache_tests::models::*;
    pub use identity_cache_tests::stores::{StoreKind, builder};
    pub use identity_cache_tests::{Server, eventually};
    pub use serde_json::{Value, json};

    pub const ENGINES: [Engine; 3] = [Engine::Postgres, Engine::Mysql, Engine::Sqlite];

    diesel::table! { jots { id -> Integer, slug -> Text, author_id -> Integer } }

    /// A database with two tables that have no model.
    pub fn with_jots(engine: Engine) -> Database {
        println!("on {engine:?}");
        let db = Database::empty(engine);
        db.run(
            "CREATE TABLE authors (id INTEGER PRIMARY KEY, name VARCHAR(40), password VARCHAR(40));
             CREATE TABLE jots (id INTEGER PRIMARY KEY, slug VARCHAR(40) NOT NULL UNIQUE, author_id INTEGER NOT NULL,
               FOREIGN KEY (author_id) REFERENCES authors (id));
             INSERT INTO authors VALUES (1, 'Ada', 'x'); INSERT INTO jots VALUES (1, 'first', 1)",
        );
        db
    }

    #[derive(diesel::MultiConnection, identity_cache::CachedMultiConnection)]
    pub enum Any {
        Postgres(PgConnection),
        Mysql(MysqlConnection),
        Sqlite(SqliteConnection),
    }

    /// A running process of the application's.
    pub struct App {
        pub cache: Cache,
        pub conn: Any,
    }

    impl App {
        pub fn start(url: &str, builder: identity_cache::CacheBuilder) -> Self {
            let cache = builder.capture(true).build().unwrap();
            let mut conn = Any::establish(url).unwrap();
            conn.set_instrumentation(cache.instrumentation());
            Self { cache, conn }
        }

        pub fn in_process(url: &str) -> Self {
            let often = Duration::from_millis(200);
            Self::start(url, builder().in_process(1 << 20).max_lag(often).check_interval(often))
        }

        pub fn slug(&mut self) -> String {
            jots::table.find(1).select(jots::slug).first_cached(&mut self.conn).unwrap()
        }

        pub fn is_hit(&mut self) -> bool {
            let hits = |cache: &Cache| cache.query_stats().iter().map(|one| one.hits).sum::<u64>();
            let before = hits(&self.cache);
            self.slug();
            hits(&self.cache) > before
        }
    }

    pub fn command(url: &str, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_identity-cache"));
        command.args(arguments).env("DATABASE_URL", url).env_remove("CACHE_URL").stdin(Stdio::null());
        command
    }

    /// The exit code, the output and the errors.
    pub fn outcome(command: &mut Command) -> (i32, String, String) {
        let output = command.output().unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8(output.stdout).unwrap(),
            String::from_utf8(output.stderr).unwrap(),
        )
    }

    #[track_caller]
    pub fn text(url: &str, arguments: &[&str]) -> String {
        let (code, output, errors) = outcome(&mut command(url, arguments));
        assert_eq!(code, 0, "{arguments:?}: {output}{errors}");
        output
    }

    #[track_caller]
    pub fn run(url: &str, arguments: &[&str]) -> Value {
        serde_json::from_str(&text(url, &[&["--json", "--yes"], arguments].concat())).unwrap()
    }

    /// What it says when it fails.
    #[track_caller]
    pub fn refusal(url: &str, arguments: &[&str]) -> String {
        let (code, output, errors) = outcome(&mut command(url, arguments));
        assert_eq!((code, output.as_str()), (2, ""), "{arguments:?}: {errors}");
        errors
    }

    /// The exit code, when `answer` is typed at its question.
    pub fn answering(url: &str, arguments: &[&str], answer: &str) -> i32 {
        let mut child =
            command(url, arguments).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        writeln!(child.stdin.take().unwrap(), "{answer}").unwrap();
        child.wait().unwrap().code().unwrap()
    }

    /// A command that runs until it is stopped.
    pub struct Running {
        child: Child,
        lines: Receiver<String>,
    }

    impl Running {
        pub fn start(url: &str, arguments: &[&str]) -> Self {
            let (reader, writer) = std::io::pipe().unwrap();
            let child = command(url, arguments).stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap();
            let (sender, lines) = channel();
            std::thread::spawn(move || {
                BufReader::new(reader).lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
            });
            Self { child, lines }
        }

        #[track_caller]
        pub fn line(&self) -> String {
            self.lines.recv_timeout(Duration::from_secs(30)).unwrap()
        }

        /// Sends SIGTERM, and returns the exit code.
        pub fn terminate(&mut self) -> Option<i32> {
            assert!(Command::new("sh").args(["-c", &format!("kill {}", self.child.id())]).status().unwrap().success());
            self.child.wait().unwrap().code()
        }
    }

    impl Drop for Running {
        fn drop(&mut self) {
            let _ = self.child.kill();
            let _ = self.child.wait();
        }
    }
}

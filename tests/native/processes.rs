//! What takes a second process.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use identity_cache::capture::Relay;

use crate::support::*;

pub struct Process {
    child: Child,
    output: BufReader<ChildStdout>,
}

impl Process {
    pub fn start(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { output: BufReader::new(child.stdout.take().unwrap()), child }
    }

    pub fn line(&mut self) -> String {
        let mut line = String::new();
        self.output.read_line(&mut line).unwrap();
        line.trim_end().into()
    }

    /// Sends a line, and returns the line that answers it.
    pub fn tell(&mut self, line: &str) -> String {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
        self.line()
    }

    pub fn finish(mut self) {
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub fn actor(role: &str, db: &Database, store: StoreKind) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_actor"));
    command.args([role, &db.url, &store.url(), &db.name]);
    command
}

fn old_build(step: &str, db: &Database) {
    Process::start(Command::new(env!("CARGO_BIN_EXE_old_build")).args([
        step,
        &db.url,
        &StoreKind::Memcached.url(),
        &db.name,
    ]))
    .finish();
}

#[test]
fn a_writer_that_is_killed_between_commit_and_expiry_loses_nothing() {
    for_each_engine!(|engine, C| {
        let db = Database::seeded(engine);
        db.install_capture();
        let cache = builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap();
        let conn = connect::<C>(&db, &cache);
        let score = || User::fetch(&conn, 1).unwrap().score;
        score();
        let mut writer = Process::start(&mut actor("hang-after-commit", &db, StoreKind::Memcached));
        assert_eq!(writer.line(), "committed");
        drop(writer);
        assert_eq!((score(), db.numbers("SELECT score FROM users WHERE id = 1")), (0, vec![1]));
        let _relay = Relay::start::<C>(&cache, &db.url).unwrap();
        eventually("the relay expires it", || score() == 1);
    });
}

#[test]
fn four_processes_of_fifty_threads_make_one_query() {
    for store in [StoreKind::Memcached, StoreKind::Redis] {
        let db = Database::seeded(Engine::Postgres);
        let mut processes = [(); 4].map(|()| Process::start(&mut actor("stampede", &db, store)));
        // The lock holds the one query up until every thread has found the entry cold.
        db.run("BEGIN; LOCK TABLE users");
        for process in &mut processes {
            assert_eq!(process.line(), "ready");
            writeln!(process.child.stdin.as_ref().unwrap()).unwrap();
        }
        processes.iter_mut().for_each(|process| assert_eq!(process.line(), "all are cold"));
        db.run("COMMIT");
        assert_eq!(processes.iter_mut().map(|process| process.line().parse::<usize>().unwrap()).sum::<usize>(), 1);
        processes.into_iter().for_each(Process::finish);
    }
}

#[test]
fn an_old_build_expires_indexes_and_embeds_that_it_does_not_know() {
    for_each_engine!(|engine, C| {
        let db = Database::seeded(engine);
        let cache = builder_for(&db, StoreKind::Memcached).capture(true).build().unwrap();
        let start = || CachedConnection::new(C::establish(&db.url).unwrap(), cache.clone());
        db.install_capture();
        old_build("install", &db);
        let conn = start().unwrap();
        let read = || {
            (
                User::fetch_id_by_email(&conn, "b").unwrap(),
                Shop::fetch(&conn, 1).unwrap().products()[1].variants()[0].likes().len(),
            )
        };
        assert_eq!(read(), (None, 1));
        old_build("UPDATE users SET email = 'b' WHERE id = 1; DELETE FROM likes", &db);
        assert_eq!(read(), (Some(1), 0));

        // Once it prunes, the column that only the new build indexed can go.
        old_build("prune", &db);
        assert!(matches!(start(), Err(Error::Capture(_))));
        db.run("ALTER TABLE users DROP COLUMN host; UPDATE users SET score = 1");
    });
}

#[test]
fn a_plain_memory_store_that_finds_another_process_says_so() {
    for_each_engine!(|engine, C| {
        let [db, elsewhere] = [(); 2].map(|()| crate::harmless::support::captured(engine));
        let logged = |db: &Database, builder: CacheBuilder| {
            let open = || builder.clone().capture(true).build().unwrap();
            logs::warnings(|| drop([open(), open()].map(|cache| connect::<C>(db, &cache))))
        };
        let mut other = Process::start(&mut actor("stay", &db, StoreKind::Memory));
        assert_eq!(other.line(), "open");
        let errors = logged(&db, Cache::builder());
        assert!(
            errors.len() == 2 && errors[0].starts_with("ERROR") && errors[0].contains("`in_process`"),
            "{errors:?}"
        );
        assert_eq!(
            [logged(&db, Cache::builder().in_process(1 << 20)), logged(&elsewhere, Cache::builder())],
            [[""; 0]; 2]
        );
        drop(other);
        eventually("it is alone again", || logged(&db, Cache::builder()).is_empty());
    });
}

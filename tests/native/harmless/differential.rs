//! Plays the same random statements on a database with capture and on one without, and compares every
//! result and every error. `DIFFERENTIAL_SEEDS` sets the number of seeds.

use fastrand::Rng;
use identity_cache_tests::pools;

use super::support::*;

const EPISODES: usize = 120;

/// How a statement is sent.
#[derive(Debug)]
enum Step {
    Script(String),
    /// For the number of rows that it changes.
    Execute(String),
    /// For its column `v`.
    Ask(String),
}

fn pick(random: &mut Rng, choices: &[&str]) -> String {
    let mut sql = choices[random.usize(..choices.len())].to_owned();
    while sql.contains('#') {
        sql = sql.replacen('#', &random.u8(1..7).to_string(), 1);
    }
    sql
}

/// Each `#` becomes a small number, so that some statements find no row and some break a constraint.
fn write(random: &mut Rng, engine: Engine) -> String {
    let mut choices = vec![
        "INSERT INTO shops (name) VALUES ('s#')",
        "INSERT INTO products (shop_id, handle, title) VALUES (#, 'h#', 't'), (NULL, 'h##', 't')",
        "INSERT INTO variants (product_id, sku) VALUES (#, 'k#')",
        "INSERT INTO likes (variant_id) SELECT id FROM variants WHERE id < # ORDER BY id",
        "INSERT INTO users (email) VALUES ('e#')",
        "INSERT INTO employees (manager_id, name) VALUES (#, 'n')",
        "UPDATE users SET score = score + 1 WHERE id < #",
        "UPDATE users SET email = 'e#', host = NULL WHERE id = #",
        "UPDATE variants SET product_id = #, position = # WHERE id = #",
        "UPDATE products SET id = # WHERE id = #",
        "UPDATE products SET shop_id = # WHERE id > #",
        "UPDATE likes SET variant_id = NULL WHERE id = #",
        "DELETE FROM likes WHERE id > #",
        "DELETE FROM products WHERE id = # + #",
        "DELETE FROM shops WHERE id = # + 1",
        "DELETE FROM employees WHERE id = # + 1",
    ];
    choices.extend(match engine {
        Engine::Postgres => vec![
            "INSERT INTO users (email) VALUES ('e#') ON CONFLICT (email) DO UPDATE SET score = #",
            "WITH gone AS (DELETE FROM likes WHERE id = # RETURNING id) UPDATE users SET score = (SELECT count(*) FROM gone)",
            "TRUNCATE likes",
        ],
        Engine::Mysql => vec![
            "INSERT INTO users (email) VALUES ('e#') ON DUPLICATE KEY UPDATE score = #",
            "INSERT IGNORE INTO users (email, score) VALUES ('e#', 'no number'), ('a', 0)",
            "REPLACE INTO products (id, shop_id, handle, title) VALUES (#, 1, 'h#', 't')",
            "DELETE p FROM products p JOIN variants v ON v.product_id = p.id WHERE v.id = # + 2",
            "DELETE IGNORE FROM variants WHERE id = # + 2",
        ],
        Engine::Sqlite => vec![
            "INSERT INTO users (email) VALUES ('e#') ON CONFLICT (email) DO UPDATE SET score = #",
            "INSERT OR IGNORE INTO users (email) VALUES ('e#'), ('a')",
            "INSERT OR FAIL INTO users (email) VALUES ('e##'), ('a')",
            "INSERT OR ROLLBACK INTO users (email) VALUES ('e#')",
            "UPDATE OR REPLACE products SET handle = 'h#' WHERE id = #",
        ],
    });
    pick(random, &choices)
}

fn question(random: &mut Rng, engine: Engine) -> String {
    let choices: &[&str] = match engine {
        Engine::Postgres => &[
            "SELECT lastval()::text AS v",
            "SELECT concat_ws(' ', current_setting('transaction_isolation'), current_setting('transaction_read_only'),
               current_setting('statement_timeout'), current_setting('synchronous_commit'), current_setting('TimeZone')) AS v",
        ],
        Engine::Mysql => &[
            "SELECT CONCAT_WS(' ', ROW_COUNT(), LAST_INSERT_ID(), @@warning_count, @@error_count) AS v",
            "SELECT CONCAT(@changed) AS v",
            "SELECT CONCAT_WS(' ', @@in_transaction, @@autocommit, @@tx_isolation, @@time_zone, @@sql_safe_updates, @@sql_big_selects) AS v",
        ],
        Engine::Sqlite => &["SELECT changes() || ' ' || last_insert_rowid() AS v", "SELECT recursive_triggers || '' AS v FROM pragma_recursive_triggers"],
    };
    pick(random, &[choices, &["SELECT handle AS v FROM products WHERE id < # ORDER BY id"]].concat())
}

fn setting(random: &mut Rng, engine: Engine) -> String {
    pick(
        random,
        match engine {
            Engine::Postgres => &[
                "SET default_transaction_isolation = serializable",
                "SET TIME ZONE 'Asia/Tokyo'",
                "SET statement_timeout = '4s'",
                "SET session_replication_role = replica",
                "RESET default_transaction_isolation; RESET session_replication_role",
            ],
            Engine::Mysql => &[
                "SET autocommit = 0",
                "SET autocommit = 1",
                "SET SESSION TRANSACTION ISOLATION LEVEL READ UNCOMMITTED",
                "SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE",
                "SET TRANSACTION ISOLATION LEVEL READ COMMITTED",
                "SET time_zone = '+0#:00'",
                "SET sql_safe_updates = # > 4",
                "SET max_join_size = 100000000",
                "SET sql_big_selects = 1",
                "SET `autocommit` = 0",
                "SET foreign_key_checks = # > 2",
                "SET sql_mode = IF(# > 3, '', 'TRADITIONAL')",
            ],
            Engine::Sqlite => &[
                "PRAGMA foreign_keys = OFF",
                "PRAGMA foreign_keys = ON",
                "PRAGMA recursive_triggers = ON",
                "PRAGMA recursive_triggers = OFF",
            ],
        },
    )
}

fn schema_change(random: &mut Rng, engine: Engine) -> String {
    let mut choices = vec![
        "ALTER TABLE users RENAME COLUMN status TO state",
        "ALTER TABLE users RENAME COLUMN state TO status",
        "ALTER TABLE users DROP COLUMN path",
        "ALTER TABLE variants DROP COLUMN active",
        "ALTER TABLE likes RENAME TO votes",
        "ALTER TABLE votes RENAME TO likes",
        "ALTER TABLE products ADD COLUMN extra# INTEGER",
        "CREATE UNIQUE INDEX only# ON variants (sku)",
        "DROP TABLE reviews",
    ];
    choices.extend(match engine {
        Engine::Postgres => vec![
            "ALTER TABLE likes ALTER id TYPE bigint",
            "ALTER TABLE variants ALTER position TYPE numeric",
            "ALTER TABLE variants DROP CONSTRAINT variants_product_id_fkey",
        ],
        Engine::Mysql => vec![
            "ALTER TABLE users MODIFY id BIGINT AUTO_INCREMENT",
            "ALTER TABLE variants MODIFY position VARCHAR(9) DEFAULT 'x'",
            "ALTER TABLE variants DROP FOREIGN KEY variants_ibfk_1",
        ],
        Engine::Sqlite => {
            vec!["ALTER TABLE variants RENAME COLUMN id TO number", "ALTER TABLE variants RENAME COLUMN number TO id"]
        }
    });
    pick(random, &choices)
}

fn statement(random: &mut Rng, engine: Engine) -> Step {
    match random.u8(..20) {
        ..6 => Step::Execute(write(random, engine)),
        6..9 => Step::Script(write(random, engine)),
        9 => Step::Script(format!("{}; {}", write(random, engine), write(random, engine))),
        10..12 => Step::Script(setting(random, engine)),
        12 if engine == Engine::Mysql => Step::Script("SET @changed = ROW_COUNT()".into()),
        13 if engine == Engine::Mysql => Step::Execute("SET @changed = ROW_COUNT()".into()),
        _ => Step::Ask(question(random, engine)),
    }
}

/// Some statements, in a transaction or not. It leaves none open.
fn episode(random: &mut Rng, engine: Engine) -> Vec<Step> {
    let mut steps = Vec::new();
    let mut controls = vec!["SAVEPOINT a", "ROLLBACK TO SAVEPOINT a", "RELEASE SAVEPOINT a", "COMMIT; BEGIN"];
    controls.extend((engine != Engine::Sqlite).then_some("COMMIT AND CHAIN"));
    let in_transaction = random.bool();
    if in_transaction {
        steps.push(Step::Script(if random.bool() {
            "BEGIN".into()
        } else {
            format!("BEGIN; {}", write(random, engine))
        }));
    }
    for _ in 0..random.usize(1..6) {
        let controls_transaction = in_transaction && random.u8(..5) == 0;
        steps.push(if controls_transaction {
            Step::Script(pick(random, &controls))
        } else {
            statement(random, engine)
        });
    }
    steps.push(Step::Script(pick(random, &["COMMIT", "COMMIT", "ROLLBACK"])));
    steps.push(Step::Ask(question(random, engine)));
    steps.push(Step::Script("ROLLBACK".into()));
    steps
}

fn play<C: Connection + Talk>(conn: &mut C, db: &Database, step: &Step) -> Result<String, String>
where
    diesel::query_builder::SqlQuery: diesel::query_builder::QueryFragment<C::Backend>,
{
    let outcome = match step {
        Step::Script(sql) => conn.batch_execute(sql).map(|()| String::new()),
        Step::Execute(sql) => conn.execute_returning_count(&diesel::sql_query(sql)).map(|rows| rows.to_string()),
        Step::Ask(sql) => conn.try_ask(sql),
    };
    outcome.map_err(|error| error.to_string().replace(&db.name, "the database"))
}

fn contents(db: &Database) -> Vec<Vec<i64>> {
    let columns = [
        "id FROM shops",
        "coalesce(shop_id, 0) FROM products",
        "score FROM users",
        "id FROM employees",
        "coalesce(product_id, 0) FROM variants",
    ];
    columns.map(|column| db.numbers(&format!("SELECT {column} ORDER BY 1"))).into()
}

/// Who runs the statements on the database that has capture.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Client {
    Wrapped,
    /// A plain connection with the cache's instrumentation. Fetches go through an attached pool.
    Instrumented,
    /// A plain connection that knows nothing of the cache.
    Unaware,
}

impl Client {
    fn of(seed: u64) -> Self {
        match seed % 6 {
            ..3 => Self::Wrapped,
            3 => Self::Unaware,
            _ => Self::Instrumented,
        }
    }
}

/// What fetches through `$source` say of the rows that the statements can change.
macro_rules! everything {
    ($source:expr) => {{
        let shops = Shop::fetch_multi($source, 1..7).unwrap();
        let variants = shops.iter().flat_map(|shop| shop.products()).flat_map(|product| product.variants());
        let trees = Vec::from_iter(variants.map(|variant| (variant.id, variant.likes().len())));
        let users = User::fetch_multi($source, 1..9).unwrap();
        let employees = Employee::fetch_multi($source, 1..9).unwrap();
        let ids = Product::fetch_multi_id_by_handle($source, ["h1", "h2", "mug"]).unwrap();
        format!("{trees:?} {users:?} {employees:?} {ids:?}")
    }};
}

#[test]
fn random_work_gives_the_same_results_and_errors_with_capture_and_without() {
    let seeds = std::env::var("DIFFERENTIAL_SEEDS").map_or(6, |seeds| seeds.parse().unwrap());
    for_each_engine!(|engine, C| {
        for seed in 0..seeds {
            let mut random = Rng::with_seed(seed);
            let (with, without) = (captured(engine), Database::seeded(engine));
            let cache = capturing().build().unwrap();
            let (mut wrapped, observer) = (connect::<C>(&with, &cache), connect::<C>(&with, &cache));
            let (mut unwrapped, mut reference): (C, C) = (plain(&with), plain(&without));
            let client = Client::of(seed);
            let is_wrapped = client == Client::Wrapped;
            let attached = (client == Client::Instrumented).then(|| {
                unwrapped.set_instrumentation(cache.instrumentation());
                let url = with.url.clone();
                cache.attach(pools::r2d2::new(2, move || Ok(C::establish(&url)?))).unwrap()
            });
            let mut played = Vec::new();
            for nth in 0..EPISODES {
                let migrating = nth >= EPISODES / 2;
                let steps = match random.u8(..12) {
                    ..2 if migrating => vec![Step::Script(schema_change(&mut random, engine))],
                    2 if migrating => {
                        // It refuses while a model's column is missing.
                        let _ = capture::install(&mut plain::<C>(&with));
                        continue;
                    }
                    _ => episode(&mut random, engine),
                };
                let is_migration = steps.len() == 1;
                for step in steps {
                    let ours =
                        if is_wrapped { play(&mut wrapped, &with, &step) } else { play(&mut unwrapped, &with, &step) };
                    if is_migration && ours.as_ref().is_err_and(|refusal| refusal.contains("identity_cache")) {
                        continue;
                    }
                    let theirs = play(&mut reference, &without, &step);
                    played.push(step);
                    // On a table with any trigger, SQLite checks foreign keys after it has set the last rowid.
                    if engine == Engine::Sqlite && theirs.as_ref().is_err_and(|error| error.contains("FOREIGN KEY")) {
                        const NOTE: &str = "INSERT INTO notes (owner_type, owner_id, body) VALUES ('', 0, '')";
                        if is_wrapped {
                            wrapped.run(NOTE)
                        } else {
                            unwrapped.run(NOTE)
                        }
                        reference.run(NOTE);
                    }
                    assert_eq!(ours, theirs, "seed {seed}, after {:#?}", &played[played.len().saturating_sub(12)..]);
                }
                if client != Client::Unaware && !migrating {
                    let read = || match &attached {
                        Some(attached) => everything!(attached),
                        None => everything!(&observer),
                    };
                    let cached = read();
                    cache.set_reads_enabled(false);
                    assert_eq!(cached, read(), "seed {seed}, after {:#?}", &played[played.len().saturating_sub(12)..]);
                    cache.set_reads_enabled(true);
                }
            }
            assert_eq!(contents(&with), contents(&without), "seed {seed}");
        }
    });
}

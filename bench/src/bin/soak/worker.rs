// One reader and writer. This file is compiled for each kind of pool, with `go!` as nothing or as `.await`.

use diesel::dsl::sql;
use diesel::{ExpressionMethods, QueryDsl, sql_query};
use identity_cache::prelude::*;
use identity_cache_bench::{Result, skewed};

use super::{Pool, RunQueryDsl, SimpleConnection};
use crate::board::{Board, Slot, Written, microseconds};
use crate::check::{Check, Suspicion};
use identity_cache_bench::Engine;
use crate::models::*;
use crate::naive::Naive;
use crate::process::Shared;
use crate::{Subject, writes};

const READS_PER_WRITE: u32 = 45;

pub struct Worker<'a> {
    pool: &'a Pool,
    random: fastrand::Rng,
    naive: Option<Naive>,
}

pub async fn run(pool: &Pool, shared: &Shared, nth: u64) -> Result {
    let job = &shared.job;
    let random = fastrand::Rng::with_seed(shared.job.seed * 100 + nth);
    let naive = (job.subject == Subject::Naive).then(|| Naive::connect(&job.store)).transpose()?;
    let mut worker = Worker { pool, random, naive };
    let mut everyones = Board::open(&job.board)?;
    let mut own = Board::open(shared.own_board.path())?;
    if job.subject == Subject::InProcess {
        return worker.run_in_process(shared, everyones, own).await;
    }
    let is_attached = job.subject == Subject::Attached;
    while shared.goes_on() {
        // A plain connection's write binds its own process at once, and the others once it is settled.
        let is_own = is_attached && worker.random.bool();
        let board = if is_own { &mut own } else { &mut everyones };
        if worker.random.u32(..=READS_PER_WRITE) == 0 {
            let written = if job.subject == Subject::Hooks { worker.use_helper().await } else { worker.write(job.engine).await };
            // On PostgreSQL a deadlock, or a move to a product that is gone, fails a write and changes nothing.
            if let Some(error) = written.as_ref().err().filter(|_| job.engine != Engine::Postgres) {
                eprintln!("a write failed: {error}");
                shared.tally().failed_writes += 1;
            }
            shared.tally().writes += u64::from(written.as_ref().is_ok_and(|rows| !rows.is_empty()));
            let board = match if is_own { Ok(()) } else { settle!(pool) } {
                Ok(()) => board,
                Err(identity_cache::Error::Store(_)) if job.faults => &mut own,
                Err(error) => return Err(error.into()),
            };
            written.into_iter().flatten().filter(|row| row.rev > 0).try_for_each(|row| board.post(row))?;
            continue;
        }
        board.copy()?;
        let mut check = Check::new(board, job.subject == Subject::Hooks);
        let failed = worker.read(&mut check).await.inspect_err(|error| eprintln!("a read failed: {error}")).is_err();
        let missed = worker.missed(check.suspicions, board).await?;
        shared.tally().count_read(failed, missed);
    }
    Ok(())
}

impl Worker<'_> {
    /// A write binds its own process at once, one that has its position from then on, and all others after `MAX_LAG`.
    async fn run_in_process(&mut self, shared: &Shared, mut everyones: Board, mut own: Board) -> Result {
        let mut recent = std::collections::VecDeque::<(Written, i64)>::new();
        while shared.goes_on() {
            let long_ago = microseconds() - crate::in_process::MAX_LAG.as_micros() as i64;
            while let Some((row, returned_at)) = recent.pop_front_if(|(_, returned_at)| *returned_at < long_ago) {
                everyones.post_as_of(row, returned_at)?;
            }
            let draw = self.random.u32(..10 * READS_PER_WRITE);
            // Positions and writes have a process read the log, so half of the processes do without.
            let only_reads = shared.job.seed % 4 >= 2;
            if draw < 10 && !only_reads {
                let Ok(mut rows) = self.write(shared.job.engine).await else { continue };
                rows.retain(|row| row.rev > 0);
                recent.extend(rows.iter().map(|row| (*row, microseconds())));
                rows.iter().try_for_each(|row| own.post(*row))?;
                if let Some(last) = rows.last() {
                    shared.tally().writes += 1;
                    everyones.send(*last, go!(identity_cache::Position::current(self.pool))?)?;
                }
                continue;
            }
            let message = (draw < 20 && !only_reads).then(|| everyones.receive()).flatten().filter(|(row, _)| row.slot <= VARIANTS);
            if let Some((row, position)) = message {
                self.pool.cache().catch_up_to(position);
                own.post(row)?;
            }
            let board = if message.is_some() || (self.random.bool() && !only_reads) { &mut own } else { &mut everyones };
            board.copy()?;
            let mut check = Check::new(board, false);
            let failed = match message {
                Some((row, _)) => {
                    let found = go!(Variant::fetch_by_id(self.pool, row.slot));
                    found.map(|found| check.row(Slot(row.slot), found.map(|found| found.rev))).is_err()
                }
                None => self.read(&mut check).await.is_err(),
            };
            // While the database is down, a suspicion that needs it cannot be upheld.
            let missed = self.missed(check.suspicions, board).await.unwrap_or_default();
            shared.tally().count_read(failed, missed);
            rest!();
        }
        Ok(())
    }

    /// The revs that a read has missed, each with the microseconds between its write and that read.
    async fn missed(&self, suspicions: Vec<Suspicion>, board: &Board) -> Result<Vec<(i64, i64)>> {
        let mut missed = Vec::new();
        for suspicion in suspicions {
            if self.stands(&suspicion).await? {
                missed.push((suspicion.missed.rev, board.copied_at - suspicion.returned_at));
            }
        }
        Ok(missed)
    }

    async fn read(&mut self, check: &mut Check<'_>) -> Result {
        let pool = self.pool;
        let random = &mut self.random;
        let id = skewed(random, VARIANTS);
        let product = skewed(random, PRODUCTS);
        let slot = Slot::variant(id);
        if let Some(naive) = &mut self.naive {
            let rev = match naive.get(id)? {
                Some(known) => known,
                None => {
                    let query = variants::table.find(id).select(variants::rev);
                    let rev = go!(query.load::<i64>(&mut check_out!(pool)))?.pop();
                    naive.set(id, rev).map(|()| rev)?
                }
            };
            check.row(slot, rev);
            return Ok(());
        }
        match random.u8(..100) {
            ..6 => check.row(slot, go!(variants::table.find(id).select(variants::rev).fetch_cached(pool))?.pop()),
            6..12 => {
                let joined = products::table.inner_join(variants::table).filter(products::id.eq(product));
                check.listed(product, &go!(joined.select((variants::id, variants::rev)).fetch_cached(pool))?);
            }
            12..16 => {
                // A probe finds the row's SKU.
                let twin = diesel::alias!(variants as twin);
                let sku = twin.filter(twin.field(variants::id).eq(id)).select(twin.field(variants::sku));
                let rev = variants::table.filter(variants::sku.eq_any(sku)).select(variants::rev);
                check.row(slot, go!(rev.fetch_cached(pool))?.pop());
            }
            16..30 => check.row(slot, go!(Variant::fetch_by_id(pool, id))?.map(|row| row.rev)),
            30..40 => check.row(slot, go!(OldVariant::fetch_by_id(pool, id))?.map(|row| row.rev)),
            40..50 => check.by_sku(slot, go!(Variant::fetch_by_sku(pool, format!("sku{id}")))?.map(|row| row.rev)),
            50..60 => check.row(slot, go!(Variant::fetch_rev_by_id(pool, id))?),
            60..70 => check.by_product(product, &go!(Variant::fetch_by_product_id(pool, product))?),
            70..85 => check.product(product, go!(Product::fetch_by_id(pool, product))?.as_ref()),
            85..95 => check.shop(&go!(Shop::fetch(pool, skewed(random, SHOPS)))?),
            _ => {
                let ids = [(); 8].map(|()| skewed(random, VARIANTS));
                let rows = go!(Variant::fetch_multi(pool, ids))?;
                for id in ids {
                    check.row(Slot::variant(id), rows.iter().find(|row| row.id == id).map(|row| row.rev));
                }
            }
        }
        Ok(())
    }

    async fn stands(&self, suspicion: &Suspicion) -> Result<bool> {
        for (slot, rev) in &suspicion.unless_changed {
            let now: Vec<Written> = go!(sql_query(slot.query()).load(&mut check_out!(self.pool)))?;
            if now.first().is_none_or(|row| row.rev != *rev) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    async fn write(&mut self, engine: Engine) -> Result<Vec<Written>> {
        let writes::Script { statements, commits } = writes::draw(&mut self.random, engine);
        let mut conn = check_out!(self.pool);
        let mut written = Vec::new();
        let several = statements.len() > 1;
        if several {
            go!(conn.batch_execute("BEGIN"))?;
        }
        let mut failure = None;
        for statement in statements {
            let query = sql_query(statement.replace(writes::NOW, &microseconds().to_string()));
            let outcome = match statement.starts_with("SELECT") || statement.contains("RETURNING") {
                true => go!(query.load::<Written>(&mut conn)).map(|rows| written.extend(rows)),
                false => go!(query.execute(&mut conn)).map(drop),
            };
            failure = outcome.err();
            if failure.is_some() {
                break;
            }
        }
        if several {
            go!(conn.batch_execute(if commits && failure.is_none() { "COMMIT" } else { "ROLLBACK" }))?;
        }
        if let Some(error) = failure {
            return Err(error.into());
        }
        written.retain(|_| commits);
        if let Some(naive) = &mut self.naive {
            written.iter().try_for_each(|row| naive.delete(row.slot))?;
        }
        Ok(written)
    }

    async fn use_helper(&mut self) -> Result<Vec<Written>> {
        let pool = self.pool;
        let random = &mut self.random;
        let next = || sql("nextval('revs')");
        let id = skewed(random, VARIANTS);
        let product = random.i32(1..=PRODUCTS);
        let touch = || (variants::was.eq(variants::product_id), variants::rev.eq(sql("nextval('revs')")));
        let variant = match random.u8(..4) {
            0 => {
                let moved = (
                    products::shop_id.eq(random.i32(1..=SHOPS)),
                    products::was.eq(products::shop_id),
                    products::rev.eq(next()),
                );
                let row = go!(Product::update_and_expire(pool, product, moved))?;
                return Ok(vec![Written {
                    slot: Slot::product(row.id).0,
                    parent: row.shop_id,
                    was: row.was,
                    rev: row.rev,
                }]);
            }
            1 => go!(Variant::update_and_expire(pool, id, (variants::product_id.eq(product), touch())))?,
            _ => go!(Variant::update_and_expire(pool, id, touch()))?,
        };
        Ok(vec![Written { slot: variant.id, parent: variant.product_id, was: variant.was, rev: variant.rev }])
    }
}

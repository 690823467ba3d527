//! Reading MySQL's log from a cursor. That is one statement, unless there are many rows or the gaps are due for a sweep.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use diesel::QueryResult;

use super::gaps::{Ids, MOST_ROWS, is_leading, is_sweep_due, swept, without};
use super::{KEPT_ROWS, id_of};
use crate::dialect::cursor::Gap;
use crate::dialect::{BIND, Executor, LogCursor, LogPage, LogReader, LoggedChange, NAMESPACES, OUTBOX};
use crate::key::Value;

/// The usual statement, which is kept prepared, has room for this many ranges of ids.
const PREPARED_RANGES: usize = 4;

/// The most rows that one statement of `list` goes through.
const LISTED_AT_ONCE: u64 = 500_000;

const EPOCH_SECONDS: u64 = 60;
const LAST_ID: u64 = i64::MAX.cast_unsigned();
const WRITTEN: &str = "CAST(UNIX_TIMESTAMP(logged) * 1000 AS SIGNED)";

/// What one statement finds in some ranges of ids.
#[derive(Default)]
struct Found {
    /// The log still has all that comes after the reader's cursor.
    is_kept: bool,
    /// The server's time, in milliseconds.
    now: u64,
    /// By their ids, each with the time at which it was written.
    rows: BTreeMap<u64, (u64, LoggedChange)>,
    namespaces: Vec<String>,
}

/// The ids of some rows, for each plan and writer.
type Listing = BTreeMap<(String, u64), Ids>;

fn number(value: &Value) -> u64 {
    match value {
        Value::Decimal(digits) => digits.parse().unwrap_or(0),
        other => other.as_int().map_or(0, i64::cast_unsigned),
    }
}

fn is_among(ranges: impl Iterator<Item = RangeInclusive<u64>>) -> String {
    let tests: String = ranges.map(|ids| format!(" OR id BETWEEN {} AND {}", ids.start(), ids.end())).collect();
    format!("(FALSE{tests})")
}

fn ranges_of(gaps: &[Gap]) -> impl Iterator<Item = RangeInclusive<u64>> {
    gaps.iter().map(|gap| gap.first..=gap.last)
}

/// Reads up to `most` rows in `ranges`, and checks that the cursor `from` is still valid. It is valid if the last row
/// that it saw still exists, and so does some row at or before the start of its first gap. Trims delete from the start
/// of the log, so in that case they have removed nothing that the cursor needs.
async fn find(
    db: &mut dyn Executor,
    from: &LogCursor,
    ranges: &[RangeInclusive<u64>],
    most: u64,
) -> QueryResult<Found> {
    let last = from.end.saturating_sub(1);
    let floor = from.gaps.first().map_or(last, |gap| if is_leading(gap) { gap.last + 1 } else { gap.first });
    let query = |is_wanted: &str, last: &dyn std::fmt::Display, floor: &dyn std::fmt::Display| {
        format!(
            "(SELECT id, plan, old_keys, new_keys, {WRITTEN} FROM {OUTBOX} FORCE INDEX (PRIMARY) WHERE {is_wanted} ORDER BY id LIMIT {most})
             UNION ALL SELECT -1, name, NULL, NULL, 0 FROM {NAMESPACES}
             UNION ALL SELECT -2, NULL, NULL, NULL, CAST(UNIX_TIMESTAMP(SYSDATE(3)) * 1000 AS SIGNED)
             UNION ALL SELECT -3, NULL, NULL, NULL, {WRITTEN} FROM {OUTBOX} WHERE id = {last}
             UNION ALL (SELECT -4, NULL, NULL, NULL, 0 FROM {OUTBOX} WHERE id <= {floor} ORDER BY id DESC LIMIT 1)"
        )
    };
    let rows = if ranges.len() <= PREPARED_RANGES && most == MOST_ROWS + 1 {
        let padded = ranges.iter().cloned().chain(std::iter::repeat(0..=0)).take(PREPARED_RANGES);
        let binds = padded.flat_map(|ids| [*ids.start(), *ids.end()]).chain([last, floor]);
        let is_wanted = vec![format!("id BETWEEN {BIND} AND {BIND}"); PREPARED_RANGES].join(" OR ");
        let binds = Vec::from_iter(binds.map(|bind| Value::Int(bind.cast_signed())));
        db.prepared(&query(&is_wanted, &BIND, &BIND), &binds).await?
    } else {
        db.rows(&query(&is_among(ranges.iter().cloned()), &last, &floor)).await?
    };

    let text = |value: &Value| (!value.is_null()).then(|| value.as_text().unwrap_or("?").to_owned());
    let mut found = Found::default();
    let (mut has_last, mut has_floor) = (false, false);
    for row in &rows {
        let [id, plan, old, new, time] = row.as_slice() else { continue };
        let (plan, time) = (text(plan).unwrap_or_default(), number(time));
        match id.as_int() {
            Some(-1) => found.namespaces.extend(hex::decode(plan).ok().and_then(|name| String::from_utf8(name).ok())),
            Some(-2) => found.now = time,
            Some(-3) => has_last = time == from.last_written,
            Some(-4) => has_floor = true,
            _ => {
                let change = LoggedChange { plan, old: text(old), new: text(new), age_milliseconds: 0 };
                found.rows.insert(number(id), (time, change));
            }
        }
    }
    found.is_kept = has_last && has_floor;
    Ok(found)
}

/// Lists the ids of the rows in `ranges`. The server returns them as bitmaps of 32 ids each, so that the result is
/// small even for a million rows.
async fn list(db: &mut dyn Executor, ranges: impl Iterator<Item = RangeInclusive<u64>>) -> QueryResult<Listing> {
    let is_wanted = is_among(ranges);
    let mut listing = Listing::new();
    let mut after = 0;
    loop {
        let query = format!(
            "SELECT plan, writer, id DIV 32 AS block, CAST(BIT_OR(1 << (id & 31)) AS SIGNED)
             FROM (SELECT id, plan, writer FROM {OUTBOX} FORCE INDEX (PRIMARY) WHERE {is_wanted} AND id > {after}
                   ORDER BY id LIMIT {LISTED_AT_ONCE}) listed GROUP BY block, plan, writer ORDER BY block"
        );
        let mut count = 0;
        for row in db.rows(&query).await? {
            let [plan, writer, block, bits] = row.as_slice() else { continue };
            let ids = listing.entry((plan.as_text().unwrap_or("?").into(), number(writer))).or_default();
            let (block, bits) = (number(block), number(bits));
            for id in (0..32).filter(|bit| bits >> bit & 1 == 1).map(|bit| block.saturating_mul(32) + bit) {
                ids.push(id);
                after = after.max(id);
                count += 1;
            }
        }
        if count < LISTED_AT_ONCE {
            return Ok(listing);
        }
    }
}

/// Reads a large backlog. It lists the ids, and then fetches only the newest row and the rows of the tables that have
/// few. For a table with many rows, the first is fetched and turned into a whole-table change.
///
/// The highest id is read first, so that the later queries see every row that was committed by then.
async fn find_among_many(db: &mut dyn Executor, from: &LogCursor, wants_keys: bool) -> QueryResult<(Found, Ids)> {
    let [last] = db.text_row(&format!("SELECT MAX(id) FROM {OUTBOX} LIMIT 1")).await?;
    let last = last.parse().unwrap_or(0);
    let listing = list(db, ranges_of(&from.gaps).chain([from.end..=last])).await?;
    let mut by_plan: BTreeMap<&str, Vec<&Ids>> = BTreeMap::new();
    listing.iter().for_each(|((plan, _), ids)| by_plan.entry(plan).or_default().push(ids));

    let mut wanted = vec![last..=last];
    let mut stand_ins = Vec::new();
    for ids in by_plan.into_values().map(Ids::union).filter(|_| wants_keys) {
        let first = ids.runs().next().filter(|_| ids.count() > MOST_ROWS).map(|run| *run.start());
        stand_ins.extend(first);
        wanted.extend(first.map_or_else(|| ids.runs().collect(), |first| vec![first..=first]));
    }
    let mut found = find(db, from, &wanted, LAST_ID).await?;
    found.rows.iter_mut().filter(|(id, _)| stand_ins.contains(id)).for_each(|(_, (_, change))| widen(change));
    Ok((found, Ids::union(listing.values())))
}

fn widen(change: &mut LoggedChange) {
    (change.old, change.new) = (None, None);
}

/// Returns the page with the server's time in seconds.
async fn advance(db: &mut dyn Executor, log: u64, from: Option<&LogCursor>) -> QueryResult<(LogPage, u64)> {
    if let Some(from) = from.filter(|from| from.log == log) {
        let ranges = Vec::from_iter(ranges_of(&from.gaps).chain([from.end..=LAST_ID]));
        let found = find(db, from, &ranges, MOST_ROWS + 1).await?;
        let has_few = found.rows.len() as u64 <= MOST_ROWS;
        // A cursor taken on an empty log has no last row to check. Nothing can have been trimmed, since a trim leaves
        // more rows than this.
        if has_few && (found.is_kept || from.end <= 1) {
            let mut seen = Ids::default();
            found.rows.keys().for_each(|id| seen.push(*id));
            return Ok(page_of(from, found, &seen, true));
        }
        if found.is_kept {
            let (found, seen) = find_among_many(db, from, true).await?;
            if found.is_kept {
                return Ok(page_of(from, found, &seen, true));
            }
        }
    }
    let start = LogCursor { log, end: 1, ..LogCursor::default() };
    let (found, seen) = find_among_many(db, &start, false).await?;
    let (mut page, now) = page_of(&start, found, &seen, false);
    // In a long log, the gap before the first row was left by trims. The next trim would invalidate a cursor that still
    // had it, so it is backdated to make the next read sweep it.
    page.cursor
        .gaps
        .iter_mut()
        .filter(|gap| is_leading(gap) && seen.count() >= KEPT_ROWS / 2)
        .for_each(|gap| gap.since = 0);
    Ok((page, now))
}

/// Builds the page, and returns it with the server's time in seconds. `found` must include the newest row in `seen`.
fn page_of(from: &LogCursor, mut found: Found, seen: &Ids, is_complete: bool) -> (LogPage, u64) {
    let now = found.now / 1000;
    let newest = found.rows.last_key_value().filter(|(id, _)| **id >= from.end);
    let (end, last_written) =
        newest.map_or((from.end, from.last_written), |(id, (written, _))| (id.saturating_add(1), *written));
    let passed = (from.end < end).then(|| Gap::new(from.end, end - 1, now));
    let gaps = without(from.gaps.iter().copied().chain(passed), seen);
    let cursor = LogCursor { log: from.log, epoch: now / EPOCH_SECONDS, last_written, end, gaps };

    for gap in from.gaps.iter().filter(|gap| gap.is_whole_table) {
        found.rows.get_mut(&gap.first).into_iter().for_each(|(_, change)| widen(change));
    }
    let aged =
        |(written, change): (u64, _)| LoggedChange { age_milliseconds: found.now.saturating_sub(written), ..change };
    let changes = found.rows.into_values().map(aged).filter(|change| is_complete && !change.plan.is_empty()).collect();
    let is_trim_due = is_complete && cursor.epoch != from.epoch;
    (LogPage { cursor, is_complete, is_trim_due, changes, namespaces: found.namespaces }, now)
}

/// Lists the rows in `gaps`, committed or not. That takes no lock.
async fn list_dirty(db: &mut dyn Executor, cleanup_sql: &mut Vec<String>, gaps: &[Gap]) -> QueryResult<Vec<Ids>> {
    const END: &str = "ROLLBACK AND NO CHAIN NO RELEASE";
    // The rollback is registered first, in case this future is dropped.
    cleanup_sql.push(END.into());
    let begun = db.script("SET TRANSACTION ISOLATION LEVEL READ UNCOMMITTED; START TRANSACTION READ ONLY").await;
    let listing = if begun.is_ok() { list(db, ranges_of(gaps)).await } else { Ok(Listing::new()) };
    db.script(END).await?;
    cleanup_sql.pop();
    Ok(begun.and(listing)?.into_values().collect())
}

pub(super) async fn read(reader: LogReader<'_>, from: Option<&LogCursor>) -> QueryResult<LogPage> {
    let LogReader { db, database, cleanup_sql } = reader;
    let log = id_of(database);
    let (mut page, now) = advance(db, log, from).await?;
    let Some(cleanup_sql) = cleanup_sql.filter(|_| page.is_complete && is_sweep_due(&page.cursor.gaps, now)) else {
        return Ok(page);
    };
    let written = list_dirty(db, cleanup_sql, &page.cursor.gaps).await?;
    // A row that the sweep did not find may have been committed and trimmed. Another read makes sure that none was.
    let (mut later, _) = advance(db, log, Some(&page.cursor)).await?;
    if later.is_complete {
        later.cursor.gaps = swept(&page.cursor.gaps, &written, later.cursor.gaps, now);
        later.changes.append(&mut page.changes);
        later.is_trim_due |= page.is_trim_due;
    }
    Ok(later)
}

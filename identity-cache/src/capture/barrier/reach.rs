//! Which cached tables a statement can change: those that it names, and those that the database goes on to change
//! by its foreign keys, triggers, rules, views and routines. No I/O happens here.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};

use smallvec::SmallVec;

use super::mentions::{Mentions, Word};
use crate::dialect::{Access, Consequence, ForeignKey, OnChange, SideEffects};

/// The cached tables that a statement can change.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Reached {
    /// The tables' indexes in the barrier's list.
    Tables(SmallVec<[usize; 4]>),
    All,
}

/// What is known of the database objects whose names have the same first word.
#[derive(Default)]
struct Named {
    cached_tables: Vec<usize>,
    /// The objects that using these ones goes on to use, each with the weakest access that sets it off.
    leads_to: Vec<(Access, Mentions)>,
}

/// A graph that leads from the names in a statement to the cached tables that the statement can change.
#[derive(Default)]
pub(crate) struct Reach {
    named: HashMap<Word, Named>,
    /// The objects whose names have only punctuation and digits. Any statement is assumed to name them.
    wordless: Named,
    /// The names through which a query can write to a cached table, such as those of functions that write.
    writing_names: HashSet<Word>,
    /// As [`SideEffects::known_tables`].
    known_tables: Option<HashSet<Word>>,
    /// As [`SideEffects::server`].
    pub(super) server: String,
    cached_count: usize,
    is_unknown: bool,
    /// A hash of the graph's edges (cascades, triggers, routines and so on) that does not depend on their order.
    pub(super) digest_of_side_effects: u64,
    /// A hash of `known_tables` that does not depend on their order.
    pub(super) digest_of_known_tables: u64,
}

fn unordered_hash(items: impl Iterator<Item = impl Hash>) -> u64 {
    items.map(|item| BuildHasherDefault::<DefaultHasher>::default().hash_one(item)).fold(0, u64::wrapping_add)
}

impl Reach {
    /// `cached` are the names of the database's cached tables, each with its index in the barrier's list.
    pub(crate) fn new<'a>(
        cached: impl Iterator<Item = (usize, &'a str)>,
        keys: &[ForeignKey],
        found: SideEffects,
    ) -> Self {
        let known_tables =
            found.known_tables.map(|names| names.iter().filter_map(|name| Word::of_name(name)).collect());
        let mut reach = Self { known_tables, server: found.server, ..Self::default() };
        for (place, name) in cached {
            reach.entry(name).cached_tables.push(place);
            reach.cached_count += 1;
        }
        for key in keys {
            for (on, action) in [(Access::Delete, key.on_delete), (Access::Write, key.on_update)] {
                let access = if action == OnChange::Cascade { on } else { Access::Write };
                let child = (action != OnChange::Nothing).then(|| (on, Mentions::of_name(&key.child.name, access)));
                reach.entry(&key.parent.name).leads_to.extend(child);
            }
        }
        for effect in found.effects {
            let next = match effect.consequence {
                Consequence::Uses(name, access) => Mentions::of_name(&name, access),
                Consequence::Runs(body) => Mentions::of_body(&body),
                Consequence::Unknown => Mentions::anything(),
            };
            reach.entry(&effect.object).leads_to.push((effect.on, next));
        }
        let is_set_off_by_reads = |named: &Named| named.leads_to.iter().any(|(on, _)| *on == Access::Read);
        let writes = |word: &Word| {
            let query = Mentions { words: [*word].into_iter().collect(), ..Mentions::default() };
            reach.follow(&query) != Reached::Tables(SmallVec::new())
        };
        let candidates = reach.named.iter().filter(|(_, named)| is_set_off_by_reads(named)).map(|(word, _)| *word);
        reach.writing_names = candidates.filter(writes).collect();
        reach.digest_of_side_effects = reach.hash_of_edges();
        reach.digest_of_known_tables = unordered_hash(reach.known_tables.iter().flatten());
        reach
    }

    /// For a database whose catalog cannot be read.
    pub(crate) fn unknown() -> Self {
        Self { is_unknown: true, ..Self::default() }
    }

    fn entry(&mut self, name: &str) -> &mut Named {
        match Word::of_name(name) {
            Some(word) => self.named.entry(word).or_default(),
            None => &mut self.wordless,
        }
    }

    /// Whether this reach was traced for at least `cached_count` cached tables, and so misses none that was added
    /// later.
    pub(super) fn covers(&self, cached_count: usize) -> bool {
        self.is_unknown || self.cached_count >= cached_count
    }

    fn hash_of_edges(&self) -> u64 {
        let all = self.named.iter().map(|(word, named)| (Some(word), named)).chain([(None, &self.wordless)]);
        unordered_hash(all.flat_map(|(word, named)| named.leads_to.iter().map(move |way| (word, way))))
    }

    pub(super) fn knows(&self, name: Word) -> bool {
        self.named.contains_key(&name)
    }

    /// Whether any query can change a cached table.
    pub(super) fn has_writing_names(&self) -> bool {
        self.is_unknown || !self.writing_names.is_empty()
    }

    pub(super) fn query_can_write(&self, sql: &str) -> bool {
        if self.is_unknown {
            return sql.contains('(');
        }
        self.has_writing_names() && Word::all_in(sql).any(|word| self.writing_names.contains(&word))
    }

    pub(super) fn of(&self, mentions: &Mentions) -> Reached {
        let names_unknown_table = |known: &HashSet<Word>| !mentions.words.iter().any(|word| known.contains(word));
        let writes = mentions.access > Access::Read;
        if self.is_unknown || (writes && self.known_tables.as_ref().is_some_and(names_unknown_table)) {
            return Reached::All;
        }
        self.follow(mentions)
    }

    fn follow(&self, start: &Mentions) -> Reached {
        let mut tables = SmallVec::new();
        let mut to_follow: SmallVec<[&Mentions; 4]> = SmallVec::from_slice(&[start]);
        let mut seen = HashSet::new();
        while let Some(mentions) = to_follow.pop() {
            if mentions.is_anything {
                return Reached::All;
            }
            for named in mentions.words.iter().filter_map(|word| self.named.get(word)).chain([&self.wordless]) {
                if mentions.access > Access::Read {
                    tables.extend_from_slice(&named.cached_tables);
                }
                let set_off = named.leads_to.iter().filter(|(on, _)| *on <= mentions.access).map(|(_, next)| next);
                to_follow.extend(set_off.filter(|next| seen.insert(std::ptr::from_ref(*next))));
            }
        }
        tables.sort_unstable();
        tables.dedup();
        Reached::Tables(tables)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dialect::SideEffect;
    use crate::key::TableName;

    const CACHED: [&str; 4] = ["users", "posts", "Order Lines", "Äpfel"];

    fn reach(effects: Vec<(&str, Access, Consequence)>, known_tables: Option<Vec<String>>) -> Reach {
        let table = |name: &str| TableName { schema: None, name: name.into() };
        let key = ForeignKey {
            child: table("posts"),
            columns: Vec::new(),
            parent: table("users"),
            references: Vec::new(),
            on_delete: OnChange::Cascade,
            on_update: OnChange::Nothing,
            index: None,
        };
        let effects =
            effects.into_iter().map(|(object, on, consequence)| SideEffect { object: object.into(), on, consequence });
        let found = SideEffects { server: String::new(), effects: effects.collect(), known_tables };
        Reach::new(CACHED.into_iter().enumerate(), &[key], found)
    }

    fn written(reach: &Reach, sql: &str) -> Vec<&'static str> {
        match reach.of(&Mentions::of_write(sql)) {
            Reached::Tables(places) => places.into_iter().map(|place| CACHED[place]).collect(),
            Reached::All => vec!["*"],
        }
    }

    #[test]
    fn a_table_is_found_however_it_is_spelled() {
        let reach = reach(Vec::new(), None);
        for spelling in ["users", "\"public\".\"users\"", "`USERS`", "[users]", "'Users'", "/*!50000users*/"] {
            assert_eq!(written(&reach, &format!("UPDATE {spelling} SET a = 1")), ["users"], "{spelling}");
        }
        assert_eq!(written(&reach, "UPDATE \"Order Lines\" SET a = 1"), ["Order Lines"]);
        assert_eq!(written(&reach, "UPDATE äPFEL SET a = 1"), ["Äpfel"]);
        assert_eq!(written(&reach, "UPDATE U&\"\\0075sers\" SET a = 1"), ["*"]);
        assert!(written(&reach, "UPDATE users_archive SET a = 1").is_empty());
    }

    #[test]
    fn a_cascade_is_followed_only_by_what_sets_it_off() {
        let reach = reach(Vec::new(), None);
        assert_eq!(written(&reach, "INSERT INTO users VALUES (1)"), ["users"]);
        assert_eq!(written(&reach, "DELETE FROM users"), ["users", "posts"]);
    }

    #[test]
    fn routines_are_followed_through_a_cycle_and_a_query_writes_only_by_one_that_does() {
        let runs = |body: &str| Consequence::Runs(body.into());
        let effects = vec![
            ("votes", Access::Write, Consequence::Uses("ping".into(), Access::Read)),
            ("ping", Access::Read, runs("SELECT pong()")),
            ("pong", Access::Read, runs("UPDATE posts SET a = ping()")),
            ("total", Access::Read, runs("SELECT replace(name, 'a', 'b') FROM users")),
            ("dynamic", Access::Read, runs("EXECUTE $1")),
        ];
        let reach = reach(effects, None);
        assert_eq!(written(&reach, "INSERT INTO votes VALUES (1)"), ["posts"]);
        assert_eq!(reach.of(&Mentions::of_query("SELECT dynamic('')")), Reached::All);
        assert!(reach.query_can_write("SELECT * FROM PING()"));
        assert!(!reach.query_can_write("SELECT total() FROM votes, users"));
    }

    #[test]
    fn a_write_to_a_table_whose_triggers_are_hidden_reaches_all() {
        let reach = reach(Vec::new(), Some(vec!["visits".into()]));
        assert!(written(&reach, "INSERT INTO visits VALUES (1)").is_empty());
        assert_eq!(written(&reach, "INSERT INTO hidden VALUES (1)"), ["*"]);
    }
}

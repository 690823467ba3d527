//! The names in a piece of SQL, found without parsing it.
//!
//! Every word counts, in strings and comments too. So this may find too many names, and never too few.

use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

use crate::dialect::Access;

/// PostgreSQL cuts names off at 63 bytes, so only the start of a word counts.
const LONGEST_WORD: usize = 48;

/// Statements with more distinct words than this in total are assumed to name every table.
const MOST_WORDS: usize = 1024;

/// The keywords and built-in functions that applications often call without a table.
const HARMLESS_CALLS: &str = "select and or not in cast coalesce now version database current_setting set_config nextval \
    currval lastval last_insert_id last_insert_rowid changes row_count found_rows get_lock release_lock hashtext \
    gen_random_uuid txid_current";

/// The hash of a word in lower case.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Word(u64);

impl Word {
    /// The word that any spelling of `name` must contain. `None` for a name that has only punctuation and digits.
    pub(super) fn of_name(name: &str) -> Option<Self> {
        words(name).next().map(Self::of)
    }

    fn of(word: &str) -> Self {
        if !word.is_ascii() {
            return Self(xxh3_64(word[..word.floor_char_boundary(LONGEST_WORD)].to_lowercase().as_bytes()));
        }
        let mut buffer = [0; LONGEST_WORD];
        let lowered = &mut buffer[..word.len().min(LONGEST_WORD)];
        lowered.iter_mut().zip(word.bytes()).for_each(|(to, from)| *to = from.to_ascii_lowercase());
        Self(xxh3_64(lowered))
    }

    pub(super) fn all_in(sql: &str) -> impl Iterator<Item = Self> {
        words(sql).map(Self::of)
    }

    /// The words that precede an opening parenthesis, and so may be function calls, except those known to write
    /// nothing.
    pub(super) fn called_in(sql: &str) -> impl Iterator<Item = Self> {
        let is_harmless = |word: &&str| {
            word.starts_with("pg_") || HARMLESS_CALLS.split(' ').any(|known| known.eq_ignore_ascii_case(word))
        };
        let before_brackets = sql.split_inclusive('(').filter(|piece| piece.ends_with('('));
        before_brackets.filter_map(|piece| words(piece).last()).filter(move |word| !is_harmless(word)).map(Self::of)
    }
}

/// Leading digits are dropped, as in MySQL's `/*!50000users*/`.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .map(|word| word.trim_start_matches(|letter: char| letter.is_ascii_digit()))
        .filter(|word| !word.is_empty())
}

/// The objects that some statements may have used.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Mentions {
    /// Sorted, with no duplicates.
    pub(super) words: SmallVec<[Word; 12]>,
    /// The strongest kind of access among the statements.
    pub(super) access: Access,
    /// The statements may have used any object, whatever `words` holds.
    pub(super) is_anything: bool,
}

impl Mentions {
    pub(crate) fn anything() -> Self {
        Self { is_anything: true, ..Self::default() }
    }

    /// The names in a query, which can write only through the functions that it calls.
    pub(crate) fn of_query(sql: &str) -> Self {
        // PostgreSQL's `U&"…"` spells a name in escapes.
        let mut mentions =
            Self { words: Word::all_in(sql).collect(), is_anything: sql.contains("&\""), ..Self::default() };
        mentions.tidy();
        mentions
    }

    /// The names in statements that write.
    pub(crate) fn of_write(sql: &str) -> Self {
        let mut mentions = Self::of_query(sql);
        mentions.access =
            if mentions.has_any(&["delete", "replace", "merge"]) { Access::Delete } else { Access::Write };
        mentions
    }

    /// The names in the body of a routine or a trigger.
    pub(super) fn of_body(sql: &str) -> Self {
        let mut mentions = Self::of_write(sql);
        // `EXECUTE` runs SQL that is built as it goes, and `TRUNCATE` can follow any foreign key.
        mentions.is_anything |= mentions.has_any(&["execute", "truncate"]);
        if !mentions.has_any(&["insert", "update", "delete", "merge", "copy"]) && !mentions.replaces_rows() {
            mentions.access = Access::Read;
        }
        mentions
    }

    pub(super) fn of_name(name: &str, access: Access) -> Self {
        let word = Word::of_name(name);
        Self { words: word.into_iter().collect(), access, is_anything: word.is_none() }
    }

    /// The same names, with the access raised to at least a write.
    pub(crate) fn as_write(&self) -> Self {
        Self { access: self.access.max(Access::Write), ..self.clone() }
    }

    pub(crate) fn is_anything(&self) -> bool {
        self.is_anything
    }

    /// Whether all of the statements are reads.
    pub(crate) fn is_of_query(&self) -> bool {
        self.access == Access::Read
    }

    /// Whether there may be a `REPLACE INTO`. Without `into`, `replace` is the string function.
    fn replaces_rows(&self) -> bool {
        self.has_any(&["replace"]) && self.has_any(&["into"])
    }

    pub(crate) fn has_any(&self, keywords: &[&str]) -> bool {
        keywords.iter().any(|keyword| self.words.binary_search(&Word::of(keyword)).is_ok())
    }

    pub(crate) fn add(&mut self, other: &Self) {
        self.words.extend_from_slice(&other.words);
        self.access = self.access.max(other.access);
        self.is_anything |= other.is_anything;
        self.tidy();
    }

    fn tidy(&mut self) {
        self.words.sort_unstable();
        self.words.dedup();
        if self.words.len() > MOST_WORDS {
            *self = Self::anything();
        }
    }
}

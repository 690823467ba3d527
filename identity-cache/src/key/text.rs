//! Folds text so that values which a database holds equal get the same cache key.
//!
//! A fold that is coarser than a collation only makes some rows share a key, while a finer one
//! gives stale reads. So one fold serves all of these at once:
//!
//! - SQLite: `NOCASE` and `RTRIM`.
//! - PostgreSQL: `citext`, and the ICU root collation at any level, with or without punctuation.
//! - MariaDB and MySQL: the `general`, `unicode`, `unicode_520` and `uca1400` collations of
//!   `utf8mb4`, and the letters of `latin1_swedish_ci`.
//!
//! Where they contradict each other, the fold sides with the current Unicode Collation Algorithm
//! and gives up these equalities:
//!
//! - `general_ci` and `unicode_ci` equate all supplementary characters. Most fold to nothing and
//!   so agree, but those that are variants of a letter or digit, such as `𝐀`, fold to it.
//! - `general_ci` equates the combining iota U+0345, elsewhere an accent, with `ι`.
//! - `latin1_swedish_ci` equates `Å`, `Ä` and `Ö` with `[`, `\` and `]`.
//! - MariaDB cuts short the weights of the ligature U+FDFA.
//!
//! The result is a stored format. It does not depend on the Unicode version of `std` or of
//! `unicode-normalization`, because they see only characters assigned in Unicode 15.0, whose
//! decompositions and case pairs Unicode promises not to change. Later characters fold to nothing.

mod letters;

use std::sync::LazyLock;

use unicode_normalization::char::decompose_compatible;

use letters::{KEPT, NORMALIZED, NUMERALS, REPLACED};

/// Appends the folded form of `text` to `out`, whatever `out` already holds.
///
/// The only ASCII characters appended are lower-case letters and digits.
pub(crate) fn fold(text: &str, out: &mut String) {
    out.reserve(text.len());
    let mut folder = Folder { out, last: '\0' };
    if text.is_ascii() {
        text.bytes().for_each(|byte| folder.push_ascii(byte.into()));
    } else {
        text.chars().for_each(|c| folder.push(c));
    }
}

/// Writes the folded form of a text, one character at a time.
struct Folder<'a> {
    out: &'a mut String,
    /// The character appended last. The end of `out` won't do, as it may be the caller's.
    last: char,
}

impl Folder<'_> {
    fn push(&mut self, c: char) {
        if self.push_listed(c) || !contains(NORMALIZED, c) {
            return;
        }
        decompose_compatible(c, |part| {
            // The tables come before case mapping because a caseless letter may yet gain a
            // lower case, as the Cherokee ones did.
            if !self.push_listed(part) {
                for lower in to_hiragana(part).to_lowercase() {
                    self.push_listed(lower);
                }
            }
        });
    }

    /// Folds `c` if that takes no normalization, and tells whether it did.
    fn push_listed(&mut self, c: char) -> bool {
        if c.is_ascii() {
            self.push_ascii(c);
        } else if contains(KEPT, c) {
            self.append(c);
        } else if let Some(replacement) = replacement(c) {
            replacement.chars().for_each(|c| self.append(c));
        } else if let Some(value) = numeral(c) {
            value.to_string().chars().for_each(|c| self.append(c));
        } else {
            return false;
        }
        true
    }

    fn push_ascii(&mut self, c: char) {
        if c.is_ascii_alphanumeric() {
            self.append(c.to_ascii_lowercase());
        }
    }

    /// Some letters equal different things in different collations, which forces those things
    /// to fold alike even in plain ASCII.
    fn append(&mut self, c: char) {
        self.last = match (self.last, c) {
            // `ß` is `s` in `general_ci` and `ss` elsewhere.
            ('s', 's') => return,
            // `æ` is `ä`, hence `a`, in `latin1_swedish_ci` and `ae` elsewhere.
            ('a', 'e') => return,
            // `ü` is `y` in `latin1_swedish_ci` and `u` elsewhere.
            (_, 'y') => 'u',
            _ => c,
        };
        self.out.push(self.last);
    }
}

fn contains(ranges: &[(u32, u32)], c: char) -> bool {
    let code = u32::from(c);
    let index = ranges.partition_point(|&(_, last)| last < code);
    ranges.get(index).is_some_and(|&(first, _)| first <= code)
}

fn replacement(c: char) -> Option<&'static str> {
    static BY_CHAR: LazyLock<Vec<(char, &str)>> = LazyLock::new(|| {
        let mut pairs: Vec<_> = REPLACED.iter().flat_map(|&(to, from)| from.chars().map(move |c| (c, to))).collect();
        pairs.sort_unstable();
        pairs
    });
    let index = BY_CHAR.binary_search_by_key(&c, |&(from, _)| from).ok()?;
    BY_CHAR.get(index).map(|&(_, to)| to)
}

fn numeral(c: char) -> Option<u32> {
    let code = u32::from(c);
    let index = NUMERALS.partition_point(|&(_, last, _)| last < code);
    let &(first, _, value) = NUMERALS.get(index)?;
    Some(value + code.checked_sub(first)?)
}

fn to_hiragana(c: char) -> char {
    const DISTANCE: u32 = 'ア' as u32 - 'あ' as u32;
    match c {
        'ァ'..='ヶ' => char::from_u32(u32::from(c) - DISTANCE).unwrap_or(c),
        _ => c,
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    fn folded(text: &str) -> String {
        let mut out = String::new();
        fold(text, &mut out);
        out
    }

    #[test]
    fn ascii_keeps_only_letters_and_digits() {
        assert_eq!(folded("Bob.Smith+1@Example.com  "), "bobsmith1examplecom");
        assert_eq!(folded(" \t\0-_:/"), "");
    }

    #[test]
    fn symbols_and_ignorables_fold_to_nothing() {
        assert_eq!(folded("😀🍣€—\u{AD}\u{200D}\u{301}\u{FFFD}\u{20000}"), "");
    }

    #[test]
    fn equal_spellings_fold_alike() {
        let groups: &[&[&str]] = &[
            &["resume", "RÉSUMÉ", "re\u{301}sume\u{301}", "ｒｅｓｕｍｅ"],
            &["Straße", "STRASSE", "strase", "Stras-se", "STRAẞE"],
            &["Cæsar", "Caesar", "Cäsar", "Casar"],
            &["Müller", "Muller", "Myller"],
            &["Iğdır", "igdir", "İĞDİR"],
            &["Łódź", "lodz", "𝐋𝐨𝐝𝐳"],
            &["12", "١٢", "१२", "⑫", "⓬"],
            &["ΟΔΟΣ", "οδός"],
            &["Ёлка", "елка"],
            &["がっこう", "カツコウ", "ｶﾞｯｺｳ"],
            &["한", "\u{1112}\u{1161}\u{11AB}"],
            &["เก", "กเ"],
        ];
        for group in groups {
            for text in *group {
                assert_eq!(folded(text), folded(group[0]), "{text}");
            }
        }
    }

    #[test]
    fn different_words_stay_apart() {
        let words = "cat car 12 21 012 γάτα γάλα кот кит كتب كلب שלום חלום แมว หมา \
                     काम कम ねこ いぬ 사람 사랑 東京 京都";
        let mut seen = HashSet::from([String::new()]);
        for word in words.split(' ') {
            assert!(seen.insert(folded(word)), "{word}");
        }
    }

    #[test]
    fn does_not_merge_with_earlier_output() {
        let mut out = String::from("Users");
        for text in ["ssa", "es", "ß"] {
            fold(text, &mut out);
        }
        assert_eq!(out, "Userssaess");
    }

    #[test]
    fn case_and_folding_again_make_no_difference_to_common_letters() {
        for c in ('\0'..='\u{17F}').chain('Α'..='ω').chain('Ѐ'..='џ') {
            let once = folded(&c.to_string());
            assert_eq!(folded(&c.to_lowercase().to_string()), once, "{c}");
            assert_eq!(folded(&once), once, "{c}");
        }
    }

    #[test]
    fn ranges_are_sorted_and_disjoint() {
        let numerals: Vec<_> = NUMERALS.iter().map(|&(a, b, _)| (a, b)).collect();
        for ranges in [KEPT, NORMALIZED, &numerals] {
            assert!(ranges.iter().all(|(first, last)| first <= last));
            assert!(ranges.windows(2).all(|pair| pair[0].1 < pair[1].0));
        }
    }

    /// A different digest means that two builds would invalidate different keys for one row.
    #[test]
    fn the_fold_of_every_code_point_is_pinned() {
        let mut digest: u64 = 0xCBF2_9CE4_8422_2325;
        for c in '\0'..=char::MAX {
            let out = folded(c.encode_utf8(&mut [0; 4]));
            let mut ascii = out.bytes().filter(u8::is_ascii);
            assert!(ascii.all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9')));
            // FNV-1a, with a separator that UTF-8 never contains.
            for byte in out.bytes().chain([0xFF]) {
                digest = (digest ^ u64::from(byte)).wrapping_mul(0x0100_0000_01B3);
            }
        }
        assert_eq!(digest, 0x2E87_8E08_1499_EC15);
    }
}

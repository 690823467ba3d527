//! Printing results, showing progress, and asking before something is destroyed.

use std::io::{ErrorKind, Write};
use std::time::Duration;

use comfy_table::{Table, presets};
use indicatif::ProgressBar;

use crate::failure::{Failure, Result};

/// How the user wants to be spoken to.
#[derive(Clone, Copy)]
pub struct Output {
    pub is_json: bool,
    /// `--yes` was given.
    pub is_confirmed: bool,
}

impl Output {
    /// Prints one of the two forms of a result.
    pub fn show(self, json: serde_json::Value, text: &str) -> Result {
        let text = if self.is_json { json.to_string() } else { printable(text.trim_end()) };
        match writeln!(std::io::stdout(), "{text}") {
            // The reader has had enough, as `head` does.
            Err(error) if error.kind() == ErrorKind::BrokenPipe => std::process::exit(0),
            written => {
                written.map_err(|error| Failure::new(format!("the output failed: {error}"), "send it elsewhere"))
            }
        }
    }

    /// Shows a spinner beside `what`, if there is a terminal.
    pub fn while_waiting<T>(self, what: &'static str, work: impl FnOnce() -> T) -> T {
        let spinner = ProgressBar::new_spinner().with_message(what);
        spinner.enable_steady_tick(Duration::from_millis(100));
        let outcome = work();
        spinner.finish_and_clear();
        outcome
    }

    /// Fails unless the user agrees to `consequence`.
    pub fn confirm(self, consequence: &str) -> Result {
        if self.is_confirmed {
            return Ok(());
        }
        eprint!("{} Go on? [y/N] ", printable(consequence));
        let mut answer = String::new();
        if std::io::stdin().read_line(&mut answer).unwrap_or(0) == 0 {
            eprintln!();
        }
        match answer.trim().to_lowercase().as_str() {
            "y" | "yes" => Ok(()),
            _ => {
                Err(Failure::new("that was not confirmed, so nothing has been changed", "answer `y`, or pass `--yes`"))
            }
        }
    }
}

/// Names and queries come from the database, and must not steer the terminal.
pub fn printable(text: &str) -> String {
    text.replace(|letter: char| letter.is_control() && !matches!(letter, '\n' | '\t'), "\u{fffd}")
}

/// Rows under a heading, in columns.
pub fn table<const N: usize>(heading: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(heading).add_rows(rows);
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}

/// `word`, as a POSIX shell must be given it.
pub fn shell_word(word: &str) -> String {
    let is_plain =
        !word.is_empty() && word.chars().all(|letter| letter.is_ascii_alphanumeric() || "_.-".contains(letter));
    if is_plain { word.into() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

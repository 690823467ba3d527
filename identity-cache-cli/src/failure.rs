//! Errors, each with its cause and its cure.

use std::process::ExitCode;

use identity_cache::Error;
use serde_json::json;

pub type Result<T = ()> = std::result::Result<T, Failure>;

/// `check` exits with 1 for what it has found, so a failure to do the work has another code, as one of usage has.
const EXIT_CODE: u8 = 2;

/// Why a command has not done its work. It holds no password.
#[derive(Debug, thiserror::Error)]
#[error("{cause}")]
pub struct Failure {
    cause: String,
    cure: Option<String>,
}

impl Failure {
    pub fn new(cause: impl Into<String>, cure: impl Into<String>) -> Self {
        Self { cause: cause.into(), cure: Some(cure.into()) }
    }

    pub fn report(&self, is_json: bool) -> ExitCode {
        if is_json {
            eprintln!("{}", json!({ "error": self.cause, "cure": self.cure }));
        } else {
            eprintln!("error: {}", crate::output::printable(&self.cause));
            self.cure.iter().for_each(|cure| eprintln!("cure: {}", crate::output::printable(cure)));
        }
        ExitCode::from(EXIT_CODE)
    }
}

/// The parser quotes an argument that it does not expect, which may be a URL.
pub fn report_usage(error: &clap::Error) -> ExitCode {
    let arguments = std::env::args_os().map(|argument| argument.to_string_lossy().into_owned());
    let urls = arguments.filter(|argument| argument.contains("://") || argument.contains("password"));
    eprint!("{}", urls.fold(error.to_string(), |text, url| text.replace(&url, "<URL>")));
    ExitCode::from(EXIT_CODE)
}

/// The library's advice, with the command in the place of each function that it names.
pub fn in_our_words(text: &str) -> String {
    let replacements = [
        (
            "run the check from a program that links the models, or name tables with `identity_cache::capture::install_tables`",
            "run `identity-cache install TABLE…`",
        ),
        ("this program links no model, and the", "the"),
        (
            "the table of a model with `#[identity_cache(queries)]`, nor named to `capture::install_tables`",
            "captured for queries",
        ),
        (
            "give it to `capture::Table::secret`, or to `not_secret`",
            "run `identity-cache install` with `--secret` or `--not-secret`",
        ),
        ("identity_cache::capture::prune", "identity-cache upgrade"),
        ("identity_cache::capture::", "identity-cache "),
        ("capture is on, but ", ""),
    ];
    replacements.iter().fold(text.into(), |text: String, (theirs, ours)| text.replace(theirs, ours))
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let text = in_our_words(error.to_string().trim_end());
        let says = |signs: &[&str]| signs.iter().any(|sign| text.to_lowercase().contains(sign));
        let cure = match error {
            Error::Connection(_) => "see that the server is up, and that the URL has the right host, user and password",
            Error::Database(_) if says(&["denied", "must be owner", "readonly", "read-only"]) => {
                "connect to the primary, as the owner of the tables"
            }
            Error::Database(_) if says(&["lock timeout", "lock wait timeout", "is locked"]) => {
                "a long transaction holds one of the tables; run this again when it has ended"
            }
            _ => {
                let (cause, cure) = text.split_once("; ").map_or((&*text, None), |(cause, cure)| (cause, Some(cure)));
                return Self { cause: cause.into(), cure: cure.map(String::from) };
            }
        };
        Self::new(text, cure)
    }
}

impl From<diesel::result::Error> for Failure {
    fn from(error: diesel::result::Error) -> Self {
        Error::from(error).into()
    }
}

use syn::parse::ParseStream;
use syn::{Attribute, Ident, LitBool, LitInt, LitStr, Meta};

use super::{DeclaredColumn, each_option, list, unknown, value};

const LONGEST_TTL: u64 = 30 * 24 * 3600;
const DEFAULT_ALL_LIMIT: usize = 1000;

/// What the `#[identity_cache]` attribute on a struct says.
pub(crate) struct Options {
    pub(crate) ttl_seconds: Option<u64>,
    pub(crate) version: u64,
    pub(crate) entry: bool,
    pub(crate) cache_absence: bool,
    pub(crate) dependents: bool,
    pub(crate) queries: bool,
    pub(crate) secret: bool,
    pub(crate) columns: Vec<DeclaredColumn>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            ttl_seconds: None,
            version: 0,
            entry: true,
            cache_absence: true,
            dependents: false,
            queries: false,
            secret: false,
            columns: Vec::new(),
        }
    }
}

impl Options {
    pub(crate) fn read(&mut self, attribute: &Attribute) -> syn::Result<()> {
        attribute.parse_args_with(|input: ParseStream<'_>| {
            each_option(input, |word, input| {
                match word.to_string().as_str() {
                    "ttl" => self.ttl_seconds = Some(seconds(&value(&word, input, "\"6h\"")?)?),
                    "version" => self.version = value::<LitInt>(&word, input, "2")?.base10_parse()?,
                    "entry" => self.entry = value::<LitBool>(&word, input, "false")?.value,
                    "cache_absence" => self.cache_absence = value::<LitBool>(&word, input, "false")?.value,
                    "dependents" => self.dependents = true,
                    "queries" => self.queries = true,
                    "secret" => self.secret = true,
                    "columns" => self.columns.extend(list(&word, input, "identity.id: i32, token_hash: Vec<u8>")?),
                    _ => {
                        return Err(unknown(
                            &word,
                            "`ttl`, `version`, `entry`, `cache_absence`, `dependents`, `queries`, `secret` or `columns`",
                        ));
                    }
                }
                Ok(())
            })
        })
    }
}

/// Reads the attributes of a field, which may say whether it is secret.
pub(crate) fn secrecy(attributes: &[Attribute]) -> syn::Result<Option<bool>> {
    let mut is_secret = None;
    for attribute in attributes {
        let Some(word) = attribute.path().get_ident() else { continue };
        if word == "identity_cache" {
            let mend = "a field takes only `#[identity_cache(secret)]` or `secret = false`; move any other option to the struct";
            is_secret = Some(attribute.parse_args_with(secret_option).map_err(|_| syn::Error::new(word.span(), mend))?);
        } else if word.to_string().starts_with("cache_") {
            return Err(syn::Error::new(word.span(), format!("move `{word}` from the field to the struct")));
        }
    }
    Ok(is_secret)
}

/// `secret`, or `secret = false`.
fn secret_option(input: ParseStream<'_>) -> syn::Result<bool> {
    let word: Ident = input.parse()?;
    match word == "secret" {
        true if input.is_empty() => Ok(true),
        true => Ok(value::<LitBool>(&word, input, "false")?.value),
        false => Err(unknown(&word, "`secret`")),
    }
}

pub(crate) fn all_limit(attribute: &Attribute) -> syn::Result<usize> {
    let mut limit = DEFAULT_ALL_LIMIT;
    if !matches!(attribute.meta, Meta::Path(_)) {
        attribute.parse_args_with(|input: ParseStream<'_>| {
            each_option(input, |word, input| {
                if word != "limit" {
                    return Err(unknown(&word, "`limit`"));
                }
                limit = value::<LitInt>(&word, input, "1000")?.base10_parse::<u32>()? as usize;
                Ok(())
            })
        })?;
    }
    Ok(limit)
}

/// Reads `6h`, `90 min` or `1h30m`.
fn seconds(text: &LitStr) -> syn::Result<u64> {
    let total = || {
        let written = text.value().to_ascii_lowercase().replace(' ', "");
        let mut total = 0u64;
        let mut rest = written.as_str();
        while !rest.is_empty() {
            let (digits, after) = rest.split_at(rest.find(|c: char| !c.is_ascii_digit())?);
            let (unit, after) = after.split_at(after.find(|c: char| c.is_ascii_digit()).unwrap_or(after.len()));
            let unit = match unit {
                "s" | "sec" | "secs" | "second" | "seconds" => 1,
                "m" | "min" | "mins" | "minute" | "minutes" => 60,
                "h" | "hour" | "hours" => 3600,
                "d" | "day" | "days" => 86_400,
                _ => return None,
            };
            (total, rest) = (total.checked_add(digits.parse::<u64>().ok()?.checked_mul(unit)?)?, after);
        }
        (1..=LONGEST_TTL).contains(&total).then_some(total)
    };
    total().ok_or_else(|| {
        syn::Error::new(
            text.span(),
            "write a time from 1 second to 30 days, such as \"45s\", \"10m\", \"6h\" or \"2d\"",
        )
    })
}

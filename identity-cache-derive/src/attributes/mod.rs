//! Stage one: each attribute as it was written.

mod association;
mod column;
mod diesel;
mod filter;
mod index;
mod options;

use syn::parse::{Parse, ParseStream};
use syn::punctuated::Punctuated;
use syn::{Ident, LitInt, Token};

pub(crate) use self::association::{BelongsTo, Has};
pub(crate) use self::column::DeclaredColumn;
pub(crate) use self::diesel::{DieselField, DieselStruct, FieldKind};
pub(crate) use self::filter::Term;
pub(crate) use self::index::{Index, Order};
pub(crate) use self::options::{Options, all_limit, secrecy};

/// Calls `each` for every word of a list such as `embed, foreign_key = id, order(a)`. It parses what
/// follows the word.
fn each_option(
    input: ParseStream<'_>,
    mut each: impl FnMut(Ident, ParseStream<'_>) -> syn::Result<()>,
) -> syn::Result<()> {
    let mut seen = Vec::new();
    while !input.is_empty() {
        let word: Ident = input
            .parse()
            .map_err(|error| syn::Error::new(error.span(), "expected the name of a field or an option"))?;
        // A field may be called what an option is, as in `cache_index(name, name = title)`.
        let option = (word.clone(), input.peek(Token![=]));
        if seen.contains(&option) && word != "lower" {
            return Err(syn::Error::new(word.span(), format!("`{word}` is given twice; remove one")));
        }
        seen.push(option);
        each(word, input)?;
        if !input.is_empty() {
            input.parse::<Token![,]>()?;
        }
    }
    Ok(())
}

fn unknown(word: &Ident, known: &str) -> syn::Error {
    syn::Error::new(word.span(), format!("unknown option `{word}`; use {known}"))
}

/// What follows `word =`.
fn value<T: Parse>(word: &Ident, input: ParseStream<'_>, example: &str) -> syn::Result<T> {
    let mend = |span| syn::Error::new(span, format!("write it as `{word} = {example}`"));
    input.parse::<Token![=]>().map_err(|_| mend(word.span()))?;
    input.parse().map_err(|error| mend(error.span()))
}

/// What follows `limit` on an index or an association.
fn limit(word: &Ident, input: ParseStream<'_>) -> syn::Result<usize> {
    let written: LitInt = value(word, input, "20")?;
    match written.base10_parse::<u32>()? {
        0 => Err(syn::Error::new(written.span(), "a limit is at least 1")),
        limit => Ok(limit as usize),
    }
}

/// What follows `word` in brackets: one item or more.
fn list<T: Parse>(word: &Ident, input: ParseStream<'_>, example: &str) -> syn::Result<Vec<T>> {
    let mend = || syn::Error::new(word.span(), format!("write it as `{word}({example})`"));
    if !input.peek(syn::token::Paren) {
        return Err(mend());
    }
    let inside;
    syn::parenthesized!(inside in input);
    let items = Punctuated::<T, Token![,]>::parse_terminated(&inside)?;
    if items.is_empty() { Err(mend()) } else { Ok(items.into_iter().collect()) }
}

/// `a`, or `(a, b)`.
struct Columns(Vec<Ident>);

impl Parse for Columns {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        if !input.peek(syn::token::Paren) {
            return Ok(Self(vec![input.parse()?]));
        }
        let inside;
        syn::parenthesized!(inside in input);
        Ok(Self(Punctuated::<Ident, Token![,]>::parse_separated_nonempty(&inside)?.into_iter().collect()))
    }
}

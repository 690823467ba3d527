//! The `IdentityCache` derive. Use it through the `identity-cache` crate.
//!
//! It works in four stages: `attributes` reads what was written, `model` gathers it, `validate`
//! finds mistakes, and `expand` writes the code. A faulty attribute is reported and left out, and
//! the rest is still expanded, so that one mistake gives one message.

#![forbid(unsafe_code)]

mod attributes;
mod columns;
mod expand;
mod model;
mod multi_connection;
mod validate;

use proc_macro::TokenStream;

/// The derive implements the `IdentityCache` trait for a Diesel model, and defines `Cached<Name>`, the read-only record that
/// fetches return. The struct also needs Diesel's `Queryable` and `Selectable`. These attributes add to that:
///
/// | attribute | adds |
/// |---|---|
/// | `#[cache_index(a, b, unique, order(c desc))]` | `fetch_by_a_and_b`, and its `multi`, `grouped`, `id` and `page` forms |
/// | `#[cache_index(lower(a), filter(b == None), limit = 20)]` | `fetch_by_lower_a`, for the first 20 rows that pass |
/// | `#[cache_index(a, name = x)]`, `#[cache_index(a, functions = false)]` | `fetch_by_x` and its forms; no function |
/// | `#[cache_attribute(c, by(a, b), unique)]` | `fetch_c_by_a_and_b`, `fetch_multi_c_by_a_and_b` |
/// | `#[cache_has_many(name: Model, embed)]` | `name()`, with no I/O |
/// | `#[cache_has_many(name: Model)]` | `name_ids()`, `fetch_name`, `fetch_name_page` |
/// | `#[cache_has_one(name: Model)]` | as `cache_has_many`, for at most one record |
/// | `#[cache_belongs_to(name: Model)]` | `fetch_name` |
/// | `#[cache_all(limit = 1000)]` | `fetch_all` |
/// | `#[identity_cache(ttl = "6h", version = 2, entry = false, cache_absence = false, dependents, queries)]` | options |
/// | `#[identity_cache(columns(part.id: i64))]` | declares a column that is no field of the struct itself |
/// | `#[identity_cache(secret)]`, on a field | keeps the model out of shared stores; `secret = false` says that a field is only named like one |
#[proc_macro_derive(
    IdentityCache,
    attributes(
        diesel,
        identity_cache,
        cache_index,
        cache_attribute,
        cache_has_many,
        cache_has_one,
        cache_belongs_to,
        cache_all
    )
)]
pub fn derive(input: TokenStream) -> TokenStream {
    let input = syn::parse_macro_input!(input as syn::DeriveInput);
    let mut errors = Vec::new();
    let mut output = match model::Model::gather(&input, &mut errors) {
        Ok(mut model) => {
            validate::validate(&mut model, &mut errors);
            expand::expand(&model)
        }
        Err(error) => error.into_compile_error(),
    };
    output.extend(errors.into_iter().map(syn::Error::into_compile_error));
    output.into()
}

/// Lets an enum that derives Diesel's `MultiConnection` read through the cache, with no `match`.
///
/// `query.load_cached(&mut conn)` then takes the enum, for a query whose type names no backend. For a fetch of a model,
/// and for any other query, there is `with_source!`.
#[proc_macro_derive(CachedMultiConnection)]
pub fn derive_multi_connection(input: TokenStream) -> TokenStream {
    let input = syn::parse_macro_input!(input as syn::DeriveInput);
    multi_connection::expand(&input).unwrap_or_else(syn::Error::into_compile_error).into()
}

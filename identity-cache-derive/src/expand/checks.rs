//! Mistakes that involve another model or a `table!`, found when constants are evaluated.

use proc_macro2::TokenStream;
use quote::{quote, quote_spanned};
use syn::{Ident, Path};

use super::text;
use crate::attributes::{Has, Term};
use crate::model::{Model, last_name};

/// Cycles of up to this many models are found.
const DEPTH: usize = 16;

pub(super) fn expand(model: &Model) -> TokenStream {
    // FNV-1a, kept below the two values that mean "no cycle" and "no model yet".
    let mark = model
        .name
        .to_string()
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325u64, |hash, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3))
        >> 1;
    let name = &model.name;
    let embedded: Vec<_> = model.has.iter().filter(|has| has.embed).map(|has| &has.target).collect();
    let checks = model.has.iter().map(|has| check(model, has, mark));
    let types = model.defaulted.iter().map(|column| {
        let table = &model.table;
        let message = format!(
            "`{column}` is no field of `{name}`, and its SQL type has no one Rust type; give it one with \
             `#[identity_cache(columns({column}: …))]`"
        );
        let assert = assert(column, &quote!(__p::Probe::<(), #table::#column>::HAS_DEFAULT_TYPE), &message);
        quote!(const _: () = { #assert };)
    });
    quote! {
        #(#types)*
        impl<__D> __p::Cyclic<__p::Deeper<__D>> for #name where #(#embedded: __p::Cyclic<__D>,)* {
            const LOWEST: u64 = __p::lowest_on_cycle(#mark, &[#(<#embedded as __p::Cyclic<__D>>::LOWEST),*]);
        }
        #(#checks)*
    }
}

fn assert(at: &Ident, test: &TokenStream, message: &str) -> TokenStream {
    quote_spanned!(at.span()=> ::core::assert!(#test, #message);)
}

fn has_field(model: &Path, field: &Ident) -> TokenStream {
    let field = text(field);
    quote!(__p::has_field(<#model as __p::Model>::FIELDS, #field))
}

/// One constant, which stops at its first failure.
fn check(model: &Model, has: &Has, mark: u64) -> TokenStream {
    let target = &has.target;
    let holder = has.through.as_ref().unwrap_or(&has.target);
    let mut asserts = Vec::new();
    let keys = [
        ("foreign_key", &has.foreign_key[..]),
        ("target_key", &has.target_key),
        ("type_column", has.type_column.as_slice()),
    ];
    for (option, field) in keys.into_iter().flat_map(|(option, fields)| fields.iter().map(move |field| (option, field)))
    {
        let message = format!(
            "`{}` has no field `{field}`; add it, or name the right one with `{option} = …`",
            last_name(holder)
        );
        asserts.push(assert(field, &has_field(holder, field), &message));
    }
    let filtered = has.filter.iter().filter_map(Term::field);
    for field in has.order.iter().map(|order| &order.field).chain(filtered) {
        let in_target = has_field(target, field);
        let in_holder = has_field(holder, field);
        let message =
            format!("`{}` has no field `{field}`; an order or a filter can name only its fields", last_name(target));
        asserts.push(assert(field, &quote!(#in_target || #in_holder), &message));
    }
    if let Some(first) = has.target_key.first() {
        let width = has.target_key.len();
        let message =
            format!("name one column for each of the primary key of `{}` with `target_key = (…)`", last_name(target));
        asserts.push(assert(first, &quote!(<<#target as __p::Model>::Key as __p::Columns>::WIDTH == #width), &message));
    }
    if has.embed {
        // Of the models on a cycle, only the one with the lowest mark reports it.
        let depth = (0..DEPTH).fold(quote!(__p::Surface), |inner, _| quote!(__p::Deeper<#inner>));
        let message = format!(
            "`{}` embeds `{}` in turn, which would never end; remove `embed` from one of them",
            last_name(target),
            model.name
        );
        asserts.push(assert(last_name(target), &quote!(<#target as __p::Cyclic<#depth>>::LOWEST != #mark), &message));
    }
    quote!(const _: () = { #(#asserts)* };)
}

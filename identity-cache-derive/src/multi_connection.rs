//! The derive for an enum of connections.

use proc_macro2::TokenStream;
use quote::{format_ident, quote};
use syn::{Data, DeriveInput, Fields, Ident, Type};

/// The library has a place for each of Diesel's backends.
const PLACES: [&str; 4] = ["First", "Second", "Third", "Fourth"];

fn variants(input: &DeriveInput) -> syn::Result<Vec<(&Ident, &Type)>> {
    let needs = |at: &Ident, what: &str| syn::Error::new(at.span(), format!("`CachedMultiConnection` needs {what}"));
    let Data::Enum(data) = &input.data else { return Err(needs(&input.ident, "an enum of connections")) };
    if !input.generics.params.is_empty() {
        return Err(needs(&input.ident, "an enum that is not generic"));
    }
    if !(1..=PLACES.len()).contains(&data.variants.len()) {
        return Err(needs(&input.ident, "one to four variants"));
    }
    let connections = data.variants.iter().map(|variant| match &variant.fields {
        Fields::Unnamed(fields) if fields.unnamed.len() == 1 => Ok((&variant.ident, &fields.unnamed[0].ty)),
        _ => Err(needs(&variant.ident, "one connection in each variant, as in `Sqlite(SqliteConnection)`")),
    });
    connections.collect()
}

pub(crate) fn expand(input: &DeriveInput) -> syn::Result<TokenStream> {
    let name = &input.ident;
    let (names, types): (Vec<_>, Vec<_>) = variants(input)?.into_iter().unzip();
    let places = PLACES.map(|place| format_ident!("{place}"));
    let padded_types = types.iter().cycle().take(PLACES.len());
    Ok(quote! {
        const _: () = {
            use ::identity_cache::__private as __p;

            impl __p::Variants for #name {
                #(type #places = #padded_types;)*

                fn __identity_cache_variant(&mut self) -> __p::Variant<'_, Self> {
                    match self { #(Self::#names(__connection) => __p::Variant::#places(__connection),)* }
                }
            }

            __p::if_queries! {
                impl<__Q, __U> __p::RunsQuery<::identity_cache::Blocking, __Q, __U> for #name
                where #(#types: __p::RunsQuery<::identity_cache::Blocking, __Q, __U>,)*
                {
                    fn run<'__a>(&'__a mut self, __query: __Q, __extent: __p::Extent)
                        -> __p::BoxFuture<'__a, ::identity_cache::Result<::std::vec::Vec<__U>>>
                    where __U: '__a
                    {
                        match self { #(Self::#names(__connection) => __p::RunsQuery::run(__connection, __query, __extent),)* }
                    }
                }
            }
        };
    })
}

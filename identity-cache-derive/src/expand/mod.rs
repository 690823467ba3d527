//! Stage four: the code. It is descriptions and one-line functions; the logic is in the library.

mod associations;
mod checks;
mod description;
mod indexes;
mod owners;
mod record;
mod types;

use std::collections::BTreeSet;

use proc_macro2::{Span, TokenStream};
use quote::{format_ident, quote};
use syn::Ident;
use syn::ext::IdentExt;

use crate::model::Model;

pub(crate) fn expand(model: &Model) -> TokenStream {
    let items = [record::definition(model), owners::definitions(model)];
    let impls = [
        description::expand(model),
        record::impls(model),
        indexes::expand(model),
        associations::expand(model),
        owners::functions(model),
        checks::expand(model),
    ];
    let bindings = bindings(model);
    quote! {
        #(#items)*
        #[allow(dead_code, non_snake_case, private_bounds, private_interfaces, unused_qualifications, clippy::all, clippy::pedantic, clippy::nursery)]
        const _: () = {
            use ::identity_cache as __ic;
            use ::identity_cache::__private as __p;
            use ::std::option::Option as __Option;
            use ::std::vec::Vec as __Vec;
            #[allow(unused_imports)]
            use __p::{Unanswered as _, Unstored as _};
            #(fn #bindings() {})*
            #(#impls)*
        };
    }
}

/// The names that the output binds. Under `use products::dsl::*` a column's name is a pattern, and
/// cannot be bound unless a function of that name hides it.
fn bindings(model: &Model) -> Vec<Ident> {
    let own = "digits executor extras f from id lookups nth other out owner owners page record row rows scale source to value";
    let fields = model.fields_and_columns().map(|field| text(&field.name));
    let lists = (0..model.has.len()).map(|nth| format!("list_{nth}"));
    let names: BTreeSet<String> = own.split(' ').map(String::from).chain(fields).chain(lists).collect();
    names.iter().map(|name| Ident::new_raw(name, Span::call_site())).collect()
}

fn cached_name(model: &Model) -> Ident {
    format_ident!("Cached{}", model.name.unraw(), span = Span::call_site())
}

/// A generated function. Its lifetime is `'__a`, and its source `__S` or its backend `__DB`.
struct Function {
    name: String,
    doc: String,
    /// Whether it takes `&self`.
    method: bool,
    arguments: TokenStream,
    output: TokenStream,
    /// For the backend of a source, and for one that is a parameter.
    bounds: [TokenStream; 2],
    /// A `Request` for the output.
    request: TokenStream,
}

impl Function {
    /// It runs the request through a source.
    fn fetching(&self, model: &Model) -> TokenStream {
        let Self { doc, arguments, output, request, .. } = self;
        let visibility = &model.visibility;
        let name = format_ident!("fetch_{}", self.name);
        let receiver = self.method.then(|| quote!(&self,));
        let bounds = &self.bounds[0];
        let source = Ident::new("source", Span::mixed_site());
        quote! {
            #[doc = #doc]
            #visibility fn #name<'__a, __S: __ic::Source>(#receiver #source: __ic::Via<'__a, __S>, #arguments) -> __ic::Reply<'__a, __S, #output>
            where #bounds
            {
                __ic::Request::<__S::Backend, #output>::fetch::<__S>(#request, #source)
            }
        }
    }

    /// It runs the request, and a twin returns it.
    fn both(&self, model: &Model) -> TokenStream {
        let Self { arguments, output, request, .. } = self;
        let visibility = &model.visibility;
        let name = format_ident!("request_{}", self.name);
        let doc = format!("[`Self::fetch_{}`] as a request, to run in a batch.", self.name);
        let fetching = self.fetching(model);
        let bounds = &self.bounds[1];
        quote! {
            #fetching

            #[doc = #doc]
            #visibility fn #name<__DB: __p::Backend>(#arguments) -> __ic::Request<__DB, #output> where #bounds {
                #request
            }
        }
    }
}

fn text(name: &Ident) -> String {
    name.unraw().to_string()
}

/// One item as itself, and several as a tuple.
fn tuple(items: impl IntoIterator<Item = TokenStream>) -> TokenStream {
    match &items.into_iter().collect::<Vec<_>>()[..] {
        [only] => only.clone(),
        several => quote!((#(#several),*)),
    }
}
